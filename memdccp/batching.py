"""From frames to the tensor that MemDCCPModel takes, and from windows to what it makes of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from PIL import Image

from data_builders.drives.windows import FRAMES, SPACING, Window
from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode
from data_builders.knowledge.store import frame_from_input
from data_builders.runtime.sharding import map_sharded
from memdccp.controls import NetworkOutputs
from memdccp.exported import ExportedConfig, ExportedNetwork

if TYPE_CHECKING:
    from memdccp.configuration import MemDCCPConfig
    from memdccp.modeling import MemDCCPModel

Network: TypeAlias = "MemDCCPModel | ExportedNetwork"


def resized(frame: Frame, config: "MemDCCPConfig | ExportedConfig") -> np.ndarray:
    """(height, width, 3) bytes."""
    image = decode(frame)
    box = (0, image.height // 2, image.width, image.height) if config.lower_half else None
    return np.asarray(image.resize((config.image_width, config.image_height), Image.Resampling.BILINEAR, box))


def frames_from_input(item: Any) -> list[Frame]:
    """The three frames of a Window, or of a dictionary with `frames`."""
    frames = item.get("frames") if isinstance(item, Mapping) else getattr(item, "frames", None)
    if frames is None or isinstance(frames, str) or not hasattr(frames, "__len__") or len(frames) != FRAMES:
        raise InputError(f'Give {{"frames": ...}} with three images, {SPACING} frames apart and oldest first.')
    return [frame_from_input(frame) for frame in frames]


def pictures_from_input(item: Any, config: "MemDCCPConfig") -> np.ndarray:
    """(3 frames, height, width, 3) bytes."""
    return np.array([resized(frame, config) for frame in frames_from_input(item)])


def _read_with_torch(model: "MemDCCPModel", pictures: np.ndarray) -> NetworkOutputs:
    import torch

    from memdccp.modeling import to_pixel_values
    from memdccp.stepping import stepper_of

    if stepper := stepper_of(model):
        return NetworkOutputs(*map(np.array, zip(*map(stepper, pictures), strict=True)))
    with torch.inference_mode():
        output = model(to_pixel_values(torch.from_numpy(pictures).to(model.device)))
    return NetworkOutputs(output["controls"].cpu().numpy(), output["features"].cpu().numpy())


def read_pictures(model: Network, pictures: np.ndarray) -> NetworkOutputs:
    """`pictures` is (windows, 3 frames, height, width, 3), from `resized`."""
    readings = model.read(pictures) if isinstance(model, ExportedNetwork) else _read_with_torch(model, pictures)
    if not np.isfinite(readings.prediction).all():
        raise InputError(f"{model.name_or_path}: gives controls that are not finite. Try float32, or another model.")
    return readings


def read_windows_with(model: Network, windows: Sequence[Window], batch_size: int = 128) -> NetworkOutputs:
    """Shared out among the processes of `accelerate launch`."""

    def work(batch: Sequence[Window]) -> list[NetworkOutputs]:
        pictures = {frame: resized(frame, model.config) for frame in {f for window in batch for f in window.frames}}
        return [read_pictures(model, np.array([[pictures[frame] for frame in window.frames] for window in batch]))]

    return NetworkOutputs(*map(np.concatenate, zip(*map_sharded(work, windows, batch_size, "Predicting"), strict=True)))
