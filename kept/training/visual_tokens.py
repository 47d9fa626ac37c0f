"""The vision tower is frozen in the stages, so a run encodes each frame once, and keeps its tokens on disk."""

from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from data_builders.files.frames import Frame
from data_builders.files.outputs import staged
from data_builders.knowledge.frame_cache import frame_id
from kept.engines.vision import VisionCache
from kept.modeling import KeptModel


def _shallow(module: nn.Module) -> Any:
    """Another module with the same children, which can be given others without changing the first."""
    twin = copy(module)
    twin._modules = dict(module._modules)
    return twin


class RunTokens:
    """Gives each frame's tokens, from `folder` if any stage or process has encoded it before."""

    def __init__(self, model: KeptModel, folder: Path, device: Any) -> None:
        model.backbone.vision_tower(model.vlm).to(device)
        twin = _shallow(model)
        twin.vlm = _shallow(model.vlm)
        twin.vlm.model = _shallow(model.vlm.model)
        self._vision = VisionCache(twin)
        self._folder = self._vision.folder_in(folder)

    def _stored(self, file: Path) -> Tensor | None:
        try:
            return load_file(file)["tokens"]
        except (OSError, SafetensorError, KeyError):
            return None

    def __call__(self, frames: Sequence[Frame]) -> list[Tensor]:
        names = {frame: frame_id(frame) for frame in frames}
        files = {frame: self._folder / name[:2] / f"{name}.safetensors" for frame, name in names.items()}
        tokens = {frame: self._stored(file) for frame, file in files.items()}
        found = {frame: stored for frame, stored in tokens.items() if stored is not None}
        new = [frame for frame in files if frame not in found]
        for frame, made in zip(new, self._vision.encode(new), strict=True):
            found[frame] = made.cpu()
            with staged(files[frame]) as scratch:
                save_file({"tokens": found[frame]}, scratch)
        return [found[frame] for frame in frames]


def drop_vision_tower(model: KeptModel) -> None:
    """For a model that is given tokens alone. FSDP then has nothing to gather that only some processes would run."""
    for name in model.backbone.vision_names:
        setattr(model.vlm.model, name, nn.Identity())
