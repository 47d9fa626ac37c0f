"""KEPT: a Qwen2-VL planner that reads seven frames and similar past drives, and plans the next 3 s."""

from data_builders.lazy import lazy_names

# `__init__.pyi` lists the public names and their homes, for editors and type checkers too.
__all__, __getattr__, __dir__ = lazy_names(__name__, __file__)
