"""The memory's IndexFlatL2 over the paper's key, the prediction."""

from typing import Any

from data_builders.drives.windows import WINDOWS
from data_builders.geometry import FloatArray
from data_builders.knowledge.faiss_search import index_file

SAMPLES = WINDOWS


def empty_index(size: int) -> Any:
    import faiss

    return faiss.IndexFlatL2(size)


def index_files(keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
    return index_file(empty_index(keys.shape[1]), keys)
