"""An exported network, run by ONNX Runtime. Nothing here or in `Driver` imports torch or transformers."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from data_builders.errors import InputError
from data_builders.files.text import read_bytes
from data_builders.knowledge.base import KnowledgeBase
from data_builders.sources import PathName
from memdccp.controls import ControlRanges, NetworkOutputs

METADATA_KEY, FORMAT_VERSION = "memdccp", 1


@dataclass
class ExportedConfig(ControlRanges):
    """What an ONNX file says of itself."""

    format_version: int
    fingerprint: str
    network: str
    image_height: int
    image_width: int
    lower_half: bool
    v_range: list[float]
    w_range: list[float]
    retrieval: dict[str, Any]


def is_exported(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) and os.fspath(model).lower().endswith(".onnx")


class ExportedNetwork:
    """Stands in for a `MemDCCPModel` in a controller."""

    device = "cpu"

    def __init__(self, path: PathName) -> None:
        try:
            import onnxruntime
        except ImportError as error:
            raise InputError(f"{path}: needs ONNX Runtime. Install it with: pip install onnxruntime") from error
        self.name_or_path, data, options = os.fspath(path), read_bytes(Path(path)), onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            self._session = onnxruntime.InferenceSession(data, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no other class
            raise InputError(f"{path}: is not a whole ONNX file. Export it again.") from error
        try:
            described = self._session.get_modelmeta().custom_metadata_map[METADATA_KEY]
            self.config = TypeAdapter(ExportedConfig).validate_json(described)
        except (KeyError, ValidationError) as error:
            raise InputError(f"{path}: does not hold memDCCP's settings. Make it with `memdccp export`.") from error
        if self.config.format_version > FORMAT_VERSION:
            raise InputError(f"{path}: is of format version {self.config.format_version}. Upgrade kept-driving.")

    def fingerprint(self) -> str:
        return self.config.fingerprint

    def knowledge_base(self, name: PathName | None = None) -> KnowledgeBase | None:
        return None if name is None else KnowledgeBase.open(name)

    def read(self, pictures: np.ndarray) -> NetworkOutputs:
        each = [self._session.run(["prediction", "features"], {"frames": window[None]}) for window in pictures]
        return NetworkOutputs(*map(np.concatenate, zip(*each, strict=True)))
