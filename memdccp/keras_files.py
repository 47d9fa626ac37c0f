"""memDCCP checkpoints that Keras 2 or 3 saved as .h5, read without TensorFlow."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from data_builders.drives.windows import FRAMES
from data_builders.errors import InputError
from memdccp.configuration import MemDCCPConfig
from memdccp.modeling import MemDCCPModel
from memdccp.networks import CONVOLUTIONS, FEATURES, LSTM_FILTERS, LSTM_KERNEL, LSTM_LAYERS

_IDLE = ("InputLayer", "Dropout")
_SAME = {"padding": "same", "use_bias": True, "data_format": "channels_last"}
_LSTM = _SAME | {
    "filters": LSTM_FILTERS,
    "kernel_size": [LSTM_KERNEL] * 2,
    "strides": [1, 1],
    "activation": "tanh",
    "dilation_rate": [1, 1],
}
_EXPECTED: list[tuple[str, str | None, dict[str, Any]]] = [
    ("BatchNormalization", "norm", {"epsilon": 0.001}),
    *(
        (
            "Conv3D",
            f"network.convolutions.{n}",
            _SAME
            | {
                "filters": filters,
                "kernel_size": [kernel] * 3,
                "strides": [stride] * 3,
                "activation": "relu",
                "dilation_rate": [1] * 3,
            },
        )
        for n, (filters, kernel, stride) in enumerate(CONVOLUTIONS)
    ),
    ("Reshape", None, {}),
    *(("ConvLSTM2D", f"network.lstms.{n}", _LSTM) for n in range(LSTM_LAYERS)),
    ("Flatten", None, {"data_format": "channels_last"}),
    ("Dense", "network.dense", {"units": FEATURES, "activation": "relu"}),
    ("Dense", "hidden", {"units": 10, "activation": "relu"}),
    ("Dense", "output", {"units": 2, "activation": "linear"}),
]
"""Each layer's Keras class, our name for it, and its settings."""
_WEIGHTS = {
    "BatchNormalization": ("weight", "bias", "running_mean", "running_var"),
    "ConvLSTM2D": ("input.weight", "recurrent", "input.bias"),
}


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _require_memdccp(layers: list[dict[str, Any]], name: str) -> None:
    for position, (kind, _, settings) in enumerate(_EXPECTED):
        found = layers[position]["class_name"] if position < len(layers) else "missing"
        if found != kind:
            raise InputError(f"the model {name!r} is not memDCCP: its layer {position + 1} is {found}, not {kind}")
        config = layers[position]["config"]
        key = next((key for key, value in settings.items() if config.get(key, value) != value), None)
        if key is not None:
            raise InputError(
                f"the model {name!r} is not memDCCP: {config['name']} has {key} {config[key]}, not {settings[key]}"
            )
    if len(layers) > len(_EXPECTED):
        raise InputError(f"the model {name!r} is not memDCCP: it ends in a further {layers[-1]['class_name']}")


def _config(every_layer: list[dict[str, Any]], keras_version: str, settings: dict[str, Any]) -> MemDCCPConfig:
    first = every_layer[0]["config"]
    _, frames, height, width, channels = first.get("batch_input_shape") or first["batch_shape"]
    if (frames, channels) != (FRAMES, 3):
        raise InputError(f"the model takes {frames} frames of {channels} channels, and memDCCP three of three")
    # JdeRobot declares (100, 50) and feeds cv2.resize(frame, (100, 50)), which is 50 high. Keras lets that pass,
    # since the reshape sees as many values either way.
    if not settings.pop("as_declared", False) and (height, width) == (100, 50):
        height, width = width, height
    configs = {
        kind: [layer["config"] for layer in every_layer if layer["class_name"] == kind]
        for kind in ("Reshape", "ConvLSTM2D")
    }
    (gate,) = {lstm["recurrent_activation"] for lstm in configs["ConvLSTM2D"]}
    steps, *grid = configs["Reshape"][0]["target_shape"]
    if steps != 1:
        raise InputError(f"the model reshapes to {steps} steps in time, and memDCCP to one")
    gate += f"_keras{3 if int(keras_version.split('.')[0]) >= 3 else 2}" if gate == "hard_sigmoid" else ""
    return MemDCCPConfig(image_height=height, image_width=width, grid=grid, gate=gate, **settings)


def _inside(group: Any, name: str) -> Any:
    """An HDF5 file can point into other files, which we never follow."""
    for part in name.split("/"):
        if not isinstance(group.get(part, getlink=True), h5py.HardLink):
            raise InputError(f"its {name} is absent, or a link")
        group = group[part]
    if isinstance(group, h5py.Dataset) and (group.external or group.is_virtual):
        raise InputError(f"its {name} is stored in another file")
    return group


def _read(file: Any, settings: dict[str, Any]) -> MemDCCPModel:
    if "model_config" not in file.attrs:
        raise InputError("it holds no architecture, as after save_weights()")
    about = json.loads(_text(file.attrs["model_config"]))["config"]
    layers = [layer for layer in about["layers"] if layer["class_name"] not in _IDLE]
    _require_memdccp(layers, about.get("name", ""))
    model = MemDCCPModel(_config(about["layers"], _text(file.attrs["keras_version"]), settings))
    state = model.state_dict()
    for layer, (kind, ours, _) in zip(layers, _EXPECTED, strict=True):
        if ours is not None:
            group = _inside(file, f"model_weights/{layer['config']['name']}")
            for theirs, part in zip(group.attrs["weight_names"], _WEIGHTS.get(kind, ("weight", "bias")), strict=True):
                stored, target = _inside(group, _text(theirs)), state[f"{ours}.{part}"]
                # Keras keeps (*kernel, inputs, outputs), and torch (outputs, inputs, *kernel).
                if stored.shape != (*target.shape[2:], *target.shape[1::-1]):
                    raise InputError(f"its {_text(theirs)} has the shape {stored.shape}, which memDCCP's has not")
                values = np.asarray(stored, np.float32)
                target.copy_(torch.from_numpy(np.moveaxis(values, (-1, -2), (0, 1)) if values.ndim > 1 else values))
    return model.eval()


def import_keras(path: Path, **settings: Any) -> MemDCCPModel:
    """`settings` are what the file does not tell: `lower_half`, `v_range`, `w_range` and `as_declared`."""
    try:
        with h5py.File(path, "r") as file:
            return _read(file, settings)
    except InputError as error:
        cause = str(error).rstrip(".")
    except OSError:
        cause = "it is not a whole HDF5 file" if path.is_file() else "there is no such file"
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it is not laid out as Keras writes a model ({error!r})"
    raise InputError(f"{path}: cannot be imported, since {cause}. Give a memDCCP saved with model.save('FILE.h5').")
