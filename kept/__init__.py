"""KEPT: a Qwen2-VL planner that reads seven frames and similar past drives, and plans the next 3 s."""

from importlib import import_module
from typing import Any

# Names are imported on first use, so that `import kept` and `kept --help` do not wait for torch.
_HOMES = {
    "InputError": "data_builders.errors",
    "KeptConfig": "kept.configuration",
    "KeptModel": "kept.modeling",
    "TFSFConfig": "kept.encoder.configuration",
    "TFSFModel": "kept.encoder.modeling",
    "read_clips": "data_builders.drives.sources",
    "register": "kept.pipeline",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kept' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
