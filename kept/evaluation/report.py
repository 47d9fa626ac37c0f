"""KEPT's part of a report: what a plan looks like, and the figures beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from data_builders.drives.boxes import boxes_in_frame, footprints
from data_builders.drives.clip import FUTURE_TIMES, Clip, constant_velocity, future_from_positions
from data_builders.drives.clip_rows import clip_from_row
from data_builders.drives.record import FRONT
from data_builders.geometry import FloatArray, direction, to_world_frame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.clusters import cluster_report
from data_builders.report.content import Detail, Entry, Figures, Line, Report, SceneView, counted, flags_of, outlines_on
from kept.evaluation.baselines import ConstantTurnRate, ConstantVelocity
from kept.evaluation.collisions import CUMULATIVE, require_rule
from kept.evaluation.frames import lidar_to_ego, require_lidar
from kept.evaluation.metrics import by_protocol
from kept.evaluation.predictions import Result, path_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.planning.plans import Planner
from kept.retrieval.index import open_index
from prompts.messages import MARKER, Prompt

_PROTOCOLS = {"noavg": "NoAvg", "temavg": "TemAvg"}
_MOST_EXEMPLARS = 4
_NEAREST_M = 0.5
_CALENDAR_S = 1e8
_DRAFT = "the draft alone, with no model"
TERMS = (
    "L2 is the distance between the planned and the driven position, averaged over 1, 2 and 3 s ahead. NoAvg takes "
    "it at each of those times, and TemAvg as the mean up to it. The draft is the mean of the remembered paths."
)


def in_a_sentence(planners: Mapping[str, Mapping[str, Any]], clips: int) -> str:
    """Say how the first planner's L2 compares with its own without the memory, and with the best baseline's."""
    errors = {name: scores["l2"]["temavg"]["avg"] for name, scores in planners.items()}
    (_, own), *others = errors.items()
    alone = errors.get("without the memory")
    words = f"On {counted(clips, 'clip')}, the plans lay {own:.2f} m from the driven path on average"
    words += "." if alone is None else f" with the memory, and {alone:.2f} m without it."
    baselines = {name: error for name, error in others if name != "without the memory"}
    best = min(baselines, key=baselines.__getitem__)
    return f"{words} The best baseline, {best}, has {baselines[best]:.2f} m."


def comparison(planners: Mapping[str, Mapping[str, Any]], caption: str = "") -> Figures:
    """Several planners' scores on the same clips. Every figure names its protocol."""
    rows = [
        [
            name,
            *(f"{scores['l2'][protocol]['avg']:.3f}" for protocol in _PROTOCOLS),
            " to ".join(f"{end:.3f}" for end in (scores["l2_interval"] or {}).get("temavg", ())),
            *(f"{scores['collision'][protocol]['avg']:.2f}" if scores["collision"] else "" for protocol in _PROTOCOLS),
            str(scores["failed"]),
        ]
        for name, scores in planners.items()
    ]
    headers = [
        "",
        "L2 NoAvg (m)",
        "L2 TemAvg (m)",
        "95% interval (m)",
        "Collision NoAvg (%)",
        "TemAvg (%)",
        "failed clips",
    ]
    return Figures(caption, headers, rows)


def _from_origin(kind: str, rows: FloatArray, label: str = "", weight: float = 0.5) -> Line:
    return Line(kind, np.vstack([np.zeros(2), rows[:, :2]]), label, weight)


def _on_road(clip: Clip, line: Line) -> list[Line]:
    view = clip.views.get(FRONT)
    if view is None or view.projection is None or not np.isfinite(view.projection).all():
        return []
    # Finely divided, so that the line starts at the image's edge and not at its first point in view.
    steps = np.linspace(0, len(line.points) - 1, 5 * len(line.points))
    path = np.column_stack([np.interp(steps, np.arange(len(line.points)), axis) for axis in line.points.T])
    points = to_world_frame(path, np.nan_to_num(clip.pose)) @ view.projection[:, :2].T + view.projection[:, 3]
    points = points[points[:, 2] > _NEAREST_M]
    return [Line(line.kind, points[:, :2] / points[:, 2:], weight=line.weight)] if len(points) else []


def scene_of(clip: Clip, title: str, extra: Sequence[Line] = (), truth: str = "truth") -> SceneView:
    lines = [Line("past", clip.history[:, :2], "past", 0.2), *extra]
    if clip.future is not None:
        lines.append(_from_origin(truth, clip.future, "driven", 0.9))
    boxes = footprints(boxes_in_frame(clip.boxes[0], np.nan_to_num(clip.pose))) if clip.boxes else ()
    on_road = [shown for line in lines if line.kind in ("truth", "result") for shown in _on_road(clip, line)]
    outlines = [Line("box", np.vstack([corners, corners[0]])) for corners in boxes]
    frame = clip.frames[-1] if clip.frames else None
    scene = SceneView(title, frame, on_road, outlines + lines)
    # With no other road users to show, the view may close in on a model car's path.
    return scene if outlines else replace(scene, least_reach=1.0)


