"""`kept demo`, `kept predict` and `kept evaluate`."""

from dataclasses import dataclass, replace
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
from data_builders.command_line.running import describe_lines, reporting
from data_builders.command_line.showing import Showing
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from kept.cli import options
from kept.cli.options import Collision, DataPart, DataSplit, DataStride, Encoder, Reading
from kept.cli.tables import describe_comparison, describe_scores

if TYPE_CHECKING:
    from kept.plans import Planner, PlanOptions

Out = Annotated[
    Path | None,
    typer.Option(help="FILE.jsonl, or FILE.json for the KEPT authors' form. An interrupted run resumes."),
]


def _option(*flag: str, help: str, **more: Any) -> Any:
    return typer.Option(*flag, help=help, rich_help_panel="Planning", **more)


@dataclass(frozen=True)
class Planning:
    model: Model = None
    kb: KnowledgeBase = None
    encoder: Encoder = None
    device: Device = None
    batch_size: BatchSize = 8
    top_k: Annotated[int | None, _option(help="Exemplars a plan.", min=0, show_default="2")] = None
    decoding: Annotated[str | None, _option(help="head or text. A model with a trained head uses that.")] = None
    reasoning_tokens: Annotated[int, _option(help="Tokens of free reasoning before a text answer.")] = 0
    ego_status: Annotated[bool, _option("--ego-status", help="Show speed, acceleration and yaw.")] = False
    waypoint: Annotated[
        bool, _option("--waypoint", help="Show a point of the recorded future. It leaks the answer.")
    ] = False
    random_exemplars: Annotated[bool, _option("--random-exemplars", help="Draw exemplars by lot, as a control.")] = (
        False
    )
    templates: Annotated[str | None, _option(help="A folder of prompt templates.")] = None
    dtype: Annotated[str, _option(help="auto (as saved, if the device has it), float32, bfloat16 or float16.")] = "auto"
    int8: Annotated[bool, _option("--int8", help="Faster and less exact: 8-bit products, on an x86 CPU.")] = False

    def options(self, frames: bool) -> "PlanOptions":
        from kept.plans import PlanOptions

        return PlanOptions(
            self.top_k,
            self.decoding,
            frames,
            self.ego_status,
            self.waypoint,
            self.reasoning_tokens,
            self.random_exemplars,
            self.int8,
        )

    def planner(self, frames: bool) -> "Planner":
        from kept.loading import load_model
        from kept.planner import KeptPlanner
        from kept.retrieval import open_retriever

        model = load_model(self.model, self.device, self.dtype, self.templates)
        retriever = None if self.top_k == 0 else open_retriever(model.folder, self.kb, self.encoder, model.device)
        return KeptPlanner(model, retriever, self.options(frames))


def demo(out: DemoFolder = Path("kept-demo"), as_json: AsJson = False) -> None:
    """Run the bundled model on simulated roads that it has not seen: with no memory, and after one earlier pass.

    Example: kept demo
    """
    with reporting(as_json, describe_comparison) as result:
        from kept.demo import run_demo

        result |= run_demo(out)


def predict(
    sources: Sources, using: Planning, how: Reading, showing: Showing, out: Out = None, as_json: AsJson = False
) -> None:
    """Plan every clip: one JSON line each, with its exemplars. With no --out, the lines go to standard output.

    Example: kept predict drives/monday --out plans.jsonl --report monday.html
    """
    from kept.evaluation.running import plan_all
    from kept.report import plan_report

    with reporting(as_json, describe_lines("plans")) as result:
        require_apart(out, *sources)
        showing.check(*sources)
        reading = how.read(sources)
        reading = options.usable(reading.with_waypoint() if using.waypoint else reading)
        planner = using.planner(not how.no_frames)
        plans = plan_all(planner, reading.clips, using.batch_size, out)
        result |= reading.summary() | {"fallbacks": sum(bool(plan["fallback"]) for plan in plans)}
        result |= {"settings": planner.settings()} | ({"out": str(out)} if out else {"plans": plans})
        result |= showing.write(lambda: plan_report(reading.clips, plans, planner, planner.settings()))


def evaluate(
    sources: Sources,
    using: Planning,
    how: Reading,
    showing: Showing,
    baseline: Annotated[
        str | None, typer.Option(help="constant-velocity, constant-turn-rate, ego-mlp or retrieval-only.")
    ] = None,
    predictions: Annotated[Path | None, typer.Option(help="A file of plans to score, ours or the authors'.")] = None,
    collision: Collision = "exact",
    frame: Annotated[str, typer.Option(help="The frame of --predictions: ego, or lidar as in UniAD and VAD.")] = "ego",
    data: Annotated[list[str] | None, typer.Option(help="A SOURCE to fit ego-mlp on. Repeat it for more.")] = None,
    data_part: DataPart = "0:1",
    data_stride: DataStride = 0.5,
    data_split: DataSplit = None,
    out: Out = None,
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
    from kept.report import plan_report, results_of

    searches = baseline == "retrieval-only"
    require_one_of(model=using.model and not searches, baseline=baseline, predictions=predictions)
    require_one_of(predictions=predictions, out=out)
    if frame not in ("ego", "lidar") or (frame == "lidar" and not predictions):
        raise InputError(f"--frame is {frame!r}. It is ego, or lidar for a file given with --predictions.")
    require_rule(collision)
    with reporting(as_json, describe_scores) as result:
        require_apart(out, *sources)
        showing.check(*sources)
        blind, whole = how.no_frames or bool(predictions) or bool(baseline and not searches), how.cut(sources)
        reading = whole if blind else whole.with_whole_frames()  # a blind planner's frames serve the report alone
        reading = options.usable((reading.with_waypoint() if using.waypoint else reading).with_future())
        clips, incomplete, planner = reading.clips, reading.skipped[NO_FUTURE], None
        if predictions:
            paths = read_predictions(predictions, clips)
            plans, settings = (
                results_of(clips, paths, frame),
                {"planner": "predictions", "predictions": str(predictions), "inputs": None},
            )
        else:
            if baseline:
                fitting = replace(how, part=data_part, stride=data_stride, split=data_split, no_frames=True)
                fit = fitting.read(data).with_future().require_clips().clips if data else None
                planner = load_baseline(
                    baseline, using.options(not blind), fit, using.model, using.kb, using.encoder, using.device
                )
            else:
                planner = using.planner(not blind)
            plans, settings = plan_all(planner, clips, using.batch_size, out), planner.settings()
            paths = list(map(path_of, plans))
        scores = score(clips, paths, collision, frame, incomplete)
        settings |= {"collision": collision, "frame": frame}
        result |= scores | {"skipped": dict(reading.skipped), "settings": settings}
        result |= showing.write(lambda: plan_report(clips, plans, planner, settings, scores, incomplete))
