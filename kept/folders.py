"""What a saved KEPT model's folder holds beside its weights."""

from functools import partial
from pathlib import Path
from typing import Any

from data_builders.hub.folders import config_of, locate_or_bundled, part_of

BUNDLED = Path(__file__).parent / "bundled"
ENCODER, TEMPLATES, ADAPTERS = "encoder", "templates", "adapters"

locate_model = partial(locate_or_bundled, BUNDLED)


def locate_encoder(name: Any, **hub_options: Any) -> Path | None:
    """The TFSF encoder of a model, or `name` itself if it is one. None for a model that has none."""
    folder = locate_model(name, **hub_options)
    is_encoder = config_of(folder).get("model_type") == "kept_tfsf"
    return folder if is_encoder else part_of(folder, ENCODER)
