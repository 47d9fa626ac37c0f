"""From the SOURCE arguments of a command to clips, with a count of what was left out."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from data_builders.arguments import setting
from data_builders.drives.clip import HORIZON_S, STEP_S, Clip
from data_builders.drives.clip_rows import read_stored_clips
from data_builders.drives.cutting import Cut, cut_clips
from data_builders.drives.formats import ReaderOptions
from data_builders.drives.readers.navsim import SCENE_FRAMES, read_tokens
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.knowledge.manifest import Conventions
from data_builders.progress import notices, track
from data_builders.reading.conventions import conventions_of
from data_builders.reading.recordings import drives_among, read_recordings
from data_builders.sources import SampleList, Sources, samples_given, source_names

NO_FUTURE = "less than 3 s of future"


def _without_frames(clip: Clip) -> Clip:
    return replace(clip, frames=(), views={}, ends=tuple(replace(moment, frame=None) for moment in clip.ends))


@dataclass(frozen=True, repr=False)
class ClipList(SampleList[Clip]):
    """The clips of some sources, and the reasons for those that are not among them."""

    sources: tuple[str, ...]
    clips: list[Clip]
    formats: tuple[str, ...]
    recordings: int
    skipped: Counter[str] = field(default_factory=Counter)
    first_missing_image: str | None = None
    _with_missing_images: "ClipList | None" = None
    drives: tuple[Drive, ...] = ()
    """Those that the clips were cut from."""
    conventions: Conventions = field(default_factory=Conventions)

    def _samples(self) -> list[Clip]:
        return self.clips

    def _keeping(self, is_wanted: Callable[[Clip], bool], reason: str) -> "ClipList":
        clips, fuller = list(filter(is_wanted, self.clips)), self._with_missing_images
        return replace(
            self,
            clips=clips,
            skipped=self.skipped + Counter({reason: len(self.clips) - len(clips)}),
            _with_missing_images=None if fuller is None else fuller._keeping(is_wanted, reason),
        )

    def with_future(self) -> "ClipList":
        return self._keeping(lambda clip: clip.future is not None, NO_FUTURE)

    def with_waypoint(self) -> "ClipList":
        return self._keeping(lambda clip: clip.waypoint is not None, "no waypoint")

    def with_tokens(self, scene_filter: Path) -> "ClipList":
        """Keep the scenes that one of NAVSIM's filters lists."""
        wanted = read_tokens(scene_filter)
        listed = self._keeping(lambda clip: clip.id in wanted, f"not in {scene_filter.name}")
        if not listed.clips:
            raise InputError(f"{scene_filter}: lists no scene of {', '.join(self.sources)}. Give that split's logs.")
        if absent := len(wanted) - len(listed.clips):
            notices.warning("%s: %d of its scenes are not among the clips of these logs.", scene_filter, absent)
        return listed

    def with_whole_frames(self) -> "ClipList":
        """Leave out clips that name an absent image. Clips of drives with no camera stay.

        A clip of NAVSIM stays if it has the frames of its scene, and loses the older ones.
        """
        exists = cache(lambda frame: frame.exists())
        if scenes := {c for c in self.clips if c.origin == "navsim" and not all(map(exists, c.frames[:-SCENE_FRAMES]))}:
            clips = [replace(c, frames=c.frames[-SCENE_FRAMES:]) if c in scenes else c for c in self.clips]
            return replace(self, clips=clips).with_whole_frames()
        missing = next((frame for clip in self.clips for frame in clip.frames if not exists(frame)), None)
        if missing is None:
            return self
        whole = self._keeping(lambda clip: all(map(exists, clip.frames)), "missing image")
        return replace(whole, first_missing_image=str(missing), _with_missing_images=self)

    def without_frames(self) -> "ClipList":
        """Past motion alone. Clips that were left out for an absent image come back."""
        if self._with_missing_images is not None:
            return self._with_missing_images.without_frames()
        return replace(self, clips=list(map(_without_frames, self.clips)))

    def require_clips(self) -> "ClipList":
        """Refuse a list with no clips, and point out a missing image."""
        missing = self.first_missing_image
        if not self.clips and missing:
            remedy = f"The first missing image is {missing}. Supply the images, or use {setting('no_frames', True)}."
            raise self._nothing_usable("clip", remedy)
        if not self.clips:
            remedy = "A clip needs 3 s of past, and 3 s of future to be scored, stored or trained on."
            raise self._nothing_usable("clip", remedy)
        if missing:
            notices.warning(
                "Skipping %d clips with a missing image, such as %s", self.skipped["missing image"], missing
            )
        return self


ClipSources = Sources | Clip | Sequence[Clip]
"""Sources by name, or clips that were read before."""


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


def read_clips(sources: ClipSources, cut: Cut | None = None, options: ReaderOptions | None = None) -> ClipList:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`. No image is looked for."""
    cut, options = cut or Cut(), options or ReaderOptions()
    given = samples_given(sources, Clip, (cut, options) != (Cut(), ReaderOptions()))
    if isinstance(sources, ClipList):
        return sources
    if given is not None:
        return ClipList((), given, tuple({clip.origin: None for clip in given}), len({clip.drive for clip in given}))
    names = source_names(sources)
    skipped: Counter[str] = Counter()
    found = read_recordings(names, options, skipped, _simulate, read_stored_clips)
    clips: dict[str, Clip] = {}
    recordings = 0
    for _, path, recording in track(found, "Cutting", "recording"):
        if isinstance(recording, Drive):
            recordings += 1
            new = cut_clips(recording, cut, skipped)
        elif cut.stride != STEP_S:
            raise InputError(
                f"{path}: is cut into clips already, so {setting('stride')} cannot apply. Use the recording itself."
            )
        else:
            recordings += len({clip.drive for clip in recording})
            new = _part_of_ready_clips(recording, cut)
        for clip in new:
            if (earlier := clips.setdefault(clip.id, clip)) is not clip:
                if abs(earlier.history - clip.history).max() > 1e-6:
                    raise InputError(f"{path}: another source has a different clip called {clip.id}. Rename a drive.")
                skipped["same clip twice"] += 1
    formats = tuple(dict.fromkeys(name for name, _, _ in found))
    read = ClipList(names, list(clips.values()), formats, recordings, skipped, drives=drives_among(found))
    read = replace(read, conventions=conventions_of(found, options))
    return read.with_tokens(options.tokens) if options.tokens else read
