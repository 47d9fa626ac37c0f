"""Closed-loop runs as a report: the path on the road, the offset, the speed and the localizer's belief."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_builders.closed_loop.runs import Rollout, RolloutStep
from data_builders.geometry import FloatArray, direction, to_ego_frame
from data_builders.report.content import Detail, Entry, Figures, Line, Report, SceneView, flags_of, outlines_on
from data_builders.simulator.scenery import LANE_M

EVERY = 2
PICTURES_A_SECOND = 5
_ENDINGS = {
    "finished": "drove its route to the end",
    "collided": "collided",
    "left the road": "left the road",
    "lost": "stopped as lost",
    "blocked": "was still blocked",
    "stopped short": "stopped short of its goal",
    "timed out": "ran out of time",
}
_CAPTION = (
    "An offset is the distance from the lane's centre, or indoors from the taught path, in the metres of the map. "
    "The command's own output scales it to a road car's lane, and counts the seconds only to the finish line."
)
_SHOWN_M, _ROOM_SHOWN_M = 45.0, 3.0


def _stretches(points: FloatArray, is_shown: np.ndarray) -> list[FloatArray]:
    rows = np.flatnonzero(is_shown)
    return [points[run] for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(run) > 1]


def _road(run: Rollout, pose: FloatArray) -> list[Line]:
    """The walls and the taught path, or else the edges of the lane near `pose`."""
    if run.walls is not None:
        return [Line("lane", to_ego_frame(line, pose)) for line in (*run.walls, run.lane)]
    lane = to_ego_frame(run.lane, pose)
    along = np.gradient(lane, axis=0)
    across = direction(np.arctan2(along[:, 1], along[:, 0]) + np.pi / 2) * run.scale * LANE_M / 2
    is_near = np.linalg.norm(lane, axis=1) < _SHOWN_M * run.scale
    return [Line("lane", part) for side in (-1, 1) for part in _stretches(lane + side * across, is_near)]


def _taught(run: Rollout, number: int) -> SceneView | None:
    """Return the taught view of the likeliest place, or the last one if the localizer has none now."""
    step = next((step for step in run.steps[number::-1] if step.taught_frame is not None), None)
    if step is None or (place := step.command.place) is None:
        return None
    belief = f"probability {place.probability:.0%}" if step is run.steps[number] else "the last place that was found"
    return SceneView(f"Taught: {place.drive} at {place.time or 0:.1f} s\n{belief}", step.taught_frame)


def _detail(run: Rollout, number: int) -> Detail:
    step = run.steps[number]
    pose, command = np.array(step.info["pose"]), step.command
    driven = np.array([earlier.info["pose"][:2] for earlier in run.steps[max(0, number - 15) : number + 1]])
    lines = [*_road(run, pose), Line("truth", to_ego_frame(driven, pose), "driven")]
    if step.path is not None and command.status == "driving":
        lines.append(Line("result", to_ego_frame(step.path[::4], pose), "plan"))
    title = f"{run.world} at {step.info['time']:.1f} s: {command.status}, {command.v:.1f} m/s, {command.w:+.2f} rad/s"
    title += f"\n{command.reason}" if command.reason else ""
    reach = 15 * run.scale if run.walls is None else _ROOM_SHOWN_M
    boxes = outlines_on(step.frame, [obstacle.to_json() for obstacle in step.obstacles])
    return Detail(SceneView(title, step.frame, boxes, lines, reach), before=_taught(run, number))


def _entry(run: Rollout, step: RolloutStep) -> Entry:
    info, command = step.info, step.command
    ending = run.summary() if step is run.steps[-1] else {}
    return Entry(
        f"{run.world} at {info['time']:.1f} s",
        run.world,
        abs(info["offset"]) * run.scale,
        flags_of(
            lost=command.status == "lost", blocked=command.status == "blocked", collision=ending.get("collisions")
        ),
        info["time"],
        info["pose"][:2].tolist(),
        place=None if command.place is None else command.place.to_json(),
        speed=info["speed"],
        note=f"The run ends here: {outcome(ending)}." if ending else "",
    )


def outcome(summary: dict[str, Any]) -> str:
    """A run's summary in a word or two."""
    for key, word in (("collisions", "collided"), ("left_road", "left the road"), ("finished", "finished")):
        if summary[key]:
            return word
    return {"lost": "lost", "arrived": "stopped short", "driving": "timed out", "blocked": "blocked"}[summary["status"]]


def runs_table(summaries: Sequence[dict[str, Any]]) -> Figures:
    rows = [
        [
            each["world"],
            outcome(each),
            f"{each['progress']:.0%}",
            f"{each['seconds']:.1f}",
            f"{each['mean_offset']:.2f}",
            f"{each['max_offset']:.2f}",
            str(each["red_lights"]),
        ]
        for each in summaries
    ]
    headers = ["world", "outcome", "progress", "seconds", "mean offset (m)", "max offset (m)", "red lights run"]
    return Figures("An offset is from the centre of the lane, in a road car's metres.", headers, rows)


def _as_drawn(run: Rollout) -> dict[str, Any]:
    """Return a run's summary in the metres of its map, and with the seconds until its last step."""
    summary = run.summary()
    offsets = {name: summary[name] * run.scale for name in ("mean_offset", "max_offset")}
    return summary | offsets | {"seconds": run.steps[-1].info["time"]}


def _in_a_sentence(summaries: Sequence[dict[str, Any]]) -> str:
    if len(summaries) > 1:
        outcomes = Counter(map(outcome, summaries)).most_common()
        return f"Of {len(summaries)} runs: {', '.join(f'{count} {word}' for word, count in outcomes)}."
    (run,) = summaries
    how = _ENDINGS[outcome(run)] + ("" if outcome(run) == "finished" else f" after {run['progress']:.0%} of its route")
    why = f", because {run['reason']}" if run["reason"] and outcome(run) in ("lost", "blocked") else ""
    return f"The vehicle {how}{why}. It kept {run['mean_offset']:.2f} m from the line to follow, on average."


def runs_report(runs: Sequence[Rollout], settings: dict[str, Any]) -> Report:
    """Each run's last step is among the entries."""
    shown = [(run, number) for run in runs for number in range((len(run.steps) - 1) % EVERY, len(run.steps), EVERY)]
    summaries = list(map(_as_drawn, runs))
    return Report(
        "Driving in closed loop",
        [_entry(run, run.steps[number]) for run, number in shown],
        lambda row: _detail(*shown[row]),
        replace(runs_table(summaries), caption=_CAPTION),
        "the offset (m)",
        settings,
        ("lost", "blocked", "collision"),
        "m",
        roads={run.world: run.lane for run in runs},
        summary=_in_a_sentence(summaries),
        error_label="Offset",
    )
