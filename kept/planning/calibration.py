"""Calibrating a model on a memory: its entries are planned from the other drives and stretches, and then scored.

That gives the trust in the model, and the radii. Known places are calibrated apart from the rest: a route that was
driven once is unknown to its own entries, and their errors say nothing of a later pass.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from data_builders.drives.clip import Clip, constant_velocity
from data_builders.geometry import FloatArray
from data_builders.runtime.weights import sampled_values
from kept.modeling import KeptModel
from kept.planning.trust import Trust, trust_against_drafts, trust_in_camera
from kept.planning.uncertainty import FEWEST, UNCALIBRATED, Radii, fit_radii
from kept.retrieval.draft import Draft, draft_of
from kept.retrieval.exemplars import Retrieved
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import Rows
from kept.retrieval.stored_rows import StoredRows
from prompts.templates import Templates

_LEFT_OUT = 120

Trial = Callable[[Sequence[Clip], Sequence[Retrieved]], list[FloatArray]]
"""Gives the model's answers (6, 3) for clips with those exemplars."""


@dataclass(frozen=True)
class Calibration:
    trust: Trust = Trust()  # noqa: RUF009
    known: Radii = UNCALIBRATED
    elsewhere: Radii = UNCALIBRATED
    trust_when_lost: Trust = Trust()  # noqa: RUF009
    """For this memory's own vehicle at a place that is not known, where the draft comes from clips of like motion."""

    def radii_for(self, draft: Draft) -> Radii:
        return self.known if draft.certainty == 1 else self.elsewhere


def _futures(clips: Sequence[Clip]) -> list[FloatArray]:
    return [clip.future for clip in clips if clip.future is not None]


def _trust_in_camera(clips: Sequence[Clip], trial: Trial) -> Trust:
    if not (clips := [clip for clip in clips if clip.frames]):
        return Trust()
    no_memory = [Retrieved()] * len(clips)
    blind = trial([replace(clip, frames=()) for clip in clips], no_memory)
    steady = [constant_velocity(clip.history) for clip in clips]
    return trust_in_camera(trial(clips, no_memory), [blind, steady], _futures(clips))


def _trust_when_lost(clips: Sequence[Clip], retrieved: Sequence[Retrieved], trial: Trial) -> Trust:
    by_motion = [Retrieved(exemplar for exemplar in found if not exemplar.is_by_place) for found in retrieved]
    drafts = [draft_of(clip.history, found).trajectory for clip, found in zip(clips, by_motion, strict=True)]
    return trust_against_drafts(drafts, trial(clips, by_motion), _futures(clips))


def calibrate(retriever: Retriever, count: int, sees: bool, trial: Trial | None, fits_trust: bool) -> Calibration:
    """Calibrate plans from `count` exemplars. With `sees`, the clips keep their frames.

    With no `trial`, the drafts stand in for the model's answers, and the model is trusted.
    """
    size = len(retriever.rows)
    rows = np.unique(np.linspace(0, size - 1, min(_LEFT_OUT, size)).astype(int)).tolist()
    clips = [clip if sees else replace(clip, frames=()) for clip in map(retriever.rows.clip, rows)]
    retrieved = [retriever.retrieve_left_out(row, count, sees) for row in rows]
    drafts = [draft_of(clip.history, found) for clip, found in zip(clips, retrieved, strict=True)]
    answers = [draft.trajectory for draft in drafts] if trial is None else trial(clips, retrieved)
    known = [row for row, found in enumerate(retrieved) if found.is_known]
    elsewhere = [row for row, found in enumerate(retrieved) if found and not found.is_known]

    # What a model gains without reading the camera is a habit of this memory's day, and does not hold on another.
    trust = _trust_in_camera(clips, trial) if trial is not None and fits_trust else Trust()
    when_lost = Trust()
    if trial is not None and trust != Trust() and len(clips) >= FEWEST:
        when_lost = _trust_when_lost(clips, retrieved, trial)
    elif trial is not None and fits_trust and trust == Trust() and len(known) >= FEWEST:
        starts, driven = [drafts[row].trajectory for row in known], _futures([clips[row] for row in known])
        trust = trust_against_drafts(starts, [answers[row] for row in known], driven)

    def radii(rows: list[int]) -> Radii:
        plans = [trust.at(drafts[row].certainty).blend(drafts[row].trajectory, answers[row]) for row in rows]
        return fit_radii([clips[row] for row in rows], [drafts[row] for row in rows], plans)

    return Calibration(trust, radii(known), radii(elsewhere), when_lost)


def calibration_name(model: KeptModel, templates: Templates, rows: Rows, settings: Any) -> bytes | None:
    """Return a digest of all that a calibration depends on, or None for rows that are not stored."""
    if not isinstance(rows, StoredRows):
        return None
    described = repr((rows.base.manifest.model_dump_json(), settings, templates.texts, model.config))
    return hashlib.sha256(sampled_values(model.parameters()) + described.encode()).digest()


@cached(LRUCache(64), key=lambda name, _: name, lock=Lock())
def once(name: bytes, make: Callable[[], Calibration]) -> Calibration:
    """A model and a knowledge base that are opened again need no second calibration."""
    return make()
