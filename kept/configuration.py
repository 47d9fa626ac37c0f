"""The planner's settings, as saved in config.json."""

from dataclasses import field
from typing import Any, ClassVar

from transformers import AutoConfig, PreTrainedConfig
from transformers.configuration_utils import SubConfigSpec

from data_builders.hub.pretrained import DrivingConfig, Stub
from kept.trajectories.feasibility import Limits
from kept.trajectories.kinematics import SCENE_SIZE

FORMAT_VERSION = 4
STUB = Stub("kept", "Kept", "trajectory-planning", "TrajectoryPlanningPipeline")


class KeptConfig(DrivingConfig):
    model_type = "kept"
    sub_configs_defaults: ClassVar = {"vlm_config": SubConfigSpec(AutoConfig, model_type="qwen2_vl")}

    vlm_config: Any = None
    format_version: int = FORMAT_VERSION
    base_model: str | None = None
    """The Qwen checkpoint that supplies the weights. None if they are in the model's own folder."""
    base_revision: str | None = None
    adapters: list[str] = field(default_factory=list)
    """Folders under `adapters/` that are merged, in this order, when the model is loaded."""
    plans_with_head: bool = False
    """Whether the numeric head has been trained on trajectories. Until then the model plans in text."""
    numeric_size: int = 256
    num_categories: int = 13
    max_pixels: int = 262_144
    image_size: list[int] | None = None
    """A fixed (height, width) for all frames. None keeps each frame's shape, within `max_pixels`."""
    top_k: int = 2
    layout: str = "paper"
    """Or `fast`, in which the frames before the present are pooled to four tokens each."""
    # The next five default to what a model of format version 1 is.
    key_kind: str = "encoder"
    """What keys a new knowledge base gets: `place`, or `encoder` for the TFSF encoder's (with none, motion alone)."""
    candidates: int = 0
    """How many retrieved clips the memory gate weighs. 0 for a model with no gate."""
    plans_with_gate: bool = False
    """Whether the memory gate has been trained."""
    gate_reads_place: bool = False
    """Whether it has weights for the localizer's evidence, as it does from format version 3 on."""
    unrecognised_share: float = 1.0
    """How much of the gate's change to a plan stands where no place is recognised. A gate that was trained on other
    vehicles cannot tell whether mere like motion is to be trusted."""
    exemplars_in_prompt: bool = True
    scene_size: int = SCENE_SIZE
    """How many numbers enter at a marker. From format version 4 on they hold an exemplar's hint, or the command."""
    reasons: bool = False
    """Whether it has learnt to write its reasoning before a text answer."""
    history_seconds: float = 3.0
    """How much of the past it is shown, from 0.5 to 3."""
    horizon_seconds: float = 3.0
    """How far the pipeline's plans reach. Beyond 3 s they go on at their last speed and rate of turn."""
    max_acceleration: float = Limits.acceleration
    max_curvature: float = Limits.curvature
    adaptive_limits: bool = True
    """Whether the two limits widen for a vehicle that has been seen to exceed them."""

    def get_text_config(self, *args: Any, **kwargs: Any) -> PreTrainedConfig:
        return self.vlm_config.get_text_config(*args, **kwargs)


AutoConfig.register(KeptConfig.model_type, KeptConfig, exist_ok=True)
