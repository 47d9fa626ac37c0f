"""`memdccp inspect` and `memdccp prepare`."""

from data_builders.command_line.options import AsJson, NewDataset, Sources
from data_builders.command_line.running import describe_fields, reporting
from data_builders.files.outputs import require_apart
from memdccp.cli.options import Reading


def inspect(sources: Sources, how: Reading, as_json: AsJson = False) -> None:
    """Say what was read, what was skipped, and why.

    Example: memdccp inspect data/tub
    """
    from data_builders.drives.windows import circuit_of

    with reporting(as_json, describe_fields) as result:
        reading = how.read(sources)
        result |= reading.summary() | {"circuits": sorted({circuit_of(window.drive) for window in reading.windows})}
        if reading.first_missing_image:
            result["first_missing_image"] = reading.first_missing_image


def prepare(sources: Sources, out: NewDataset, how: Reading, as_json: AsJson = False) -> None:
    """Write windows as a Dataset in which each frame is stored once.

    Example: memdccp prepare data/laps --out data/windows
    """
    from data_builders.drives.windows import window_samples
    from data_builders.knowledge.store import save_dataset

    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources)
        reading = how.usable(sources)
        save_dataset(window_samples(reading.windows), out)
        result |= reading.summary() | {"out": str(out)}
