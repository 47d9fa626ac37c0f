"""The controller's settings, as saved in config.json. The defaults are the paper's."""

from dataclasses import field
from typing import Any

import numpy as np
from transformers import AutoConfig

from data_builders.geometry import FloatArray
from data_builders.models.pretrained import DrivingConfig, Stub

FORMAT_VERSION = 1
STUB = Stub("memdccp", "MemDCCP", "driving-control", "DrivingControlPipeline")


class MemDCCPConfig(DrivingConfig):
    model_type = "memdccp"

    format_version: int = FORMAT_VERSION
    network: str = "memdccp"
    """Or "pilotnet", the baseline that sees one frame."""
    image_height: int = 100
    image_width: int = 50
    lower_half: bool = False
    grid: list[int] = field(default_factory=lambda: [13, 64, 7])
    """The rows, columns and channels that the convolutions' output is reshaped to."""
    gate: str = "hard_sigmoid_keras2"
    """The ConvLSTMs' recurrent activation: that, hard_sigmoid_keras3 or sigmoid."""
    v_range: list[float] = field(default_factory=lambda: [6.5, 24.0])
    w_range: list[float] = field(default_factory=lambda: [-7.1, 7.1])
    retrieval: dict[str, Any] = field(default_factory=dict)
    """Fields of `Blending` that differ from the paper's."""
    training_circuits: list[str] = field(default_factory=list)

    def normalised(self, controls: Any) -> FloatArray:
        """(..., 2) v and w on the network's scale, where the ranges run from 0 to 1."""
        low, high = np.transpose([self.v_range, self.w_range])
        return (np.asarray(controls) - low) / (high - low)

    def physical(self, normalised: FloatArray) -> FloatArray:
        """The inverse of `normalised`."""
        low, high = np.array([self.v_range, self.w_range]).T
        return low + normalised * (high - low)


AutoConfig.register(MemDCCPConfig.model_type, MemDCCPConfig, exist_ok=True)
