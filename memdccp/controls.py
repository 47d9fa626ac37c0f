"""Controls on the network's scale and on the vehicle's, and what the network makes of a window."""

from typing import Any, NamedTuple

import numpy as np

from data_builders.geometry import FloatArray

FEATURES = 50


class NetworkOutputs(NamedTuple):
    """What the network makes of some windows. Either can be a memory's key."""

    prediction: FloatArray
    """(windows, 2), normalised."""
    features: FloatArray


class ControlRanges:
    v_range: list[float]
    w_range: list[float]

    def normalised(self, controls: Any) -> FloatArray:
        """(..., 2) v and w on the network's scale, where the ranges run from 0 to 1."""
        low, high = np.transpose([self.v_range, self.w_range])
        return (np.asarray(controls) - low) / (high - low)

    def physical(self, normalised: FloatArray) -> FloatArray:
        """The inverse of `normalised`."""
        low, high = np.array([self.v_range, self.w_range]).T
        return low + normalised * (high - low)
