"""Keeping NumPy's threads out of a network's way."""

from functools import cached_property
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneBlasThread:
    """Within this context, NumPy and SciPy multiply matrices on one thread. Several threads may be in it at once.

    After each product, OpenBLAS's other threads spin for tens of milliseconds while they wait for the next one. That
    takes a core from the network which runs next, and costs far more than they save on the matrices of a search.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._callers = 0
        self._limit: Any = None

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(prefix="libscipy_openblas")  # PyTorch's own BLAS keeps its threads

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._libraries.limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
