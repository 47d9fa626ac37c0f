"""From the SOURCE arguments of a command to clips, with a count of what was left out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from data_builders.drives.clip import HORIZON_S, STEP_S, Clip
from data_builders.drives.clip_rows import read_stored_clips
from data_builders.drives.cutting import Cut, cut_clips
from data_builders.drives.formats import ReaderOptions
from data_builders.drives.record import Drive
from data_builders.drives.recordings import read_recordings
from data_builders.errors import InputError
from data_builders.progress import track

NO_FUTURE = "less than 3 s of future"


@dataclass(frozen=True)
class Reading:
    """The clips of some sources, and the reasons for those that are not among them."""

    sources: tuple[str, ...]
    clips: list[Clip]
    formats: tuple[str, ...]
    recordings: int
    skipped: Counter[str] = field(default_factory=Counter)
    first_missing_image: str | None = None

    def summary(self) -> dict[str, Any]:
        return {
            "format": "+".join(self.formats),
            "recordings": self.recordings,
            "samples": len(self.clips),
            "skipped": dict(self.skipped),
        }

    def _keeping(self, clips: list[Clip], reason: str) -> "Reading":
        return replace(self, clips=clips, skipped=self.skipped + Counter({reason: len(self.clips) - len(clips)}))

    def with_future(self) -> "Reading":
        return self._keeping([clip for clip in self.clips if clip.future is not None], NO_FUTURE)

    def with_waypoint(self) -> "Reading":
        return self._keeping([clip for clip in self.clips if clip.waypoint is not None], "no waypoint")

    def with_whole_frames(self) -> "Reading":
        """Leave out clips that name an absent image. Clips of drives with no camera stay."""
        exists = cache(lambda frame: frame.exists())
        whole = [clip for clip in self.clips if all(map(exists, clip.frames))]
        missing = next((frame for clip in self.clips for frame in clip.frames if not exists(frame)), None)
        return replace(self._keeping(whole, "missing image"), first_missing_image=str(missing) if missing else None)

    def without_frames(self) -> "Reading":
        return replace(self, clips=[replace(clip, frames=(), views={}) for clip in self.clips])

    def require_clips(self) -> "Reading":
        if self.clips:
            return self
        reasons = ", ".join(f"{reason}: {count}" for reason, count in self.skipped.items()) or "nothing was selected"
        remedy = "A clip needs 3 s of past, and 3 s of future to be scored, stored or trained on."
        if self.first_missing_image:
            remedy = f"The first missing image is {self.first_missing_image}. Supply the images, or use --no-frames."
        raise InputError(f"{', '.join(self.sources)}: no usable clip ({reasons}). {remedy}")


def _simulate(seed: int) -> Drive:
    from data_builders.simulator.recording import simulate_drive

    return simulate_drive(seed)


def _part_of_ready_clips(clips: list[Clip], cut: Cut) -> list[Clip]:
    """What `cut.part` means for clips that were cut before they reached us."""
    if cut.part == (0, 1):
        return clips
    spans: dict[str, tuple[float, float]] = {}
    for clip in clips:
        start, end = clip.time - HORIZON_S, clip.time + (0 if clip.future is None else HORIZON_S)
        earliest, latest = spans.get(clip.drive, (start, end))
        spans[clip.drive] = min(earliest, start), max(latest, end)
    inside = []
    for clip in clips:
        start, end = spans[clip.drive]
        first, last = (start + fraction * (end - start) for fraction in cut.part)
        if first - 1e-3 <= clip.time - HORIZON_S and clip.time <= last + 1e-3:
            whole = clip.time + HORIZON_S <= last + 1e-3
            inside.append(clip if whole else replace(clip, future=None, waypoint=None, lidar_future=None))
    return inside


def read_clips(sources: Sequence[str | Path], cut: Cut | None = None, options: ReaderOptions | None = None) -> Reading:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`. No image is opened."""
    names, cut, options = tuple(map(str, sources)), cut or Cut(), options or ReaderOptions()
    skipped: Counter[str] = Counter()
    found = read_recordings(names, options, skipped, _simulate, read_stored_clips)
    clips: dict[str, Clip] = {}
    recordings = 0
    for _, path, recording in track(found, "Cutting", "recording"):
        if isinstance(recording, Drive):
            recordings += 1
            new = cut_clips(recording, cut, skipped)
        elif cut.stride != STEP_S:
            raise InputError(f"{path}: is cut into clips already, so --stride cannot apply. Use the recording itself.")
        else:
            recordings += len({clip.drive for clip in recording})
            new = _part_of_ready_clips(recording, cut)
        for clip in new:
            if (earlier := clips.setdefault(clip.id, clip)) is not clip:
                if abs(earlier.history - clip.history).max() > 1e-6:
                    raise InputError(f"{path}: another source has a different clip called {clip.id}. Rename a drive.")
                skipped["same clip twice"] += 1
    return Reading(names, list(clips.values()), tuple(dict.fromkeys(name for name, _, _ in found)), recordings, skipped)
