"""`memdccp inspect` and `memdccp prepare`."""

import memdccp
from data_builders.command_line.options import AsJson, NewDataset, ReportFile, Sources
from data_builders.command_line.running import describe_fields, describe_inspection, reporting
from memdccp.cli.options import WindowOptions


def inspect(sources: Sources, how: WindowOptions, report: ReportFile = None, as_json: AsJson = False) -> None:
    """Say what was read, what was skipped, and why.

    Example: memdccp inspect data/tub
    """
    with reporting(as_json, describe_inspection) as result:
        result |= memdccp.inspect(sources, report=report, **vars(how))


def prepare(sources: Sources, out: NewDataset, how: WindowOptions, as_json: AsJson = False) -> None:
    """Write windows as a Dataset in which each frame is stored once.

    Example: memdccp prepare data/laps --out data/windows
    """
    with reporting(as_json, describe_fields) as result:
        result |= memdccp.prepare(sources, out, **vars(how))
