"""Finding remembered places by words, with an image-text model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from transformers import AutoModel, AutoProcessor

from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray, unit_rows
from data_builders.hub.folders import fingerprint_weights
from data_builders.hub.helper_models import load_helper
from data_builders.knowledge.frame_vectors import stored_vectors
from data_builders.knowledge.store import Store
from data_builders.runtime.sharding import choose_device

Moment = tuple[str, float, Frame]
"""A drive, a time on its clock, and the frame of that time."""

_ANYWHERE = "a photo of a place", "a photo of a street", "a photo of a room", "a photo of a corridor", "a blurry photo"
_LENIENCE = 1.5
"""Words fit a frame well if their log odds come this near to what the best of those gives a usual frame."""
_SPACING_S = 0.45  # one frame is embedded for about each half second of a drive
_SAME_PLACE_S = 3.0


class ImageTextModel:
    """`name` is the folder or Hub id of a model such as SigLIP or CLIP."""

    def __init__(self, name: str, device: Any = None) -> None:
        self.name, wanted = name, "an image-text model, such as SigLIP or CLIP"
        self._model, self._processor = load_helper(name, AutoModel, AutoProcessor, wanted)
        if not all(hasattr(self._model, part) for part in ("get_image_features", "get_text_features", "logit_scale")):
            raise InputError(f"{name}: this {self._model.config.model_type} model is not {wanted}.")
        self.fingerprint = fingerprint_weights(self._model.vision_model.parameters(), ("words",))
        self._model.to(choose_device(device))

    @torch.no_grad()
    def images(self, frames: Sequence[Frame]) -> FloatArray:
        """Return a unit vector for each frame."""
        inputs = self._processor(images=[decode(frame) for frame in frames], return_tensors="pt")
        return unit_rows(self._model.get_image_features(**inputs.to(self._model.device)).pooler_output.cpu().numpy())

    @torch.no_grad()
    def logits(self, images: FloatArray, texts: Sequence[str]) -> FloatArray:
        """Return (images, texts): how well each text fits each embedded image, in the model's own log odds."""
        length = self._model.config.text_config.max_position_embeddings  # SigLIP was trained with all of them filled
        options = {"padding": "max_length", "max_length": length, "truncation": True, "return_tensors": "pt"}
        inputs = self._processor.tokenizer([text.lower() for text in texts], **options).to(self._model.device)
        embedded = unit_rows(self._model.get_text_features(**inputs).pooler_output.cpu().numpy())
        return float(self._model.logit_scale.exp()) * images @ embedded.T


def _spaced(moments: Sequence[Moment]) -> list[Moment]:
    kept: list[Moment] = []
    for drive, time, frame in sorted(moments, key=lambda moment: moment[:2]):
        if not kept or drive != kept[-1][0] or time >= kept[-1][1] + _SPACING_S:
            kept.append((drive, time, frame))
    return kept


def fit_of(model: ImageTextModel, images: FloatArray, words: str) -> FloatArray:
    """Return from 0 to 1 how well `words` fit each embedded image. From 0.5 on, that is well."""
    logits = model.logits(images, [words, *_ANYWHERE]).astype(float)
    return expit(logits[:, 0] - np.median(logits[:, 1:].max(axis=1)) + _LENIENCE)


def best_moments(
    model: ImageTextModel, store: Store, moments: Sequence[Moment], words: str, count: int
) -> list[tuple[Moment, float]]:
    """Return the moments of `store` that `words` fit best, some seconds apart, and each one's score from 0 to 1."""
    moments = _spaced(moments)
    images = stored_vectors(store, model.fingerprint, [frame for _, _, frame in moments], model.images)
    scores = fit_of(model, images, words)
    found: list[tuple[Moment, float]] = []
    for row in np.argsort(-scores, kind="stable").tolist():
        drive, time, _ = moments[row]
        is_apart = all(other != drive or abs(then - time) >= _SAME_PLACE_S for (other, then, _), _ in found)
        if is_apart and len(found) < count:
            found.append((moments[row], float(scores[row])))
    return found
