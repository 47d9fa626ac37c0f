"""Loading weights from a folder: quietly, safely and whole."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

from safetensors import SafetensorError
from transformers.utils import logging as transformers_logging

from data_builders.errors import InputError
from data_builders.files.text import read_json
from data_builders.progress import shows_bars

_LOADING = RLock()
"""While it loads, transformers swaps methods of its own classes. Two threads at once would leave them swapped."""


@contextmanager
def without_weight_bars() -> Iterator[None]:
    """transformers draws a bar whenever it loads or saves weights, however few, and wherever standard error leads."""
    quiet = {"delay": 1, "leave": False, "disable": not shows_bars()}
    earlier = transformers_logging.set_tqdm_hook(lambda bar, args, options: bar(*args, **options | quiet))
    try:
        yield
    finally:
        transformers_logging.set_tqdm_hook(earlier)


@without_weight_bars()
def load_weights(from_pretrained: Callable[..., Any], folder: Path, unused: Sequence[str] = (), **options: Any) -> Any:
    """Load safetensors, and refuse a checkpoint that would leave any weight random, but those named with `unused`."""
    if (index := folder / "model.safetensors.index.json").is_file():
        shards = read_json(index)
        names = shards.get("weight_map") if isinstance(shards, dict) else None
        if not isinstance(names, dict) or not all(
            re.fullmatch(r"[\w.-]+\.safetensors", str(n)) for n in names.values()
        ):
            raise InputError(f"{index}: must name safetensors files in its own folder. Copy the model again.")
    if (folder / "adapter_config.json").exists():
        raise InputError(f"{folder}: has an adapter_config.json, which would load weights from elsewhere. Merge it.")
    try:
        with _LOADING:
            model, report = from_pretrained(folder, **options | {"output_loading_info": True, "use_safetensors": True})
    except (OSError, SafetensorError) as error:
        raise InputError(f"{folder}: its weights cannot be read ({error}). Copy or download it again.") from error
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    except Exception as error:  # what a damaged config.json makes a constructor raise is anyone's guess
        if isinstance(error, MemoryError) or "out of memory" in str(error):
            raise
        raise InputError(
            f"{folder}: cannot be built from its config.json ({str(error)[:200]}). Copy it again."
        ) from error
    if missing := sorted(name for name in report["missing_keys"] if not any(part in name for part in unused)):
        raise InputError(f"{folder}: lacks {len(missing)} weights, such as {missing[0]}. Copy or download it again.")
    return model
