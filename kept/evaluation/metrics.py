"""The two protocols that reduce a figure for each of six steps to 1, 2 and 3 s, and intervals around them."""

from collections.abc import Sequence

import numpy as np

from data_builders.drives.clip import STEP_S, Clip
from data_builders.drives.manoeuvres import command_of
from data_builders.geometry import FloatArray

Protocols = dict[str, dict[str, float]]
MANOEUVRES = ("straight", "turning", "stopping")
_RESAMPLES = 2000
_CRAWL, _CRAWL_MPS = 0.4, (0.05, 1.0)  # of the clip's top speed, so that a model car is not always stopping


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
    """`stopping` if the recorded path ends at a crawl, `turning` if it ends well to one side, and else `straight`."""
    assert clip.future is not None
    path = np.concatenate([clip.history[:, :2], clip.future[:, :2]])
    speeds = np.linalg.norm(np.diff(path, axis=0), axis=1) / STEP_S
    if speeds[-1] < np.clip(_CRAWL * speeds.max(), *_CRAWL_MPS):
        return "stopping"
    return "straight" if command_of(clip.future) == "straight" else "turning"
