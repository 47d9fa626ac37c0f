"""Loading a pretrained model that helps ours to see: an object detector, an image-text model or a VLM."""

from pathlib import Path
from typing import Any

from transformers.utils import logging

from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.hub.checkpoints import load_weights
from data_builders.hub.folders import config_of, refuse_code


def _refuse_code(config: dict[str, Any], path: Path) -> None:
    """A detector's backbone may be one of timm's own, which needs no download. timm fetches one named as hf-hub:..."""
    backbone = config["backbone_config"] if isinstance(config.get("backbone_config"), dict) else {}
    refuse_code(config | {"backbone_config": backbone | {"model_type": None}}, path)
    if any(":" in str(each.get("backbone")) for each in (config, backbone)):
        raise InputError(f"{path}: its backbone would be loaded from elsewhere. Name one of timm's own.")


def load_helper(name: str, model_class: Any, processor_class: Any, wanted: str) -> tuple[Any, Any]:
    """Return the model and the processor of a folder or Hub id. `wanted` says in an error what it has to be."""
    folder = locate(name, "model")
    config = config_of(folder)
    _refuse_code(config, folder / "config.json")
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # it would list unused weights. Missing ones are refused.
    try:
        model = load_weights(model_class.from_pretrained, folder, dtype="float32", trust_remote_code=False)
        return model.eval(), processor_class.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError, ImportError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{name}: this {config.get('model_type')} model is not {wanted}. {cause}") from error
    finally:
        logging.set_verbosity(verbosity)