def _readable(prompt: Prompt) -> str:
    """With a few words where the model is given a picture, or a scene's numbers."""
    pictures, scenes, turns = iter(prompt.pictures), iter(prompt.scenes), []

    def words(part: dict[str, str]) -> str:
        if part["type"] == "image":
            picture = next(pictures)
            return f"[{picture.camera.replace('_', ' ')} camera, {picture.seconds_ago:g} s ago] "
        if part["text"] == MARKER:
            if (scene := next(scenes)) is prompt.target:
                return "[this car's motion, as numbers]"
            return "[an obstacle, as numbers] " if scene is prompt.obstacle else "[an exemplar, as numbers] "
        return part["text"]

    for message in prompt.messages:
        turns.append(f"{message['role'].capitalize()}:\n" + "".join(map(words, message["content"])))
    return "\n\n".join(turns)


def _moment(clip: Clip) -> str:
    """Its drive and time. A clock that is not the drive's own gives a date."""
    if clip.time < _CALENDAR_S:
        return f"{clip.drive} at {clip.time:.1f} s"
    return f"{clip.drive} at {datetime.fromtimestamp(clip.time, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-5] + " UTC"


def _circle(kind: str, centre: Sequence[float], radius: float, label: str) -> Line:
    return Line(
        kind,
        np.add(centre[:2], radius * direction(np.linspace(0, 2 * np.pi, 21))),
        label,
        0.0 if kind == "radius" else 0.5,
    )


def _choices(result: Result) -> list[Line]:
    """The other candidates, the radii at 1, 2 and 3 s, and each road user that the plan meets or gives way to."""
    lines = [
        _from_origin("candidate", np.array(each["trajectory"]), "candidates", each["probability"])
        for each in result.get("candidates", ())
        if each["trajectory"] != result["trajectory"]
    ]
    for point, radius in list(zip(result["trajectory"], result.get("uncertainty", ()), strict=False))[1::2]:
        lines.append(_circle("radius", point, radius, "90% radius at 1, 2 and 3 s"))
    for key, label in (("conflicts", "conflict"), ("avoided", "gave way to")):
        lines += [_circle("conflict", each["position"], 1.5, label) for each in result.get(key, ())]
    return lines


def plan_detail(clip: Clip, result: Result, planner: Planner | None, unaided: Result | None = None) -> Detail:
    """`unaided` is the plan with no memory."""
    retriever, path = getattr(planner, "retriever", None), np.array(result["trajectory"])
    found = [
        (retriever.rows.clip(retriever.base.rows[e["id"]]), e)
        for e in result.get("exemplars", ())
        if retriever is not None
    ]
    if unaided is None:
        lines = [_from_origin("baseline", constant_velocity(clip.history), "constant velocity", 0.0)]
    else:
        alone = _from_origin("baseline", np.array(unaided["trajectory"]), "without the memory", 0.3)
        lines = [replace(alone, on_top=True)]
    lines += [
        _from_origin("exemplar", other.future, "" if n else "exemplars", 0.1) for n, (other, _) in enumerate(found)
    ]
    texts = {"Fallback": result["fallback"]} if result.get("fallback") else {}
    for key, title in (("conflicts", "Conflicts"), ("avoided", "Gave way to")):
        if met := result.get(key):
            texts[title] = "\n".join(f"{c['id']} in {c['time']} s, probability {c['probability']:.0%}" for c in met)
    if planner is not None and hasattr(planner, "prompt_of"):  # the model, not a baseline
        texts["Prompt"] = _readable(planner.prompt_of(clip))
        if result.get("reasoning"):
            texts["Reasoning"] = result["reasoning"]
        if "answer" in result:
            texts["Answer, in metres and km/h"] = result["answer"]
        else:
            steps = zip(FUTURE_TIMES, path, strict=True)
            texts["Plan"] = "\n".join(
                f"{time:.1f} s: {x:6.2f} m ahead, {y:6.2f} m left, {speed:5.2f} m/s" for time, (x, y, speed) in steps
            )
    title = clip.id if clip.id.startswith(clip.drive) else f"{_moment(clip)}, {clip.id}"
    scene = scene_of(
        clip,
        title,
        [*lines, *_choices(result), _from_origin("result", path, "with the memory" if unaided else "plan", 0.4)],
    )
    scene = replace(scene, on_frame=[*scene.on_frame, *outlines_on(scene.frame, result.get("obstacles", ()))])
    exemplars = [
        scene_of(
            other, f"{_moment(other)}\nsimilarity {e['similarity']:.2f}, weight {e['weight']:.0%}", truth="exemplar"
        )
        for other, e in sorted(found, key=lambda pair: -pair[1]["weight"])[:_MOST_EXEMPLARS]
    ]
    detail = Detail(scene, exemplars, texts)
    if share := result.get("memory_weight"):
        return replace(detail, heading=f"Exemplars with the largest weights. All of them make {share:.0%} of this plan")
    return detail


