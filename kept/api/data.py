"""Reading clips, and saving them as a dataset."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from data_builders.drives.clip_rows import clip_samples
from data_builders.drives.cutting import Cut
from data_builders.drives.formats import ReaderKeywords, ReaderOptions, reader_options
from data_builders.files.outputs import require_apart
from data_builders.knowledge.store import save_dataset
from data_builders.reading import clips as drive_sources
from data_builders.reading.clips import ClipList, ClipSources
from data_builders.reading.inspection import inspection
from data_builders.sources import Part, PathName, parse_part


def read_clips(
    sources: ClipSources,
    cut: Cut | None = None,
    options: ReaderOptions | None = None,
    *,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> ClipList:
    """Return the clips of some recordings, in a sequence that a pipeline takes. No image is decoded.

    Args:
        sources: one or several files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        cut: `part` and `stride` in one object.
        options: `reader` in one object.
        part: that span of each recording's time, such as (0, 0.8).
        stride: seconds between clips.
        no_frames: keep past motion alone. Without it, a clip with an absent image is counted in `skipped`.
        reader: settings of particular formats, such as nuScenes' `split`.
    """
    clips = drive_sources.read_clips(sources, cut or Cut(stride, parse_part(part)), options or reader_options(reader))
    return clips.without_frames() if no_frames else clips.with_whole_frames()


def inspect(
    sources: ClipSources,
    *,
    report: PathName | None = None,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Return what was understood of each drive, and what was skipped.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        report: FILE.html, which draws each drive's path and speed beside a few frames.
        part, stride, no_frames, reader: how the sources are read, as in `read_clips`.
    """
    clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **reader)
    counts = {
        "with_frames": sum(bool(clip.frames) for clip in clips),
        "with_future": sum(clip.future is not None for clip in clips),
        "with_boxes": sum(clip.boxes is not None for clip in clips),
    }
    return inspection(clips, counts, report)


def prepare(
    sources: ClipSources,
    out: PathName,
    *,
    ego_status: bool = False,
    waypoint: bool = False,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Write clips as a Dataset in the folder `out`, in which each frame is stored once.

    If `out` ends in .json it becomes a LLaMA-Factory SFT file, whose prompts can show the `ego_status` and the
    `waypoint`.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        part, stride, no_frames, reader: how the sources are read, as in `read_clips`.
    """
    from kept.planning.plans import PlanOptions
    from kept.training.sft_files import write_sft

    out = Path(out)
    clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **reader)
    require_apart(out, *clips.sources)
    if out.suffix.lower() == ".json":
        clips = clips.with_future().require_clips()
        write_sft(clips, out, PlanOptions(ego_status=ego_status, waypoint=waypoint))
    else:
        save_dataset(replace(clip_samples(clips.require_clips()), conventions=clips.conventions), out)
    return clips.summary() | {"out": str(out)}


def read_fitting_clips(
    data: ClipSources | None, part: Part, stride: float, split: str | None, no_frames: bool, reader: ReaderKeywords
) -> ClipList | None:
    """The training clips that a baseline or an ablation is given beside the clips to score."""
    if not data:
        return None
    reader = reader | ReaderKeywords(split=split, tokens=None)  # those two chose the clips to score
    clips = read_clips(data, part=part, stride=stride, no_frames=no_frames, **reader)
    return clips.with_future().require_clips()
