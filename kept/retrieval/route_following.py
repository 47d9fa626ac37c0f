"""Localizing for a vehicle that is being driven: its follower has tracked the route at every frame."""

from dataclasses import dataclass

import numpy as np

from data_builders.control.follower import Branch, RouteFollower
from data_builders.drives.clip import HORIZON_S, Clip
from data_builders.files.frames import decode
from data_builders.places.shift import edge_spectrum
from kept.retrieval.branches import branches_of
from kept.retrieval.draft import CANDIDATES
from kept.retrieval.localization import Localization
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import Rows


@dataclass(frozen=True)
class FollowerLocalizer:
    """Gives the follower's belief, and its filtered heading. The place is known until the follower is lost."""

    follower: RouteFollower

    def __call__(self, rows: Rows, clip: Clip) -> Localization | None:
        follower = self.follower
        if follower.fix is None:
            return None
        belief = follower.belief_on_the_way()

        def offset(hypothesis: int) -> tuple[float, float | None]:
            position = belief.positions[hypothesis]
            return follower.seen_from(round(position), position)

        return Localization(follower.fix, belief, 0.0 if follower.is_lost else 1.0, offset)


def commanded_branch(retriever: Retriever, clip: Clip) -> Branch | None:
    """Return the way that the clip's command asks for, if it has one and is at a fork.

    The place is searched for afresh, since a follower soon forgets all drives but the one most like today.
    """
    rows = retriever.rows
    if clip.command is None or rows.places is None:
        return None
    (retrieved,) = retriever.retrieve([clip], CANDIDATES)
    if len(branches := branches_of(retrieved, clip.history)) < 2:
        return None
    wanted, (_, numbers) = branches_of(retrieved, clip.history, clip.command)[0].retrieved[0], rows.keyframes
    keyframe = int(numbers[rows.row_of[wanted.clip.id]])
    if not (rows.by_position or rows.places.is_same_picture(keyframe, edge_spectrum(decode(clip.frames[-1])))):
        return None
    others = [branch.retrieved[0].clip for branch in branches if branch.retrieved[0].clip.drive != wanted.clip.drive]
    if not others:  # a look-alike stretch of the same drive is no reason to leave the place that is being followed
        return None
    along_them = [rows.moments.overlapping(each.drive, each.time + HORIZON_S, 2 * HORIZON_S) for each in others]
    return Branch(keyframe, wanted.ahead, numbers[np.concatenate(along_them)])
