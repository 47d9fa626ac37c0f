"""Planning many clips, and scoring plans."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from data_builders.arguments import require_one_of, setting
from data_builders.drives.cutting import Cut
from data_builders.drives.formats import ReaderKeywords, reader_options
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from data_builders.reading import clips as drive_sources
from data_builders.reading.clips import NO_FUTURE, ClipList, ClipSources
from data_builders.reading.conventions import read_like
from data_builders.report.files import ReportFiles
from data_builders.results import Predictions
from data_builders.sources import Part, PathName, optional_path, parse_part
from kept.api.data import read_clips, read_fitting_clips
from kept.evaluation.baselines import SEARCHING, load_baseline, require_unseen
from kept.evaluation.collisions import require_rule
from kept.evaluation.guidance import with_command, with_forecasts, with_guidance_named, with_instruction
from kept.evaluation.predictions import path_of, read_predictions
from kept.evaluation.report import plan_report, results_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score, score_choices
from kept.planning.loading import ServerOptions, load_planner
from kept.planning.plans import PlanOptions

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def _require_writable(clips: ClipList, out: Path | None, forecasts: PathName | None, files: ReportFiles) -> None:
    """Refuse any output that would replace an input."""
    require_apart(out, *clips.sources)
    require_apart(out, forecasts)
    files.check(*clips.sources)


def _with_guidance(
    clips: ClipList, command: str | None, instruction: str | None, forecasts: PathName | None
) -> ClipList:
    """Give each clip its command, its instruction and the forecasts of the road users around it."""
    return with_forecasts(with_instruction(with_command(clips, command), instruction), optional_path(forecasts))


def predict(
    sources: ClipSources,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    server: str | None = None,
    server_model: str | None = None,
    server_timeout: float | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    top_k: int | None = None,
    decoding: str | None = None,
    reasoning_tokens: int = 0,
    ego_status: bool = False,
    waypoint: bool = False,
    random_exemplars: bool = False,
    gate: bool | None = None,
    command: str | None = None,
    instruction: str | None = None,
    forecasts: PathName | None = None,
    changes: bool = True,
    detector: str | None = None,
    encoder: PathName | None = None,
    templates: PathName | None = None,
    device: str | None = None,
    dtype: Any = "auto",
    int8: bool = False,
    batch_size: int = 8,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> Predictions:
    """Plan every clip, and return a list with each one's `id` and result.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        knowledge_base: in place of the model's own.
        server: the URL of an OpenAI-compatible server, which runs the model. `model` then gives only the prompt's
            settings and the name to ask for. A key is read from the environment's OPENAI_API_KEY.
        server_model: the model's name on the server. None is `model`, or else the only one that the server lists.
        server_timeout: the seconds for which each try of a request waits. None is 120.
        batch_size: how many clips are planned together, and the most requests that a server is sent at once.
        out: FILE.jsonl, or FILE.json for the KEPT authors' form. An interrupted run resumes.
        report: FILE.html, one page that works offline.
        video: FILE.mp4 or FILE.gif.
        top_k: exemplars for each plan. None takes the model's own numbers, and 0 plans with no memory.
        decoding: "head" or "text". None takes the head, if it has been trained.
        reasoning_tokens: tokens of free reasoning before a text answer.
        ego_status: show the model speed, acceleration and yaw.
        waypoint: show it a point of the recorded future, which leaks the answer.
        random_exemplars: draw exemplars by lot, as a control.
        gate: whether the plan starts from the draft. With False, exemplars act through the prompt alone.
        command: "left", "straight", "right" or "stop". "recorded" cuts it from a clip's future, which leaks the answer.
        instruction: words for a model that answers in writing, such as "stop behind the taxi".
        forecasts: FILE.jsonl from `rag_tp.predict` on the same drives. Plans give way to those road users.
        changes: look for what is new since the knowledge base's drives, and brake for it.
        detector: an object detector's folder or Hub id. Plans brake for what it finds in their path.
        encoder: a TFSF encoder, in place of the model's own.
        templates: a folder of prompt templates.
        int8: on a CPU, run the heavy networks with 8-bit weights wherever that is faster.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        dtype: the precision of the weights. "auto" chooses the one that suits the device.
        part, stride, no_frames, reader: how the sources are read, as in `read_clips`.
    """
    served = ServerOptions(server, server_model, server_timeout, batch_size)
    out = optional_path(out)
    files = ReportFiles.named(report, video)
    reader = read_like(knowledge_base, reader)
    clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **reader)
    _require_writable(clips, out, forecasts, files)
    clips = (clips.with_waypoint() if waypoint else clips).require_clips()
    clips = _with_guidance(clips, command, instruction, forecasts)

    has_frames = any(clip.frames for clip in clips)
    options = PlanOptions(
        top_k, decoding, has_frames, ego_status, waypoint, reasoning_tokens, random_exemplars, int8, gate, changes
    )
    planner = load_planner(model, knowledge_base, options, encoder, templates, device, dtype, detector, served)
    plans = plan_all(planner, clips, batch_size, out)

    summary = clips.summary() | {"fallbacks": sum(bool(plan["fallback"]) for plan in plans)}
    summary["settings"] = settings = with_guidance_named(planner.settings(), clips, command)
    if out:
        summary["out"] = str(out)
    written = files.write(lambda: plan_report(clips, plans, planner, settings), skipped=clips.skipped)
    return Predictions(plans, summary | written)


def evaluate(
    sources: ClipSources,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    server: str | None = None,
    server_model: str | None = None,
    server_timeout: float | None = None,
    baseline: str | None = None,
    predictions: PathName | None = None,
    collision: str = "exact",
    frame: str = "ego",
    data: ClipSources | None = None,
    data_part: Part = (0, 1),
    data_stride: float = 0.5,
    data_split: str | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    top_k: int | None = None,
    decoding: str | None = None,
    reasoning_tokens: int = 0,
    ego_status: bool = False,
    waypoint: bool = False,
    random_exemplars: bool = False,
    gate: bool | None = None,
    command: str | None = None,
    instruction: str | None = None,
    forecasts: PathName | None = None,
    changes: bool = True,
    detector: str | None = None,
    encoder: PathName | None = None,
    templates: PathName | None = None,
    device: str | None = None,
    dtype: Any = "auto",
    int8: bool = False,
    batch_size: int = 8,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Return the L2 error and the collision rate of a model, a baseline or a file of plans.

    The arguments that are not listed here do what they do in `predict`.

    Args:
        baseline: "constant-velocity", "constant-turn-rate", "ego-mlp", "motion-retrieval" or "retrieval-only".
        predictions: a file of plans to score, ours or the KEPT authors'.
        collision: the rule: "exact", "uniad", "vad", "paper" or "kept-release".
        frame: that of `predictions`: "ego", or "lidar" as in UniAD and VAD.
        data: the sources to fit ego-mlp on, read with `data_part`, `data_stride` and `data_split`.
    """
    searches = baseline in SEARCHING
    require_one_of(model=model and not searches, baseline=baseline, predictions=predictions)
    require_one_of(predictions=predictions, out=out)
    if frame not in ("ego", "lidar") or (frame == "lidar" and not predictions):
        raise InputError(
            f"{setting('frame')} is {frame!r}. It is ego, or lidar for a file of {setting('predictions')}."
        )
    require_rule(collision)
    require_one_of(server=server, baseline=baseline, predictions=predictions)
    served = ServerOptions(server, server_model, server_timeout, batch_size)
    out, predictions = optional_path(out), optional_path(predictions)
    files = ReportFiles.named(report, video)
    reader = read_like(knowledge_base, reader)
    clips = drive_sources.read_clips(sources, Cut(stride, parse_part(part)), reader_options(reader))
    _require_writable(clips, out, forecasts, files)
    # A planner that sees no frames can do without the absent ones. The others still serve the report.
    sees_frames = not (no_frames or predictions or baseline not in (None, "retrieval-only"))
    if sees_frames:
        clips = clips.with_whole_frames()
    clips = (clips.with_waypoint() if waypoint else clips).with_future().require_clips()
    require_one_of(command=command, baseline=baseline, predictions=predictions)
    require_one_of(instruction=instruction, baseline=baseline, predictions=predictions)
    require_one_of(forecasts=forecasts, baseline=baseline, predictions=predictions)
    require_one_of(detector=detector, baseline=baseline, predictions=predictions)
    clips = _with_guidance(clips, command, instruction, forecasts)

    sees_frames = sees_frames and any(clip.frames for clip in clips)
    options = PlanOptions(
        top_k, decoding, sees_frames, ego_status, waypoint, reasoning_tokens, random_exemplars, int8, gate, changes
    )
    planner = None
    if predictions:
        paths = read_predictions(predictions, clips)
        plans = results_of(clips, paths, frame)
        settings: dict[str, Any] = {"planner": "predictions", "predictions": str(predictions), "inputs": None}
    else:
        if baseline:
            fit = read_fitting_clips(data, data_part, data_stride, data_split, True, reader)
            if fit and baseline == "ego-mlp":
                require_unseen(fit, clips)
            planner = load_baseline(baseline, options, fit, model, knowledge_base, encoder, device)
        else:
            planner = load_planner(model, knowledge_base, options, encoder, templates, device, dtype, detector, served)
        plans, settings = plan_all(planner, clips, batch_size, out), planner.settings()
        settings = settings if baseline else with_guidance_named(settings, clips, command)
        paths = [path_of(plan) for plan in plans]

    incomplete = clips.skipped[NO_FUTURE]
    scores = score(clips, paths, collision, frame, incomplete) | score_choices(clips, plans)
    scores["fallbacks"] = sum(bool(plan.get("fallback")) for plan in plans)
    settings |= {"collision": collision, "frame": frame}
    written = files.write(
        lambda: plan_report(clips, plans, planner, settings, scores, incomplete), skipped=clips.skipped
    )
    return scores | {"skipped": dict(clips.skipped), "settings": settings} | written
