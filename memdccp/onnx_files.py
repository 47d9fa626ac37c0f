"""The network as an ONNX file, for robots that have no PyTorch."""

import json
import logging
import warnings
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from data_builders.drives.windows import FRAMES
from data_builders.errors import InputError
from data_builders.files.outputs import staged
from memdccp.exported import FORMAT_VERSION, METADATA_KEY, ExportedConfig
from memdccp.modeling import MemDCCPModel, to_pixel_values


class _FromBytes(nn.Module):
    def __init__(self, model: MemDCCPModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        output, config = self.model(to_pixel_values(frames.float())), self.model.config
        low, high = torch.tensor([config.v_range, config.w_range], dtype=torch.float32).unbind(dim=1)
        return low + output["controls"] * (high - low), output["controls"], output["features"]


def export_onnx(model: MemDCCPModel, path: Path) -> None:
    """`frames` is uint8 (1, 3, height, width, 3). `controls` is v and w, and the others are the memory's two keys."""
    if not find_spec("onnxscript"):
        raise InputError("Exporting needs ONNX. Install it with: pip install onnx onnxscript")
    frames = torch.zeros(1, FRAMES, model.config.image_height, model.config.image_width, 3, dtype=torch.uint8)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        names = ["controls", "prediction", "features"]
        program = torch.onnx.export(
            _FromBytes(model).eval(), (frames,), input_names=["frames"], output_names=names, verbose=False
        )
    assert program is not None
    settings = {field.name: getattr(model.config, field.name, None) for field in fields(ExportedConfig)}
    settings |= {"format_version": FORMAT_VERSION, "fingerprint": model.fingerprint()}
    program.model.metadata_props[METADATA_KEY] = json.dumps(settings)
    with staged(path) as scratch:
        scratch.write_bytes(program.model_proto.SerializeToString())
