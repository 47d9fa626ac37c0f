"""The forecaster's settings, as saved in config.json. The defaults are the paper's."""

from transformers import AutoConfig

from data_builders.hub.pretrained import DrivingConfig, Stub
from data_builders.scenarios.samples import Shape

FORMAT_VERSION = 2
STUB = Stub("rag_tp", "RagTp", "motion-forecasting", "MotionForecastingPipeline")
ENCODER_SETTINGS = (
    *("history_steps", "future_steps", "max_lanes", "steps_per_token"),
    *("hidden_size", "intermediate_size", "point_size", "num_hidden_layers", "num_attention_heads"),
)
"""What the pretrained encoders, and so a knowledge base's keys and values, depend on."""


class RagTpConfig(DrivingConfig):
    """This config describes a RAG-TP model: its samples, its sizes, and how it retrieves."""

    model_type = "rag_tp"

    format_version: int = FORMAT_VERSION
    history_steps: int = 40
    future_steps: int = 50
    max_lanes: int = 64
    steps_per_token: int = 1
    hidden_size: int = 128
    intermediate_size: int = 128
    point_size: int = 128
    """The width of the MLP on each point of a lane."""
    num_hidden_layers: int = 4
    num_attention_heads: int = 8
    decoder_size: int = 256
    num_modes: int = 6
    uses_lanes: bool = True
    """False is the map-free mode, in which lanes enter only through the knowledge base's values."""
    uses_retrieval: bool = True
    gating: bool = True
    """False averages the experts."""
    num_candidates: int = 32
    num_experts: int = 8
    probes: int = 8
    num_tracks: int = 24
    """How many remembered tracks an agent reads, from a knowledge base that is searched by position."""
    refines_traffic: bool = False
    """Whether a decoder refines their clustered futures. A model of format version 1 has none."""
    traffic_size: int = 96
    traffic_uses_lanes: bool = True

    @property
    def sample_shape(self) -> Shape:
        return Shape(self.history_steps, self.future_steps, self.max_lanes)


AutoConfig.register(RagTpConfig.model_type, RagTpConfig, exist_ok=True)
