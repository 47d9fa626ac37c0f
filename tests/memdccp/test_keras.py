import cv2
import h5py
import keras
import numpy as np
import pytest
import torch

from data_builders.files.frames import as_frame
from memdccp import MemDCCPConfig, MemDCCPModel
from memdccp.batching import resized
from memdccp.keras_files import import_keras
from tests.keras_models import keras_memdccp


def as_keras_2_saves_it(path):
    with h5py.File(path, "r+") as file:
        file.attrs["keras_version"] = "2.4.0"
        file.attrs["model_config"] = file.attrs["model_config"].replace('"batch_shape"', '"batch_input_shape"')


@pytest.mark.parametrize(
    ("size", "gate"), [((100, 50), "sigmoid"), ((50, 100), "hard_sigmoid"), ((100, 50), "keras 2")]
)
def test_an_imported_model_gives_the_outputs_of_keras(memdccp_cli, tmp_path, size, gate):
    theirs = keras_memdccp(keras, size, recurrent_activation=gate.replace("keras 2", "hard_sigmoid"))
    theirs.save(tmp_path / "model.h5")
    if gate == "keras 2":
        as_keras_2_saves_it(tmp_path / "model.h5")
        theirs = keras_memdccp(keras, size, recurrent_activation=lambda x: keras.ops.clip(0.2 * x + 0.5, 0, 1))
    imported = memdccp_cli("import", tmp_path / "model.h5", "--out", tmp_path / "ours", "--as-declared", "--json")
    assert imported.json["image_height"] == size[0]

    frames = np.random.default_rng(1).normal(size=(3, 3, *size, 3)).astype(np.float32)
    with torch.no_grad():
        expected = theirs(frames).numpy()
        ours = MemDCCPModel.from_pretrained(tmp_path / "ours")(torch.from_numpy(frames).movedim(-1, 2)).controls
    assert expected.std(axis=0).min() > 1e-3
    assert ours.numpy() == pytest.approx(expected, abs=1e-5)


def test_a_checkpoint_of_jderobots_is_fed_frames_as_their_code_resizes_them(tmp_path):
    """They declare (100, 50), and call `cv2.resize(frame, (100, 50))`."""
    theirs = keras_memdccp(keras, (100, 50), recurrent_activation="sigmoid")
    theirs.save(tmp_path / "model.h5")
    ours = import_keras(tmp_path / "model.h5")
    camera = (np.indices((480, 640, 3)).sum(axis=0) * 255 / 1122).astype(np.uint8)
    picture = cv2.resize(camera, (100, 50))
    assert resized(as_frame(camera), ours.config) == pytest.approx(picture.astype(int), abs=2)

    frames = expected = np.random.default_rng(1).normal(size=(2, 3, *picture.shape)).astype(np.float32)
    with torch.no_grad():
        for layer in theirs.layers:  # layer by layer, since Keras 3 checks a model's input and theirs did not
            expected = expected if isinstance(layer, keras.layers.InputLayer) else layer(expected)
        assert ours(torch.from_numpy(frames).movedim(-1, 2)).controls.numpy() == pytest.approx(
            expected.numpy(), abs=1e-5
        )


def test_there_are_as_many_values_as_keras_counts():
    state = MemDCCPModel(MemDCCPConfig()).state_dict()
    assert sum(values.numel() for values in state.values() if values.is_floating_point()) == 910_694


def test_another_architecture_is_refused_by_name(memdccp_cli, tmp_path):
    layers = [keras.Input((66, 200, 3)), keras.layers.BatchNormalization(), keras.layers.Conv2D(24, 5)]
    keras.Sequential(layers, name="pilotnet").save(tmp_path / "pilotnet.h5")
    keras_memdccp(keras, filters=20).save(tmp_path / "narrow.h5")
    (tmp_path / "text.h5").write_text("not HDF5")
    for name, message in {
        "pilotnet": "'pilotnet' is not memDCCP: its layer 2 is Conv2D, not Conv3D",
        "narrow": "has filters 20, not 24",
        "text": "not a whole HDF5 file",
    }.items():
        assert message in memdccp_cli("import", tmp_path / f"{name}.h5", "--out", tmp_path / "out").error
    assert not (tmp_path / "out").exists()


def test_weights_in_another_file_are_not_followed(tmp_path):
    keras_memdccp(keras).save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5", "r+") as file:
        del file["model_weights"]
        file["model_weights"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(ValueError, match="or a link"):
        import_keras(tmp_path / "model.h5")
