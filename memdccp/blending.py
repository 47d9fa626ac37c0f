"""How remembered commands correct the network's. All controls here are normalised."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat, ValidationError

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.training.recipes import Settings, Share

SHARP = 0.211
"""A turn is sharp where w is further than this from the middle of its range."""
_TURNING = 0.04
PAPER_ONLY = ("reach", "residual", "by_situation", "same_circuit")
_FOR_PLACE_KEYS = {"k": 15, "alpha": 1.0}


class Blending(Settings):
    """The defaults are the paper's."""

    key: Literal["prediction", "features", "place"] = "prediction"
    k: int = Field(5, ge=0, le=10_000)
    alpha: Share = 0.3
    reach: PositiveFloat | None = None
    """The key distance at which a neighbour's weight has fallen to 1/e. None weighs all alike."""
    residual: bool = False
    """Carry over how wrong the network was on a neighbour, in place of the neighbour's command."""
    by_situation: bool = False
    """Search only the index of the same kind of situation."""
    same_circuit: bool = False
    """Search only this circuit's entries, since one new lap is lost among many old ones.

    On a circuit that is not remembered nothing is corrected: settings that suit a known place harm a new one.
    """

    @classmethod
    def of(cls, stored: dict[str, Any], **given: Any) -> "Blending":
        """A model's stored settings, with those `given` that are not None on top."""
        given = {name: value for name, value in given.items() if value is not None}
        if given.get("key", stored.get("key")) == "place":  # what suited another key does not carry over
            stored = _FOR_PLACE_KEYS | (stored if stored.get("key") == "place" else {})
            for name in PAPER_ONLY:
                if given.get(name):
                    raise InputError(f"The retrieval setting {name} does not apply to the key `place`. Leave it out.")
        try:
            return cls(**stored | given)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"The retrieval setting {fault['loc'][0]} is wrong: {fault['msg']}.") from None


def situations(prediction: FloatArray) -> IntArray:
    """0 to 4 for a sharp right, right, straight, left and sharp left, as the network sees it."""
    return np.digitize(prediction[:, 1] - 0.5, [-SHARP, -_TURNING, _TURNING, SHARP])


def shares(distances: FloatArray, found: np.ndarray, blending: Blending) -> FloatArray:
    """Each neighbour's share in the result (windows, k). The rest is the network's."""
    near = found * (np.exp(-((distances / blending.reach) ** 2)) if blending.reach else 1.0)
    # Scaled by the nearest one's weight, so that neighbours which are all far count for little together.
    nearest = near.max(axis=1, keepdims=True, initial=0.0)
    return blending.alpha * nearest * near / near.sum(axis=1, keepdims=True).clip(1e-30)


def blend(base: FloatArray, theirs: FloatArray, targets: FloatArray, share: FloatArray, residual: bool) -> FloatArray:
    """`theirs` and `targets` are (windows, k, 2): the network's prediction for each neighbour, and its command."""
    return base + (share[..., None] * (targets - (theirs if residual else base[:, None]))).sum(axis=1)
