"""The controller's network as a PreTrainedModel."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModel, initialization
from transformers.utils import ModelOutput

from data_builders.errors import InputError
from data_builders.hub.folders import fingerprint_weights
from data_builders.hub.pretrained import DrivingModel
from memdccp.configuration import STUB, MemDCCPConfig
from memdccp.networks import CONVOLUTIONS, FEATURES, GATES, MemDCCP, PilotNet

_MEAN, _SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's
_SMALLEST_PILOTNET_SIDE = 61
BUNDLED = Path(__file__).parent / "bundled"


@dataclass
class MemDCCPOutput(ModelOutput):
    loss: Tensor | None = None
    controls: Tensor | None = None
    """(batch, 2): v and w, normalised."""
    features: Tensor | None = None


def to_pixel_values(pictures: Tensor) -> Tensor:
    """(batch, 3, height, width, 3) from 0 to 255, as the model takes it."""
    mean, spread = (torch.tensor(values, device=pictures.device) * 255 for values in (_MEAN, _SPREAD))
    return ((pictures - mean) / spread).movedim(-1, 2)


def _check(config: MemDCCPConfig) -> None:
    sides = config.image_height, config.image_width
    if config.network not in ("memdccp", "pilotnet") or config.gate not in GATES:
        raise InputError(f"The model's network must be memdccp or pilotnet, and its gate one of {', '.join(GATES)}.")
    if any(len(span) != 2 or not span[0] < span[1] for span in (config.v_range, config.w_range)):
        raise InputError("The model's v_range and w_range must each be a lower and a higher number.")
    cells = math.prod(math.ceil(side / 8) for side in sides) * CONVOLUTIONS[-1][0]
    if config.network == "memdccp" and (len(config.grid) != 3 or math.prod(config.grid) != cells):
        raise InputError(f"The model's grid is {config.grid}. For images of {sides} it must hold {cells} values.")
    if config.network == "pilotnet" and min(sides) < _SMALLEST_PILOTNET_SIDE:
        raise InputError(f"PilotNet needs images of at least {_SMALLEST_PILOTNET_SIDE} pixels a side, not {sides}.")


class MemDCCPModel(DrivingModel):
    """memDCCP's network turns three frames into a speed and a yaw rate. `config` is a `MemDCCPConfig`."""

    config_class = MemDCCPConfig
    main_input_name = "pixel_values"
    input_modalities = ("image",)
    bundled = BUNDLED
    stub = STUB

    def __init__(self, config: MemDCCPConfig) -> None:
        super().__init__(config)
        _check(config)
        self.norm = nn.BatchNorm2d(3, eps=1e-3)
        self.network = MemDCCP(config) if config.network == "memdccp" else PilotNet(config)
        self.hidden = nn.Linear(FEATURES, 10)
        self.output = nn.Linear(10, 2)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """Keeps the signal's size through the layers, though most taps in time are idle and gates start half shut."""
        if isinstance(module, nn.Conv3d | nn.Conv2d | nn.Linear):
            assert module.bias is not None
            inputs = module.weight[0].numel()
            if isinstance(module, nn.Conv3d):
                inputs = inputs // module.kernel_size[0] * {3: 3, 24: 2}.get(module.in_channels, 1)
            is_lstm = isinstance(module, nn.Conv2d) and self.config.network == "memdccp"
            gain = 0.05 if module is self.output else 3.0 if is_lstm else math.sqrt(2)
            initialization.normal_(module.weight, std=gain / math.sqrt(inputs))
            initialization.constant_(module.bias, 0.5 if module in (self.hidden, self.output) else 0.0)

    def fingerprint(self) -> str:
        """Return a name that is equal for two models exactly when they can share a memory."""
        config = self.config
        settings = config.image_height, config.image_width, config.lower_half, config.gate
        ranges = tuple(map(float, (*config.v_range, *config.w_range)))
        weights = (*self.parameters(), self.norm.running_mean, self.norm.running_var)
        return f"memdccp-{fingerprint_weights(weights, settings + ranges, rounded=True)}"

    def forward(self, pixel_values: Tensor, labels: Tensor | None = None) -> MemDCCPOutput:
        """Run the network on `pixel_values` (batch, 3 frames, 3, height, width), oldest first, from `to_pixel_values`.

        `labels` is (batch, 2): v and w, normalised.
        """
        frames = self.norm(pixel_values.to(self.dtype).flatten(0, 1)).unflatten(0, pixel_values.shape[:2])
        features = self.network(frames)
        with torch.autocast(features.device.type, enabled=False):  # bfloat16 would round w to 0.05 rad/s
            controls = self.output(self.hidden(features.to(self.dtype)).relu())
        loss = None if labels is None else nn.functional.mse_loss(controls.float(), labels)
        return MemDCCPOutput(loss, controls.float(), features.float())


AutoModel.register(MemDCCPConfig, MemDCCPModel, exist_ok=True)
