"""`kept demo`, `kept predict` and `kept evaluate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.options import (
    BatchSize,
    Changes,
    DemoFolder,
    Detector,
    Device,
    KnowledgeBase,
    Model,
    ReportOptions,
    Sources,
)
from data_builders.command_line.running import describe_lines, prints, with_lines
from kept.cli.options import ClipOptions, Collision, Encoder, FittingOptions, Server, ServerModel, ServerTimeout
from kept.cli.tables import describe_comparison, describe_scores

Out = Annotated[
    Path | None, typer.Option(help="FILE.jsonl, or FILE.json for the KEPT authors' form. An interrupted run resumes.")
]


def _option(*flag: str, help: str, **more: Any) -> Any:
    return typer.Option(*flag, help=help, rich_help_panel="Planning", **more)


@dataclass(frozen=True)
class PlanningOptions:
    model: Model = None
    knowledge_base: KnowledgeBase = None
    server: Server = None
    server_model: ServerModel = None
    server_timeout: ServerTimeout = None
    encoder: Encoder = None
    device: Device = None
    batch_size: BatchSize = 8
    top_k: Annotated[int | None, _option(help="Exemplars a plan.", min=0, show_default="the model's own")] = None
    decoding: Annotated[str | None, _option(help="head or text. A model with a trained head uses that.")] = None
    reasoning_tokens: Annotated[int, _option(help="Tokens of free reasoning before a text answer.")] = 0
    ego_status: Annotated[bool, _option("--ego-status", help="Show speed, acceleration and yaw.")] = False
    waypoint: Annotated[
        bool, _option("--waypoint", help="Show a point of the recorded future. It leaks the answer.")
    ] = False
    random_exemplars: Annotated[bool, _option("--random-exemplars", help="Draw exemplars by lot, as a control.")] = (
        False
    )
    gate: Annotated[
        bool | None,
        _option(
            "--gate/--no-gate",
            help="--no-gate starts from no draft: exemplars act through the prompt alone.",
            show_default=False,
        ),
    ] = None
    command: Annotated[
        str | None,
        _option(help="left, straight, right or stop. `recorded` cuts it from the future, and leaks the answer."),
    ] = None
    instruction: Annotated[str | None, _option(help="Words for a model that answers in writing.")] = None
    forecasts: Annotated[Path | None, _option(help="FILE.jsonl from `rag-tp predict`: road users to give way to.")] = (
        None
    )
    changes: Changes = True
    detector: Detector = None
    templates: Annotated[str | None, _option(help="A folder of prompt templates.")] = None
    dtype: Annotated[str, _option(help="auto (as saved, if the device has it), float32, bfloat16 or float16.")] = "auto"
    int8: Annotated[bool, _option("--int8", help="Faster and less exact: 8-bit weights, on a CPU.")] = False


@prints(describe_comparison)
def demo(out: DemoFolder = Path("kept-demo")) -> dict[str, Any]:
    """Run the bundled model on simulated roads that it has not seen: plan them after one earlier pass, and drive one.

    Example: kept demo
    """
    from kept.demo import run_demo

    return run_demo(out)


@prints(describe_lines("plans"))
def predict(
    sources: Sources, using: PlanningOptions, how: ClipOptions, showing: ReportOptions, out: Out = None
) -> dict[str, Any]:
    """Plan every clip: one JSON line each, with its exemplars. With no --out, the lines go to standard output.

    Example: kept predict drives/monday --out plans.jsonl --report monday.html
    """
    return with_lines(kept.predict(sources, out=out, **vars(using), **vars(how), **vars(showing)), "plans")


@prints(describe_scores)
def evaluate(
    sources: Sources,
    using: PlanningOptions,
    how: ClipOptions,
    showing: ReportOptions,
    fitting: FittingOptions,
    baseline: Annotated[
        str | None,
        typer.Option(help="constant-velocity, constant-turn-rate, ego-mlp, motion-retrieval or retrieval-only."),
    ] = None,
    predictions: Annotated[Path | None, typer.Option(help="A file of plans to score, ours or the authors'.")] = None,
    collision: Collision = "exact",
    frame: Annotated[str, typer.Option(help="The frame of --predictions: ego, or lidar as in UniAD and VAD.")] = "ego",
    out: Out = None,
) -> dict[str, Any]:
    """Score a model, a baseline or a file of plans: L2 and collision rate under both protocols.

    Example: kept evaluate data/nuscenes --split val --baseline constant-velocity
    """
    return kept.evaluate(
        sources,
        baseline=baseline,
        predictions=predictions,
        collision=collision,
        frame=frame,
        out=out,
        **vars(fitting),
        **vars(using),
        **vars(how),
        **vars(showing),
    )
