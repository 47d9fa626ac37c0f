"""`kept inspect` and `kept prepare`."""

from pathlib import Path
from typing import Annotated

import typer

from data_builders.command_line.options import (
    AsJson,
    Sources,
)
from data_builders.command_line.running import (
    describe_fields,
    reporting,
)
from data_builders.files.outputs import require_apart
from kept.cli import options
from kept.cli.options import Reading


def inspect(
    sources: Sources,
    how: Reading,
    as_json: AsJson = False,
) -> None:
    """Say what was read, what was skipped, and why.

    Example: kept inspect data/nuscenes --split val
    """
    with reporting(as_json, describe_fields) as result:
        reading = how.read(sources)
        result |= reading.summary() | {
            "with_frames": sum(bool(clip.frames) for clip in reading.clips),
            "with_future": sum(clip.future is not None for clip in reading.clips),
            "with_boxes": sum(clip.boxes is not None for clip in reading.clips),
        }
        if reading.first_missing_image:
            result["first_missing_image"] = reading.first_missing_image


def prepare(
    sources: Sources,
    out: Annotated[Path, typer.Option(help="A folder for a Dataset, or FILE.json for a LLaMA-Factory SFT file.")],
    how: Reading,
    ego_status: Annotated[bool, typer.Option("--ego-status", help="Show the status in an SFT file.")] = False,
    waypoint: Annotated[bool, typer.Option("--waypoint", help="Show the waypoint in an SFT file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write clips as a Dataset in which each frame is stored once.

    Example: kept prepare data/nuscenes --split train --out data/train-clips
    """
    from data_builders.drives.clip_rows import clip_samples
    from data_builders.knowledge.store import save_dataset
    from kept.plans import PlanOptions
    from kept.sft_files import write_sft

    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources)
        reading = how.read(sources)
        if out.suffix.lower() == ".json":
            reading = options.usable(reading.with_future())
            write_sft(reading.clips, out, PlanOptions(ego_status=ego_status, waypoint=waypoint))
        else:
            save_dataset(clip_samples(options.usable(reading).clips), out)
        result |= reading.summary() | {"out": str(out)}
