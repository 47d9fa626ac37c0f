"""RAG-TP: forecasts a vehicle's motion from its past, its lanes and a knowledge base that can be swapped."""

from data_builders.lazy import lazy_names

__all__, __getattr__ = lazy_names(__name__, {"RagTpConfig": "rag_tp.configuration", "RagTpModel": "rag_tp.modeling"})