def results_of(clips: Sequence[Clip], paths: Sequence[FloatArray | None], frame: str) -> list[Result]:
    """Paths from a file, as if a planner had given them."""
    return [
        {"trajectory": constant_velocity(clip.history), "fallback": "constant-velocity: no usable prediction"}
        if path is None
        else {
            "trajectory": future_from_positions(lidar_to_ego(path, require_lidar(clip)) if frame == "lidar" else path)
        }
        for clip, path in zip(clips, paths, strict=True)
    ]


def _error(clip: Clip, result: Result | None) -> float | None:
    if result is None or clip.future is None:
        return None
    distances = np.linalg.norm(np.array(result["trajectory"])[:, :2] - clip.future[:, :2], axis=1)
    return by_protocol(distances)["temavg"]["avg"]


def plan_report(
    clips: Sequence[Clip],
    results: Sequence[Result],
    planner: Planner | None,
    settings: dict[str, Any],
    scores: dict[str, Any] | None = None,
    incomplete: int = 0,
) -> Report:
    """`scores` are the planner's own, if it has been scored. `incomplete` is as for `score`."""
    rule, frame = settings.get("collision", "exact"), settings.get("frame", "ego")

    forgetful = planner.without_memory() if planner is not None and hasattr(planner, "without_memory") else None
    unaided: Sequence[Result | None] = plan_all(forgetful, clips) if forgetful else [None] * len(clips)

    def entry(clip: Clip, result: Result, other: Result | None) -> Entry:
        path, is_scored = np.array(result["trajectory"])[:, :2], clip.future is not None
        hits = is_scored and clip.boxes is not None and require_rule(rule)([clip], path[None], 0).any()
        return Entry(
            clip.id,
            clip.drive,
            _error(clip, result),
            flags_of(fallback=result.get("fallback"), collision=hits, conflict=result.get("conflicts")),
            time=float(clip.time),
            position=np.nan_to_num(clip.pose[:2]).tolist(),
            error_without_memory=_error(clip, other),
            memory_weight=result.get("memory_weight") if other else None,
            place=result.get("place"),
        )

    figures = None
    summary = f"{counted(len(clips), 'clip')} were planned. None has a recorded future to compare its plan with."
    if known := [row for row, clip in enumerate(clips) if clip.future is not None]:
        scored = [clips[row] for row in known]
        name = "with the memory" if forgetful else settings["planner"]
        planners = {name: scores or score(scored, [path_of(results[row]) for row in known], rule)}
        if forgetful:
            planners["without the memory"] = score(
                scored, [path_of(unaided[row] or {}) for row in known], rule, incomplete=incomplete
            )
            if all("draft" in results[row] for row in known):
                drafts = [np.array(results[row]["draft"]) for row in known]
                planners[_DRAFT] = score(scored, drafts, rule, incomplete=incomplete)
        for baseline in (ConstantVelocity(), ConstantTurnRate()):
            paths = [plan.trajectory for plan in baseline.plan(scored)]
            planners.setdefault(baseline.settings()["planner"], score(scored, paths, rule, incomplete=incomplete))
        lidar = (
            " The predictions' L2 is in the lidar's frame, and the baselines' in the ego's." if frame == "lidar" else ""
        )
        boxed = sum(clip.boxes is not None for clip in scored)
        collisions = f"Collisions were checked on {boxed:,} of them, by the rule {rule}."
        if rule == CUMULATIVE:
            collisions += " Its rate is cumulative, and follows neither protocol, so both columns hold the same figure."
        collisions = collisions if boxed else "Collisions not checked: these drives have no boxes."
        figures = comparison(planners, f"{TERMS} {collisions}{lidar}")
        summary = in_a_sentence(planners, len(known))
    entries = [entry(*parts) for parts in zip(clips, results, unaided, strict=True)]
    return Report(
        "KEPT: trajectory planning",
        entries,
        lambda row: plan_detail(clips[row], results[row], planner, unaided[row]),
        figures,
        "L2 TemAvg (m)",
        settings,
        flags_of(
            collision=any(clip.boxes is not None for clip in clips),
            fallback=True,
            conflict=any(clip.forecasts is not None for clip in clips),
        ),
        "m",
        summary=summary,
    )


def knowledge_report(base: KnowledgeBase) -> Report:
    def scene(row: int) -> SceneView:
        clip = clip_from_row(base.table.slice(row, 1).to_pylist()[0], base)
        return scene_of(clip, clip.id)

    cells = open_index(base).cells()
    if len(set(cells)) > 1:
        return cluster_report(base, [f"Cluster {cell}" for cell in cells], scene)
    return cluster_report(base, base.column("drive").to_pylist(), scene, "drive")
