"""`memdccp import` and `memdccp export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import memdccp
from data_builders.command_line.options import Model
from data_builders.command_line.running import describe_fields, prints


@prints(describe_fields)
def import_keras(
    file: Annotated[Path, typer.Argument(metavar="FILE.h5")],
    out: Annotated[Path | None, typer.Option(help="A new folder.", show_default="FILE, in the present folder")] = None,
    lower_half: Annotated[bool, typer.Option("--lower-half", help="It was trained on frames cropped so.")] = False,
    v_range: Annotated[tuple[float, float], typer.Option(help="The m/s that outputs of 0 and 1 stand for.")] = (
        6.5,
        24,
    ),
    w_range: Annotated[tuple[float, float], typer.Option(help="The same in rad/s.")] = (-7.1, 7.1),
    as_declared: Annotated[
        bool, typer.Option("--as-declared", help="Its input of 100 x 50 really was fed frames 100 high.")
    ] = False,
) -> dict[str, Any]:
    """Convert a Keras checkpoint. TensorFlow is not needed.

    Example: memdccp import memdccp.h5 --out runs/imported --lower-half
    """
    return memdccp.import_keras(
        file, out, lower_half=lower_half, v_range=v_range, w_range=w_range, as_declared=as_declared
    )


@prints(describe_fields)
def export(out: Annotated[Path, typer.Option(help="FILE.onnx.")], model: Model = None) -> dict[str, Any]:
    """Write the network as ONNX. `memdccp.Driver` runs it with a knowledge base, and with no torch.

    Example: memdccp export --model runs/f1 --out f1.onnx
    """
    return memdccp.export(out, model)
