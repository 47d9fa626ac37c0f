"""The controller's settings, as saved in config.json. The defaults are the paper's."""

from dataclasses import field
from typing import Any

from transformers import AutoConfig

from data_builders.hub.pretrained import DrivingConfig, Stub
from memdccp.controls import ControlRanges

FORMAT_VERSION = 1
STUB = Stub("memdccp", "MemDCCP", "driving-control", "DrivingControlPipeline")


class MemDCCPConfig(DrivingConfig, ControlRanges):
    """This config describes a memDCCP network: its frames, its ranges of commands, and how it retrieves."""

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


AutoConfig.register(MemDCCPConfig.model_type, MemDCCPConfig, exist_ok=True)
