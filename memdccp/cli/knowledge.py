"""`memdccp kb build` and `memdccp kb add`."""

from typing import Annotated, Any

import typer

import memdccp
from data_builders.command_line.options import Device, KnowledgeFolder, Model, NewKnowledgeBase, Replace, Sources
from data_builders.command_line.running import describe_fields, prints
from data_builders.command_line.upkeep import describe_knowledge
from memdccp.cli.options import WindowOptions


@prints(describe_knowledge)
def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: WindowOptions,
    model: Model = None,
    backbone: Annotated[
        str | None,
        typer.Option(help="A pretrained image model to recognise places with, such as facebook/dinov2-small."),
    ] = None,
    device: Device = None,
) -> dict[str, Any]:
    """Remember windows, with their frames and commands.

    Example: memdccp kb build laps/ --out my-memory
    """
    built = memdccp.build_knowledge_base(sources, out, model=model, backbone=backbone, device=device, **vars(how))
    return built.info() | {"distinctness": built.distinctness, "skipped": built.skipped}


@prints(describe_fields)
def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: WindowOptions,
    model: Model = None,
    device: Device = None,
    replace: Replace = False,
) -> dict[str, Any]:
    """Add the windows that a memory does not hold yet. A running controller takes them up at its next step.

    Example: memdccp kb add my-memory laps/new-circuit
    """
    return memdccp.open_knowledge_base(kb, model, device=device).add(sources, replace=replace, **vars(how))
