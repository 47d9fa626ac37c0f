"""`memdccp inspect` and `memdccp prepare`."""

from typing import Any

import memdccp
from data_builders.command_line.options import NewDataset, ReportFile, Sources
from data_builders.command_line.running import describe_fields, describe_inspection, prints
from memdccp.cli.options import WindowOptions


@prints(describe_inspection)
def inspect(sources: Sources, how: WindowOptions, report: ReportFile = None) -> dict[str, Any]:
    """Say what was read, what was skipped, and why.

    Example: memdccp inspect data/tub
    """
    return memdccp.inspect(sources, report=report, **vars(how))


@prints(describe_fields)
def prepare(sources: Sources, out: NewDataset, how: WindowOptions) -> dict[str, Any]:
    """Write windows as a Dataset in which each frame is stored once.

    Example: memdccp prepare data/laps --out data/windows
    """
    return memdccp.prepare(sources, out, **vars(how))
