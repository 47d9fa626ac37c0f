"""`kept drive`."""

from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.driving import TeachingOptions, Worlds, describe_runs
from data_builders.command_line.options import Device, Model, ReportOptions
from data_builders.command_line.running import prints
from kept.cli.options import Server, ServerModel, ServerTimeout


@prints(describe_runs)
def drive(
    worlds: Worlds,
    teaching: TeachingOptions,
    showing: ReportOptions,
    knowledge_base: Annotated[str | None, typer.Option("--kb", "--knowledge-base", help="The taught route.")] = None,
    model: Model = None,
    server: Server = None,
    server_model: ServerModel = None,
    server_timeout: ServerTimeout = None,
    device: Device = None,
    charge_planning: Annotated[
        bool, typer.Option("--charge-planning", help="Let the vehicle drive on while a plan is made.")
    ] = False,
) -> dict[str, Any]:
    """Drive simulated roads in closed loop: a taught route, or with none the model's own plan.

    Example: kept drive sim:course3 --teach --report drive.html
    """
    return kept.drive(
        worlds,
        model=model,
        knowledge_base=knowledge_base,
        server=server,
        server_model=server_model,
        server_timeout=server_timeout,
        device=device,
        charge_planning=charge_planning,
        **vars(teaching),
        **vars(showing),
    )
