"""What the topics of a bag have in common: the times of their messages, and being chosen by name."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.ros.frames import seconds_of

LATENCY_S = 0.5


@dataclass
class Stamps:
    """When each message was logged, and when its header says that it was measured."""

    logged_ns: list[int] = field(default_factory=list)
    stamps: list[float] = field(default_factory=list)
    """They are 0 where there is no header."""

    @classmethod
    def joined(cls, parts: list["Stamps"]) -> "Stamps":
        return cls([ns for part in parts for ns in part.logged_ns], [time for part in parts for time in part.stamps])

    def add(self, logged_ns: int, message: Any) -> None:
        self.logged_ns.append(logged_ns)
        stamp = getattr(getattr(message, "header", None), "stamp", None) or getattr(message, "timestamp", None)
        self.stamps.append(0.0 if stamp is None else seconds_of(stamp))

    def delay(self) -> float:
        """From a header's time to the bag's. NaN if the headers tell none, or their clock steps back."""
        stamps = np.array(self.stamps)
        is_set = stamps != 0
        if is_set.mean() < 0.9 or len(set(self.stamps)) < 2 or np.diff(stamps[is_set]).min(initial=0) < -LATENCY_S:
            return np.nan
        return float(np.median((np.array(self.logged_ns) / 1e9 - stamps)[is_set]))

    def time(self, by_header: bool) -> FloatArray:
        logged, stamps = np.array(self.logged_ns) / 1e9, np.array(self.stamps)
        return np.where(stamps != 0, stamps, logged - self.delay()) if by_header else logged


def _listed(topics: list[str], kinds: dict[str, str]) -> str:
    return ", ".join(f"{topic} ({kinds[topic]})" for topic in topics) or "none"


def named_topic(path: Path, fitting: list[str], kinds: dict[str, str], given: str, name: str) -> str:
    """Return the one of `fitting` that the user has `given` as the setting `name`."""
    for topic in fitting:
        if topic.lstrip("/") == given.lstrip("/"):
            return topic
    raise InputError(
        f"{path}: has no topic {given} that fits {setting(name)}. Those that do: {_listed(fitting, kinds)}."
    )


def several_fit(path: Path, fitting: list[str], kinds: dict[str, str], name: str) -> InputError:
    return InputError(f"{path}: several topics fit: {_listed(fitting, kinds)}. Choose one with {setting(name)}.")
