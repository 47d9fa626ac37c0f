import numpy as np
import onnxruntime
import pytest

from data_builders.files.frames import as_frame
from memdccp import MemDCCPModel
from memdccp.batching import read_pictures, resized
from tests.examples import INPUTS


def test_onnx_runtime_gives_the_networks_controls(memdccp_cli, tmp_path):
    assert memdccp_cli("export", "--out", tmp_path / "model.onnx", "--json").json["image_width"] == 100
    model = MemDCCPModel.from_pretrained("bundled")
    frames = np.array([[resized(as_frame(frame), model.config) for frame in INPUTS["memdccp"]["frames"]]])
    controls, _, features = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"frames": frames})
    ours = read_pictures(model, frames)
    assert controls == pytest.approx(model.config.physical(ours.prediction), abs=1e-4)
    assert features == pytest.approx(ours.features, abs=1e-3)
