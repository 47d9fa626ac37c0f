"""The paper's four-way split: clips for the encoder, the stages, the knowledge base and validation."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from data_builders.drives.clip import Clip, spans_overlap
from data_builders.errors import InputError
from data_builders.training.runs import shuffled
from kept.training.recipe import Split

_ENOUGH_DRIVES = 10


def split_clips(clips: Sequence[Clip], split: Split, seed: int) -> dict[str, list[Clip]]:
    """Each part takes its span of the drives, in a seeded order. Fewer than ten drives are each split by time.

    Whatever the spans, no clip in another part shares a moment with a validation clip.
    """
    drives = defaultdict(list)
    for clip in clips:
        drives[clip.drive].append(clip)
    order = shuffled(drives, seed)
    parts: dict[str, list[Clip]] = {name: [] for name, _ in split}
    for rank, drive in enumerate(order):
        members = sorted(drives[drive], key=lambda clip: clip.time)
        times = np.array([clip.time for clip in members])
        if len(order) >= _ENOUGH_DRIVES:
            places = np.full(len(members), (rank + 0.5) / len(order))
        else:
            places = (np.arange(len(members)) + 0.5) / len(members)
        inside = {name: (start <= places) & (places < end) for name, (start, end) in split}
        held_out = times[inside["validation"]]
        clear = np.array([not spans_overlap(held_out, time).any() for time in times])
        for name, chosen in inside.items():
            parts[name] += [members[row] for row in np.flatnonzero(chosen if name == "validation" else chosen & clear)]
    return parts


def spread_rows(count: int, most: int | None) -> list[int]:
    """Return at most `most` of `count` rows, evenly spaced, so that every drive keeps its share."""
    return list(range(count)) if most is None or count <= most else (np.arange(most) * count // most).tolist()


def require_part(parts: dict[str, list[Clip]], name: str, at_least: int = 1) -> list[Clip]:
    if len(parts[name]) < at_least:
        raise InputError(
            f"The split leaves {len(parts[name])} clips for `{name}`, which needs {at_least}. "
            f"Give more data, or widen split.{name} in the recipe."
        )
    return parts[name]
