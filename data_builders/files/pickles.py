"""Reading a pickle of plain data, without running any code that it names."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.files.text import read_unzipped


# NumPy's own constructors are not allowed either: a crafted dtype makes them read raw memory as objects.
class _Dtype:
    def __init__(self, code: str, *flags: object) -> None:
        self.code, self.order = code, "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = state[1]

    def values(self, data: bytes) -> np.ndarray:
        dtype = np.dtype(self.order + self.code)
        if dtype.kind not in "biufSU":
            raise ValueError(f"an array holds {dtype}, not numbers")
        return np.frombuffer(data, dtype)


class _Array:
    """Stands for an array until `np.asarray` is called on it."""

    def __init__(self, *placeholders: object) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.shape, self.dtype, self.is_fortran, self.data = state[-4:]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.dtype.values(self.data).reshape(self.shape, order="F" if self.is_fortran else "C")
        return np.array(values, dtype=dtype)


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str) -> _Array:
    array = _Array()
    array.__setstate__((shape, dtype, order == "F", data))
    return array


_STAND_INS: dict[tuple[str, str], Any] = {
    ("numpy", "dtype"): _Dtype,
    ("numpy", "ndarray"): _Array,
    ("numpy.core.multiarray", "_reconstruct"): _Array,
    ("numpy.core.multiarray", "scalar"): lambda dtype, data: dtype.values(data)[0].item(),
    ("numpy.core.numeric", "_frombuffer"): _from_buffer,
    ("collections", "defaultdict"): lambda *factory: {},
    ("collections", "OrderedDict"): lambda: {},
    ("_codecs", "encode"): lambda text, encoding: str.encode(text, "latin-1"),
    ("builtins", "bytes"): lambda: b"",
    **{("builtins", kind.__name__): kind for kind in (int, float, bool, list, dict, set, frozenset, tuple)},
}


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        key = module.replace("numpy._core", "numpy.core").replace("__builtin__", "builtins"), name
        if key not in _STAND_INS:
            raise InputError(f"asks for {module[:80]}.{name[:80]}, which could run code. Save it as dicts and arrays.")
        return _STAND_INS[key]


def read_pickle(path: Path) -> Any:
    """Built-in containers and numbers come back as they were. Pass each array through `np.asarray`."""
    data = read_unzipped(path)
    try:
        return _DataUnpickler(io.BytesIO(data)).load()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise InputError(f"{path}: is not a whole pickle ({type(error).__name__}). Copy it again.") from error
