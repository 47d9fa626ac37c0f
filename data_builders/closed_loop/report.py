"""Closed-loop runs as a report: the path on the road, the offset, the speed and the localizer's belief."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.closed_loop.runs import Rollout, RolloutStep
from data_builders.geometry import FloatArray, direction, to_ego_frame
from data_builders.report.content import Detail, Entry, Figures, Line, Report, SceneView, flags_of, outlines_on
from data_builders.simulator.scenery import LANE_M

EVERY = 2
PICTURES_A_SECOND = 5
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


def _taught(step: RolloutStep) -> SceneView | None:
    place, frame = step.command.place, step.taught_frame
    if place is None or frame is None:
        return None
    return SceneView(f"Taught: {place.drive} at {place.time or 0:.1f} s\nprobability {place.probability:.0%}", frame)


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
    return Detail(SceneView(title, step.frame, boxes, lines, reach), before=_taught(step))


def _entry(run: Rollout, step: RolloutStep) -> Entry:
    info, command = step.info, step.command
    return Entry(
        f"{run.world} at {info['time']:.1f} s",
        run.world,
        abs(info["offset"]),
        flags_of(lost=command.status == "lost", blocked=command.status == "blocked"),
        info["time"],
        info["pose"][:2].tolist(),
        place=None if command.place is None else command.place.to_json(),
        speed=info["speed"],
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


def runs_report(runs: Sequence[Rollout], settings: dict[str, Any]) -> Report:
    """Each run's last step is among the entries."""
    shown = [(run, number) for run in runs for number in range((len(run.steps) - 1) % EVERY, len(run.steps), EVERY)]
    return Report(
        "Driving in closed loop",
        [_entry(run, run.steps[number]) for run, number in shown],
        lambda row: _detail(*shown[row]),
        runs_table([run.summary() for run in runs]),
        "the offset from the lane's centre",
        settings,
        ("lost", "blocked"),
        "m",
        roads={run.world: run.lane for run in runs},
    )
