"""`memdccp kb build` and `memdccp kb add`."""

from typing import Annotated

import typer

import memdccp
from data_builders.command_line.options import (
    AsJson,
    Device,
    KnowledgeFolder,
    Model,
    NewKnowledgeBase,
    Sources,
)
from data_builders.command_line.running import describe_fields, reporting
from memdccp.cli.options import WindowOptions


def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: WindowOptions,
    model: Model = None,
    backbone: Annotated[
        str | None, typer.Option(help="A pretrained image model for --key place, such as facebook/dinov2-small.")
    ] = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Remember windows, with their frames and commands.

    Example: memdccp kb build laps/ --out my-memory
    """
    with reporting(as_json, describe_fields) as result:
        built = memdccp.build_knowledge_base(sources, out, model=model, backbone=backbone, device=device, **vars(how))
        result |= built.info() | {"skipped": built.skipped}


def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: WindowOptions,
    model: Model = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Add the windows that a memory does not hold yet. A running controller takes them up at its next step.

    Example: memdccp kb add my-memory laps/new-circuit
    """
    with reporting(as_json, describe_fields) as result:
        result |= memdccp.open_knowledge_base(kb, model, device=device).add(sources, **vars(how))
