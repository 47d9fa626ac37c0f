"""KEPT: a Qwen2-VL planner that reads seven frames and similar past drives, and plans the next 3 s."""

from data_builders.lazy import lazy_names

__all__, __getattr__ = lazy_names(
    __name__,
    {
        "KeptConfig": "kept.configuration",
        "KeptModel": "kept.modeling",
        "TFSFConfig": "kept.encoder.configuration",
        "TFSFModel": "kept.encoder.modeling",
        "read_clips": "data_builders.drives.sources",
    },
)
