"""memDCCP+RAG: from three camera frames to speed and yaw rate, corrected by a memory."""

from data_builders.lazy import lazy_names

# `__init__.pyi` lists the public names and their homes, for editors and type checkers too.
__all__, __getattr__, __dir__ = lazy_names(__name__, __file__)
