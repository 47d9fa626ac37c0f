"""A network is converted from Keras, and to ONNX."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_builders.arguments import require_suffix
from data_builders.files.outputs import require_vacant
from data_builders.sources import PathName

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def import_keras(
    file: PathName,
    out: PathName | None = None,
    *,
    lower_half: bool = False,
    v_range: tuple[float, float] = (6.5, 24.0),
    w_range: tuple[float, float] = (-7.1, 7.1),
    as_declared: bool = False,
) -> dict[str, Any]:
    """Convert a Keras checkpoint, as `memdccp import` does. TensorFlow is not needed.

    Args:
        out: a new folder. None names it after the file, in the working directory.
        lower_half: the network was trained on frames that were cropped to their lower half.
        v_range: the m/s that outputs of 0 and 1 stand for.
        w_range: the same in rad/s.
        as_declared: its input of 100 x 50 really was fed frames 100 high.
    """
    folder = Path(out or Path(file).stem)
    require_vacant(folder)
    from memdccp import keras_files

    model = keras_files.import_keras(
        Path(file), lower_half=lower_half, v_range=list(v_range), w_range=list(w_range), as_declared=as_declared
    )
    model.save_pretrained(folder)
    shown = ("image_height", "image_width", "gate")
    return {"out": str(folder)} | {name: getattr(model.config, name) for name in shown}


def export(out: PathName, model: "ModelName" = None) -> dict[str, Any]:
    """Write the network to `out`, a FILE.onnx. `memdccp.Driver` runs that with a knowledge base, and with no torch.

    Args:
        model: a folder, a Hub id or a loaded model. None is the bundled one.
    """
    out = Path(out)
    require_suffix(out, "out", ".onnx")
    from memdccp.loading import load_model
    from memdccp.onnx_files import export_onnx

    loaded = load_model(model, "cpu")
    export_onnx(loaded, out)
    shown = ("image_height", "image_width", "lower_half")
    return {"out": str(out)} | {name: getattr(loaded.config, name) for name in shown}
