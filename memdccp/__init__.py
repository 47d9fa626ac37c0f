"""memDCCP+RAG: from three camera frames to speed and yaw rate, corrected by a memory."""

from data_builders.lazy import lazy_names

__all__, __getattr__ = lazy_names(
    __name__, {"MemDCCPConfig": "memdccp.configuration", "MemDCCPModel": "memdccp.modeling"}
)
