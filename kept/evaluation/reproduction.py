"""Reading and checking a download of nuScenes for the paper's experiment."""

from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.formats import find_recordings
from data_builders.drives.readers.nuscenes_splits import in_split
from data_builders.errors import InputError
from data_builders.progress import notices
from data_builders.reading.clips import NO_FUTURE, ClipList, read_clips

_SCENES = {"train": 700, "val": 150, "mini_train": 8, "mini_val": 2}


def _with_what_exists(clips: ClipList, root: Path, may_lack_images: bool) -> ClipList:
    exists = cache(lambda frame: frame.exists())
    named = dict.fromkeys(f for clip in clips for f in (*clip.frames, *(view.frame for view in clip.views.values())))
    missing = [frame for frame in named if not exists(frame)]
    if not missing:
        return clips
    counted = f"{root}: lacks {len(missing):,} of {len(named):,} key frames' images, such as {missing[0]}."
    if not may_lack_images:
        raise InputError(f"{counted} Unpack every archive of the release, or give {setting('missing_images', True)}.")
    notices.warning("%s Clips that lack one are planned from motion alone.", counted)

    def whole(clip: Clip) -> Clip:
        views = {name: view for name, view in clip.views.items() if exists(view.frame)}
        return replace(clip, frames=clip.frames if all(map(exists, clip.frames)) else (), views=views)

    return replace(clips, clips=list(map(whole, clips)))


def read_splits(root: Path, may_lack_images: bool) -> tuple[ClipList, ClipList]:
    """The clips to train on and those to score, of the trainval release or else of the mini one."""
    tables = [path for name, path in find_recordings(root) if name == "nuscenes"] if root.is_dir() else []
    tables = [path for path in tables if path.name != "v1.0-test"]
    if len(tables) != 1:
        raise InputError(f"{root}: must hold v1.0-trainval or v1.0-mini, beside samples. Unpack nuScenes there.")
    clips, parts = _with_what_exists(read_clips(tables), root, may_lack_images), []
    if any(clip.boxes is None for clip in clips):
        raise InputError(f"{tables[0]}: has no annotations. Unpack sample_annotation.json of the same release.")
    for split in ("mini_train", "mini_val") if "mini" in tables[0].name else ("train", "val"):
        scenes = {drive.name for drive in clips.drives if in_split(drive.name, split)}
        if len(scenes) != _SCENES[split]:
            notices.warning("%s: has %d scenes of %s, which has %d.", tables[0], len(scenes), split, _SCENES[split])
        if not scenes:
            raise InputError(f"{tables[0]}: has no scene of the split {split}. Unpack one whole release there.")
        members = [clip for clip in clips if clip.drive in scenes]
        parts.append(replace(clips, clips=members, skipped=Counter({NO_FUTURE: 0})).with_future().require_clips())
    return parts[0], parts[1]
