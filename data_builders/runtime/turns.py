"""Threads take turns at a model, whose caches they share. What follows one vehicle has one caller at a time."""

from threading import Lock, RLock
from typing import Any
from weakref import WeakKeyDictionary

from data_builders.errors import InputError

_TURNS: "WeakKeyDictionary[Any, RLock]" = WeakKeyDictionary()


def turn_at(model: Any) -> "RLock":
    """It is kept apart from the model, which can then still be copied and pickled."""
    return _TURNS.setdefault(model, RLock())


class OneCaller:
    """Refuses a second thread, since two threads' frames have no order."""

    def __init__(self, noun: str) -> None:
        self._noun, self._lock = noun, Lock()

    def __enter__(self) -> None:
        if not self._lock.acquire(blocking=False):
            raise InputError(f"This {self._noun} is being fed by another thread. Give each vehicle its own.")

    def __exit__(self, *_: object) -> None:
        self._lock.release()
