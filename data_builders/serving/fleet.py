"""The named vehicles of one server, within its limits."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Lock
from time import monotonic

from data_builders.errors import InputError
from data_builders.serving.vehicle import DrivingService, Vehicle

MOST_VEHICLES, MOST_REQUESTS_A_SECOND, IDLE_S = 16, 500, 600.0


class OverLimitError(InputError):
    """The same request may succeed later."""


class RateLimit:
    def __init__(self) -> None:
        self._allowed, self._at = float(MOST_REQUESTS_A_SECOND), monotonic()

    def count(self, name: str) -> None:
        now, most = monotonic(), MOST_REQUESTS_A_SECOND
        self._allowed, self._at = min(most, self._allowed + (now - self._at) * most), now
        if self._allowed < 1:
            raise OverLimitError(f"{name}: has had over {most} requests a second. Slow down.")
        self._allowed -= 1


@dataclass
class _Slot:
    vehicle: Vehicle
    busy: Lock = field(default_factory=Lock)
    rate: RateLimit = field(default_factory=RateLimit)
    used_at: float = field(default_factory=monotonic)

    def is_spare(self) -> bool:
        return not self.busy.locked() and not self.vehicle.is_teaching and monotonic() - self.used_at > IDLE_S


class Fleet:
    """A vehicle is made at its first request. One that has been idle, and holds no recording, makes room."""

    def __init__(self, service: DrivingService) -> None:
        self._service, self._lock = service, Lock()
        self._slots: dict[str, _Slot] = {}

    def __len__(self) -> int:
        return len(self._slots)

    def _take(self, name: str) -> tuple[_Slot, bool]:
        with self._lock:
            if is_new := name not in self._slots:
                if len(self._slots) >= MOST_VEHICLES:
                    self._slots = {other: slot for other, slot in self._slots.items() if not slot.is_spare()}
                if len(self._slots) >= MOST_VEHICLES:
                    raise OverLimitError(f"{name}: the server has {MOST_VEHICLES} vehicles already. Release one.")
                self._slots[name] = _Slot(Vehicle(self._service, name))
            slot = self._slots[name]
            slot.rate.count(name)
            if not slot.busy.acquire(blocking=False):
                raise InputError(f"{name}: is busy with another request. Give each vehicle a name of its own.")
            return slot, is_new

    @contextmanager
    def turn_at(self, name: str) -> Iterator[Vehicle]:
        """A first request that is refused takes up no room."""
        slot, is_new = self._take(name)
        try:
            yield slot.vehicle
        except InputError:
            if is_new:
                self._forget(name)
            raise
        finally:
            slot.used_at = monotonic()
            slot.busy.release()

    def _forget(self, name: str) -> None:
        with self._lock:
            self._slots.pop(name, None)

    def release(self, name: str) -> None:
        if name not in self._slots:
            return
        with self.turn_at(name) as vehicle:
            if vehicle.is_teaching:
                raise InputError(f"{name}: is being taught. Save that pass, or discard it.")
            self._forget(name)
