"""`kept demo`, `kept predict` and `kept evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from data_builders.command_line.options import (
    AsJson,
    BatchSize,
    DemoFolder,
    Device,
    KnowledgeBase,
    Model,
    Sources,
    require_one_of,
)
from data_builders.command_line.running import (
    describe_lines,
    reporting,
)
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from kept.cli import options
from kept.cli.options import Collision, DataPart, DataSplit, DataStride, Encoder, Reading
from kept.cli.tables import describe_comparison, describe_scores

if TYPE_CHECKING:
    from kept.plans import Planner, PlanOptions

_PLANNING = "Planning"


def _option(*flag: str, help: str) -> Any:
    return typer.Option(*flag, help=help, rich_help_panel=_PLANNING)


TopK = Annotated[int | None, typer.Option(min=0, help="Exemplars a plan.", show_default="2", rich_help_panel=_PLANNING)]
Decoding = Annotated[str | None, _option(help="head or text. A model with a trained head uses that.")]
Reasoning = Annotated[int, _option(help="Tokens of free reasoning before a text answer.")]
EgoStatus = Annotated[bool, _option("--ego-status", help="Show speed, acceleration and yaw.")]
Waypoint = Annotated[bool, _option("--waypoint", help="Show a point of the recorded future. This leaks the answer.")]
RandomExemplars = Annotated[bool, _option("--random-exemplars", help="Draw exemplars by lot, as a control.")]
TemplateFolder = Annotated[str | None, _option(help="A folder of prompt templates.")]
Dtype = Annotated[str, _option(help="auto (as saved, if the device has it), float32, bfloat16 or float16.")]
Out = Annotated[
    Path | None,
    typer.Option(help="FILE.jsonl, or FILE.json for the KEPT authors' form. An interrupted run resumes."),
]


def _model_planner(
    chosen: "PlanOptions",
    model: str | None,
    kb: str | None,
    encoder: str | None,
    device: str | None,
    dtype: str,
    templates: str | None,
) -> "Planner":
    from kept.loading import load_model
    from kept.planner import KeptPlanner
    from kept.retrieval import open_retriever

    loaded = load_model(model, device, dtype, templates)
    retriever = None if chosen.top_k == 0 else open_retriever(loaded.folder, kb, encoder, loaded.device)
    return KeptPlanner(loaded, retriever, chosen)


def demo(
    out: DemoFolder = Path("kept-demo"),
    as_json: AsJson = False,
) -> None:
    """Run the bundled model on simulated roads that it has not seen, beside the baselines.

    Example: kept demo
    """
    with reporting(as_json, describe_comparison) as result:
        from kept.demo import run_demo

        result |= run_demo(out)


def predict(
    sources: Sources,
    how: Reading,
    model: Model = None,
    kb: KnowledgeBase = None,
    out: Out = None,
    encoder: Encoder = None,
    top_k: TopK = None,
    decoding: Decoding = None,
    reasoning_tokens: Reasoning = 0,
    ego_status: EgoStatus = False,
    waypoint: Waypoint = False,
    templates: TemplateFolder = None,
    dtype: Dtype = "auto",
    device: Device = None,
    batch_size: BatchSize = 8,
    as_json: AsJson = False,
) -> None:
    """Plan every clip: one JSON line each, with its exemplars. With no --out, the lines go to standard output.

    Example: kept predict drives/monday --out plans.jsonl
    """
    from kept.evaluation.running import plan_all
    from kept.plans import PlanOptions

    with reporting(as_json, describe_lines("plans")) as result:
        require_apart(out, *sources)
        reading = how.read(sources)
        reading = options.usable(reading.with_waypoint() if waypoint else reading)
        chosen = PlanOptions(top_k, decoding, not how.no_frames, ego_status, waypoint, reasoning_tokens)
        planner = _model_planner(chosen, model, kb, encoder, device, dtype, templates)
        plans = plan_all(planner, reading.clips, batch_size, out)
        result |= reading.summary() | {"fallbacks": sum(bool(plan["fallback"]) for plan in plans)}
        result |= {"settings": planner.settings()} | ({"out": str(out)} if out else {"plans": plans})


def evaluate(
    sources: Sources,
    how: Reading,
    model: Model = None,
    baseline: Annotated[
        str | None, typer.Option(help="constant-velocity, constant-turn-rate, ego-mlp or retrieval-only.")
    ] = None,
    predictions: Annotated[Path | None, typer.Option(help="A file of plans to score, ours or the authors'.")] = None,
    kb: KnowledgeBase = None,
    collision: Collision = "exact",
    frame: Annotated[str, typer.Option(help="The frame of --predictions: ego, or lidar as in UniAD and VAD.")] = "ego",
    data: Annotated[list[str] | None, typer.Option(help="A SOURCE to fit ego-mlp on. Repeat it for more.")] = None,
    data_part: DataPart = "0:1",
    data_stride: DataStride = 0.5,
    data_split: DataSplit = None,
    out: Out = None,
    encoder: Encoder = None,
    top_k: TopK = None,
    decoding: Decoding = None,
    reasoning_tokens: Reasoning = 0,
    ego_status: EgoStatus = False,
    waypoint: Waypoint = False,
    random_exemplars: RandomExemplars = False,
    templates: TemplateFolder = None,
    dtype: Dtype = "auto",
    device: Device = None,
    batch_size: BatchSize = 8,
    as_json: AsJson = False,
) -> None:
    """Score a model, a baseline or a file of plans: L2 and collision rate under both protocols.

    Example: kept evaluate data/nuscenes --split val --baseline constant-velocity
    """
    from data_builders.drives.sources import NO_FUTURE
    from kept.evaluation.collisions import require_rule
    from kept.evaluation.predictions import path_of, read_predictions
    from kept.evaluation.running import plan_all
    from kept.evaluation.scoring import score
    from kept.loading import load_baseline
    from kept.plans import PlanOptions

    searches = baseline == "retrieval-only"
    require_one_of(model=model and not searches, baseline=baseline, predictions=predictions)
    if frame not in ("ego", "lidar") or (frame == "lidar" and not predictions):
        raise InputError(f"--frame is {frame!r}. It is ego, or lidar for a file given with --predictions.")
    if predictions and out:
        raise InputError("--predictions makes no plans, so there is nothing for --out. Leave it out.")
    require_rule(collision)
    with reporting(as_json, describe_scores) as result:
        require_apart(out, *sources)
        blind = how.no_frames or bool(predictions) or bool(baseline and not searches)
        reading = replace(how, no_frames=blind).read(sources)
        reading = options.usable((reading.with_waypoint() if waypoint else reading).with_future())
        chosen = PlanOptions(top_k, decoding, not blind, ego_status, waypoint, reasoning_tokens, random_exemplars)
        if predictions:
            paths = read_predictions(predictions, reading.clips)
            settings = {"planner": "predictions", "predictions": str(predictions), "inputs": None}
        else:
            if baseline:
                fit = data and replace(how, part=data_part, stride=data_stride, split=data_split, no_frames=True).read(
                    data
                )
                clips = fit.with_future().require_clips().clips if fit else None
                planner = load_baseline(baseline, chosen, clips, model, kb, encoder, device)
            else:
                planner = _model_planner(chosen, model, kb, encoder, device, dtype, templates)
            paths, settings = list(map(path_of, plan_all(planner, reading.clips, batch_size, out))), planner.settings()
        result |= score(reading.clips, paths, collision, frame, reading.skipped[NO_FUTURE])
        result |= {"skipped": dict(reading.skipped), "settings": settings | {"collision": collision, "frame": frame}}
