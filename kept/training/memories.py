"""What training clips retrieve. A model learns when to trust a memory only from memories that sometimes mislead."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray
from data_builders.progress import track
from data_builders.simulator.seeds import is_recovery
from kept.retrieval.alignment import align
from kept.retrieval.draft import Draft, draft_of, without_draft
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.keys import KeyMaker
from kept.retrieval.localization import StreamLocalizer
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import ClipRows
from kept.training.recipe import Practice, Recipe

_BLIND_BY_POSITION = 0.6  # position is what a vehicle with no camera remembers by
_LIKE_PACE = 0.5  # the share of memories of other routes whose vehicles keep about the query's pace
_MOST_LIKENESS = 0.2
_FRESH_STARTS = 0.12  # the share of clips that are localized from their own frames alone, as a pipeline does
_POSITION_ERROR_S = 0.15  # at most: the error of a pose, as the distance driven in that time


@dataclass(frozen=True)
class RetrievalCounts:
    top_k: int
    """The most worked examples that a step shows."""
    candidates: int
    """How many clips are retrieved for the draft. With 0 there is no draft."""


def _through_another_camera(exemplar: Exemplar, likeness: float) -> Exemplar:
    """Make places look more alike or less, as another camera would, so that the model learns no one threshold."""
    recognition = exemplar.recognition and exemplar.recognition * (1 + likeness)
    # Training keeps these and sends them to its workers, so they must not hold on to their memory.
    return replace(exemplar, recognition=recognition, road_ahead=None)


def drafts_from(
    retriever: Retriever,
    clips: Sequence[Clip],
    keys: FloatArray,
    counts: RetrievalCounts,
    blind: float,
    rng: np.random.Generator,
    likeness: float = 0.0,
) -> list[Draft]:
    """Return the drafts of `clips`, whose keys are `keys`. The share `blind` of them search without their frames."""
    drafts, localizer, drive = [], StreamLocalizer(), None
    for clip, key in zip(clips, keys[:, None], strict=True):
        if rng.random() < _FRESH_STARTS or clip.drive != drive:
            localizer, drive = StreamLocalizer(), clip.drive
        if is_blind := bool(rng.random() < blind):
            clip = replace(clip, frames=())
            key = retriever.rows.keys.keys([clip])
        (found,) = retriever.retrieve([clip], max(counts.top_k, counts.candidates), keys=key, localize=localizer)
        found = found.only(_through_another_camera(exemplar, likeness) for exemplar in found)
        if counts.candidates:
            drafts.append(replace(draft_of(clip.history, found, counts.top_k), is_blind=is_blind))
        else:
            drafts.append(without_draft(clip.history, align(clip.history, found), found.certainty))
    return drafts


def _by_drive(clips: Sequence[Clip]) -> dict[str, list[Clip]]:
    drives = defaultdict(list)
    for clip in clips:
        drives[clip.drive].append(clip)
    return drives


def _route_of(drive: str) -> str:
    return drive.rpartition("/")[0] or drive


def _pace(clips: Sequence[Clip]) -> float:
    return float(np.percentile([abs(clip.history[-1, 2]) for clip in clips], 80)) + 0.01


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
        chance = rng.random(len(self.clips)) * (0.15 if rng.random() < _LIKE_PACE else 100.0)
        order = np.argsort(abs(self.log_paces - np.log(pace)) + chance)
        return [clip for row in order[self.routes[order] != _route_of(drive)][:count] for clip in self.clips[row]]

    def memory_for(self, clips: Sequence[Clip], rng: np.random.Generator, can_localize: bool) -> list[Clip]:
        """A vehicle that cannot localize cannot tell its own drives from a stranger's, so it is given strangers'."""
        drive = clips[0].drive
        entries = self._other_passes(drive, rng) if can_localize and rng.random() < self.practice.same_route else []
        if not entries or rng.random() < 0.5:
            entries += self._other_routes(drive, _pace(clips), rng)
        return entries


def drafts_from_practice(
    clips: Sequence[Clip],
    remembered: Sequence[Clip],
    keys_of: Callable[[Sequence[Clip]], FloatArray],
    maker: KeyMaker,
    counts: RetrievalCounts,
    recipe: Recipe,
    practice: Practice,
) -> list[Draft]:
    """Return the drafts of `clips`, each drive's from a memory of its own that is drawn from `remembered`."""
    rng = np.random.default_rng(recipe.seed)
    keys_of([*remembered, *clips])  # all at once, so that the work is shared among processes
    drives = _Drives(remembered, practice)
    found: dict[str, Draft] = {}
    for members in track(list(_by_drive(clips).values()), "Retrieving", "drive"):
        has_camera = is_recovery(members[0].drive) or rng.random() >= recipe.c.without_frames
        entries = drives.memory_for(members, rng, has_camera)
        by_position = has_camera and rng.random() < practice.by_position
        by_position &= all(np.isfinite(clip.pose).all() for clip in (*entries, *members))
        asking, blind = members, 0.0 if has_camera else 1.0
        if by_position:
            error = rng.normal(0, 1, 3) * [*[rng.uniform(0, _POSITION_ERROR_S) * _pace(members)] * 2, 0.01]
            asking, blind = [replace(clip, pose=clip.pose + error) for clip in members], _BLIND_BY_POSITION
        if is_recovery(members[0].drive):
            blind = 0.0
        retriever = Retriever(ClipRows(entries, keys_of(entries), maker, by_position))
        likeness = rng.uniform(-1, 1) * _MOST_LIKENESS
        drafts = drafts_from(retriever, asking, keys_of(members), counts, blind, rng, likeness)
        found.update(zip((clip.id for clip in members), drafts, strict=True))
    return [found[clip.id] for clip in clips]
