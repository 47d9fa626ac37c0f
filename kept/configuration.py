"""The planner's settings, as saved in config.json."""

from dataclasses import field
from typing import Any, ClassVar

from transformers import AutoConfig, PreTrainedConfig
from transformers.configuration_utils import SubConfigSpec

from data_builders.hub.pretrained import DrivingConfig, Stub
from kept.trajectories.feasibility import Limits
from kept.trajectories.kinematics import SCENE_SIZE
from kept.trajectories.markers import MARKER_SIZE

FORMAT_VERSION = 5
STUB = Stub("kept", "Kept", "trajectory-planning", "TrajectoryPlanningPipeline")


class KeptConfig(DrivingConfig):
    """This config describes a KEPT model: its backbone, its prompt, and the limits on its plans."""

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
    """A fixed (height, width) for all frames. None has the backbone choose a size within `max_pixels`."""
    keeps_frame_shape: bool = False
    """Whether a backbone that would stretch a frame to a square, as SmolVLM does, is given it in its own shape."""
    uses_numeric_modules: bool = True
    """With False the model reads nothing but words and pictures, and answers in writing, so that it can be exported."""
    top_k: int = 2
    """How many exemplars are worked examples in the prompt."""
    layout: str = "paper"
    """Or `fast`, in which the frames before the present are pooled to four tokens each."""
    key_kind: str = "encoder"
    """What keys a new knowledge base gets: `place`, or `encoder` for the TFSF encoder's (with none, motion alone)."""
    candidates: int = 0
    """How many clips are retrieved for the draft. With 0 there is no draft, as in the paper."""
    reasons: bool = False
    """Whether it has learnt to write its reasoning before a text answer."""
    history_seconds: float = 3.0
    """How much of the past it is shown, from 0.5 to 3."""
    history_step_seconds: float = 0.5
    """How far apart the past states are that it is shown: 0.5, or 1 as in the paper, which hides the present speed."""
    horizon_seconds: float = 3.0
    """How far the pipeline's plans reach. Beyond 3 s they go on at their last speed and rate of turn."""
    max_acceleration: float = Limits.acceleration
    max_curvature: float = Limits.curvature
    adaptive_limits: bool = True
    """Whether the two limits widen for a vehicle that has been seen to exceed them."""

    # Only models of format versions 1 to 4 read the next five. The defaults describe version 1.
    plans_with_gate: bool = False
    """Whether its memory gate has been trained. The gate weighs `candidates` clips."""
    gate_reads_place: bool = False
    """Whether the gate has weights for the localizer's evidence, as it does from format version 3 on."""
    unrecognised_share: float = 1.0
    """How much of the gate's change to a plan stands where no place is recognised."""
    exemplars_in_prompt: bool = True
    scene_size: int = SCENE_SIZE
    """How many numbers enter at a marker."""

    @property
    def is_legacy(self) -> bool:
        """Tell whether the model blends its exemplars in by a memory gate, and starts from no draft."""
        return self.format_version < 5

    @property
    def marker_size(self) -> int:
        return self.scene_size if self.is_legacy else MARKER_SIZE

    def get_text_config(self, *args: Any, **kwargs: Any) -> PreTrainedConfig:
        return self.vlm_config.get_text_config(*args, **kwargs)


AutoConfig.register(KeptConfig.model_type, KeptConfig, exist_ok=True)
