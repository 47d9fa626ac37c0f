"""The TFSF encoder's settings. The defaults are the paper's."""

from typing import Any, ClassVar

from transformers import AutoConfig
from transformers.configuration_utils import SubConfigSpec

from data_builders.hub.pretrained import DrivingConfig

FORMAT_VERSION = 1
BRANCHES = ("both", "frequency", "spatial")


class TFSFConfig(DrivingConfig):
    """This config describes the paper's TFSF encoder: its backbone, its sizes, and the share of motion in a key."""

    model_type = "kept_tfsf"
    sub_configs_defaults: ClassVar = {
        "backbone_config": SubConfigSpec(AutoConfig, model_type="swin", init_kwargs={"out_indices": [1, 2, 3, 4]})
    }

    backbone_config: Any = None
    format_version: int = FORMAT_VERSION
    image_height: int = 224
    image_width: int = 224
    patch_size: int = 16
    hidden_size: int = 64
    num_hidden_layers: int = 4
    num_attention_heads: int = 8
    embedding_size: int = 128
    branches: str = "both"
    motion_weight: float = 0.0
    """The share of a key's similarity that comes from the ego's past motion, and not from the frames."""
    shifts_small_maps: bool = True
    """Whether a Swin shifts its windows on a map that one window covers, as `SwinBackbone` does.

    Its pretrained weights expect no shift there, so a new encoder has none. Earlier encoders were trained with it.
    """

    def __post_init__(self, **kwargs: Any) -> None:
        super().__post_init__(**kwargs)
        if self.branches not in BRANCHES:
            raise ValueError(f"branches is {self.branches!r}; choose from {', '.join(BRANCHES)}")
        if self.image_height % self.patch_size or self.image_width % self.patch_size:
            raise ValueError("image_height and image_width must be multiples of patch_size")
        if not 0 <= self.motion_weight <= 1:
            raise ValueError("motion_weight must be from 0 to 1")


AutoConfig.register(TFSFConfig.model_type, TFSFConfig, exist_ok=True)
