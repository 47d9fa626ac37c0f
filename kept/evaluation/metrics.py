"""The two protocols that reduce a figure for each of six steps to 1, 2 and 3 s, and intervals around them."""

from collections.abc import Sequence

import numpy as np

from data_builders.drives.clip import STEP_S, Clip
from data_builders.geometry import FloatArray

Protocols = dict[str, dict[str, float]]
MANOEUVRES = ("straight", "turning", "stopping")
_RESAMPLES = 2000


def _reduce(steps: FloatArray) -> dict[str, FloatArray]:
    """(..., 6) -> (..., 3) under each protocol."""
    return {"noavg": steps[..., 1::2], "temavg": (steps.cumsum(axis=-1) / np.arange(1, 7))[..., 1::2]}


def by_protocol(steps: FloatArray) -> Protocols:
    """NoAvg at k s is step 2k; TemAvg is the mean of steps 1 to 2k; `avg` is the mean over 1, 2 and 3 s."""
    return {
        protocol: dict(zip(("1s", "2s", "3s", "avg"), [*values.tolist(), float(values.mean())], strict=True))
        for protocol, values in _reduce(steps).items()
    }


def bootstrap_interval(errors: FloatArray, drives: Sequence[str]) -> dict[str, list[float]] | None:
    """The 95% interval of each protocol's `avg` of `errors` (clips, 6). None for a single drive.

    Whole drives are resampled, because neighbouring clips are nearly the same sample.
    """
    names, member = np.unique(drives, return_inverse=True)
    if len(names) < 2:
        return None
    sums = np.zeros((len(names), errors.shape[1]))
    np.add.at(sums, member, errors)
    counts, rng = np.bincount(member), np.random.default_rng(0)
    draws = (rng.integers(len(names), size=len(names)) for _ in range(_RESAMPLES))
    means = np.array([sums[drawn].sum(axis=0) / counts[drawn].sum() for drawn in draws])
    return {name: np.percentile(v.mean(axis=1), [2.5, 97.5]).tolist() for name, v in _reduce(means).items()}


def manoeuvre(clip: Clip) -> str:
    """`stopping` if the recorded path ends below 1 m/s, `turning` if it ends over 2 m to one side, else `straight`."""
    assert clip.future is not None
    if np.linalg.norm(clip.future[-1, :2] - clip.future[-2, :2]) / STEP_S < 1.0:
        return "stopping"
    return "turning" if abs(clip.future[-1, 1]) > 2.0 else "straight"
