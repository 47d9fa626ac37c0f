"""What training clips recall. A gate learns when to trust a memory only from memories that sometimes mislead."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray
from data_builders.progress import track
from data_builders.simulator.seeds import is_recovery
from kept.retrieval.exemplars import Exemplar, Recalled
from kept.retrieval.keys import KeyMaker
from kept.retrieval.memory import ClipMemory, Memory
from kept.training.recipe import Practice, Recipe

_BLIND_BY_POSITION = 0.6  # position is what a vehicle with no camera remembers by
_MOST_LIKENESS = 0.2
_MOST_STRANGENESS = 0.1
_POSITION_ERROR_S = 0.15  # at most: the error of a pose, as the distance driven in that time


def recall_from(
    memory: Memory, clips: Sequence[Clip], keys: FloatArray, count: int, blind: float, rng: np.random.Generator
) -> Sequence[list[Exemplar]]:
    """The exemplars of `clips`, whose keys are `keys`. The share `blind` of them search without their frames."""
    clips, keys = list(clips), keys.copy()
    if rows := np.flatnonzero(rng.random(len(clips)) < blind).tolist():
        for row in rows:
            clips[row] = replace(clips[row], frames=())
        keys[rows] = memory.keys.keys([clips[row] for row in rows])
    # Training keeps these and sends them to its workers, so they must not hold on to their memory.
    recalled = memory.recall(clips, count, keys=keys)
    return [Recalled((replace(each, onward=None) for each in found), found.place) for found in recalled]


def _by_drive(clips: Sequence[Clip]) -> dict[str, list[Clip]]:
    drives = defaultdict(list)
    for clip in clips:
        drives[clip.drive].append(clip)
    return drives


def _route_of(drive: str) -> str:
    return drive.rpartition("/")[0] or drive


def _pace(clips: Sequence[Clip]) -> float:
    return float(np.percentile([clip.history[-1, 2] for clip in clips], 80)) + 0.01


class _Drives:
    """The drives that practice memories are drawn from."""

    def __init__(self, clips: Sequence[Clip], practice: Practice) -> None:
        drives = _by_drive([clip for clip in clips if not is_recovery(clip.drive)])
        self.practice, self.clips, self.names = practice, list(drives.values()), np.array(list(drives))
        self.routes = np.array([_route_of(name) for name in drives])
        self.log_paces = np.log([_pace(members) for members in self.clips])

    def _other_passes(self, drive: str, rng: np.random.Generator) -> list[Clip]:
        passes = rng.permutation(np.flatnonzero((self.routes == _route_of(drive)) & (self.names != drive)))
        chosen = [self.clips[row] for row in passes[: rng.integers(max(1, len(passes))) + 1]]
        if rng.random() < self.practice.partial:
            # The rest of the route is then new, but looks like what is remembered.
            cut = rng.uniform(0.3, 0.7)
            start, end = (0.0, cut) if rng.random() < 0.5 else (cut, 1.0)
            chosen = [clips[round(start * len(clips)) : round(end * len(clips))] for clips in chosen]
        return [clip for clips in chosen for clip in clips]

    def _other_routes(self, drive: str, pace: float, rng: np.random.Generator) -> list[Clip]:
        count = int(np.exp(rng.uniform(0, np.log(self.practice.other_drives + 1))))
        # Mostly vehicles of about the same pace, since the others are told apart too easily.
        chance = rng.random(len(self.clips)) * (0.15 if rng.random() < 0.7 else 100.0)
        order = np.argsort(abs(self.log_paces - np.log(pace)) + chance)
        return [clip for row in order[self.routes[order] != _route_of(drive)][:count] for clip in self.clips[row]]

    def memory_for(self, clips: Sequence[Clip], rng: np.random.Generator) -> list[Clip]:
        drive = clips[0].drive
        entries = self._other_passes(drive, rng) if rng.random() < self.practice.same_route else []
        if not entries or rng.random() < 0.5:
            entries += self._other_routes(drive, _pace(clips), rng)
        return entries


def _through_another_camera(exemplar: Exemplar, likeness: float, strangeness: float) -> Exemplar:
    """As with a camera to which places look more alike or less, so that the gate learns no one threshold."""
    if exemplar.recognition is None:
        return exemplar
    recognition = exemplar.recognition * (1 + likeness)
    return replace(exemplar, recognition=recognition, familiarity=exemplar.familiarity + strangeness)


def recall_from_practice(
    clips: Sequence[Clip],
    remembered: Sequence[Clip],
    keys_of: Callable[[Sequence[Clip]], FloatArray],
    maker: KeyMaker,
    count: int,
    recipe: Recipe,
) -> list[list[Exemplar]]:
    """The exemplars of `clips`, each drive's from a memory of its own that is drawn from `remembered`."""
    practice, rng = recipe.memory.practice, np.random.default_rng(recipe.seed)
    assert practice is not None
    keys_of([*remembered, *clips])  # all at once, so that the work is shared among processes
    drives, found = _Drives(remembered, practice), {}
    for members in track(list(_by_drive(clips).values()), "Recalling", "drive"):
        entries, by_position = drives.memory_for(members, rng), rng.random() < practice.by_position
        if not entries:
            continue
        by_position &= all(np.isfinite(clip.pose).all() for clip in (*entries, *members))
        asking, blind = members, recipe.c.without_frames
        if by_position:
            error = rng.normal(0, 1, 3) * [*[rng.uniform(0, _POSITION_ERROR_S) * _pace(members)] * 2, 0.01]
            asking, blind = [replace(clip, pose=clip.pose + error) for clip in members], _BLIND_BY_POSITION
        if is_recovery(members[0].drive):
            blind = 0.0
        memory = ClipMemory(entries, keys_of(entries), maker, by_position)
        recalled = recall_from(memory, asking, keys_of(members), count, blind, rng)
        camera = rng.uniform(-1, 1, 2) * [_MOST_LIKENESS, _MOST_STRANGENESS]
        for clip, exemplars in zip(members, recalled, strict=True):
            found[clip.id] = [_through_another_camera(exemplar, *camera.tolist()) for exemplar in exemplars]
    return [found.get(clip.id, []) for clip in clips]
