"""A client of `kept serve` and `memdccp serve`. Copy this one file: it needs Python 3.8, and nothing else.

client = KeptClient("http://127.0.0.1:8000")
plan = client.plan([(-15, 0), (-10, 0), (-5, 0), (0, 0)], frames=four_jpegs, command="left")
"""

from __future__ import annotations

import base64
import http.client
import json
import os
import time
from typing import Any, Sequence
from urllib.parse import quote, urlsplit

_BUSY = (429, 503)
_RETRY_S = 0.2


class ServerError(Exception):
    """The server refused a request or gave no answer. `status` is its HTTP status, or None if there was no answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def _as_json(value: Any) -> Any:
    """Write a frame's bytes in base64, and NumPy's arrays and numbers as plain ones."""
    if isinstance(value, (bytes, bytearray)):
        return base64.b64encode(value).decode()
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be sent. Give numbers, and each frame as a JPEG or PNG in bytes.")


class KeptClient:
    """Each method makes one request and returns its JSON, or raises `ServerError`. Threads may share a client.

    Args:
        url: the server's address.
        token: the server's token. None takes KEPT_TOKEN from the environment.
        timeout: the seconds for which a request waits for its answer.
    """

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None, timeout: float = 300.0) -> None:
        self._address = urlsplit(url)
        if self._address.scheme not in ("http", "https") or not self._address.hostname:
            raise ValueError(f"{url} is not an address such as http://127.0.0.1:8000.")
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json"}
        token = token or os.environ.get("KEPT_TOKEN")
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def _request(self, method: str, path: str, fields: dict[str, Any] | None = None) -> dict[str, Any]:
        address = self._address
        body = None if fields is None else json.dumps(fields, default=_as_json).encode()
        kind = http.client.HTTPSConnection if address.scheme == "https" else http.client.HTTPConnection
        connection = kind(address.netloc, timeout=self._timeout)
        try:
            connection.request(method, address.path.rstrip("/") + path, body, self._headers)
            response = connection.getresponse()
            content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise ServerError(f"{address.geturl()}: gave no answer ({error}). Is the server running?") from error
        finally:
            connection.close()
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        if response.status != 200 or not isinstance(answer, dict):
            cause = answer.get("detail") if isinstance(answer, dict) else f"it answered {content[:100]!r}"
            raise ServerError(f"{address.geturl()}: {cause}", response.status)
        return answer

    def _tell(self, vehicle: str, verb: str, **fields: Any) -> dict[str, Any]:
        return self._request("POST", f"/vehicles/{quote(vehicle, safe='')}/{verb}", fields)

    def health(self) -> dict[str, Any]:
        """Return the model's name, and the numbers of vehicles and of entries in the knowledge base."""
        return self._request("GET", "/health")

    def plan(self, history: Any = None, frames: Sequence[bytes] = (), **more: Any) -> dict[str, Any]:
        """Return the pipeline's result for one input. While the server is busy it tries again, until the timeout.

        Args:
            history: for KEPT, up to seven (x, y) rows that lie 0.5 s apart and end at (0, 0).
            frames: JPEG or PNG files, the oldest first.
            more: the request's other fields, such as `command`, `status` and `horizon_seconds`.
        """
        fields = {"frames": list(frames), **more, **({} if history is None else {"history": history})}
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return self._request("POST", "/plan", fields)
            except ServerError as error:
                if error.status not in _BUSY or time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_S)

    def step(self, vehicle: str, frame: bytes | dict[str, Any], time: float, **motion: Any) -> dict[str, Any]:
        """Return the vehicle's `v`, `w` and `status`. `motion` is its `pose`, or its `speed` and `yaw_rate`.

        It is never tried again, since a late command is a wrong one. Stop the vehicle on any `ServerError`.
        """
        return self._tell(vehicle, "step", frame=frame, time=time, **motion)

    def reset(self, vehicle: str) -> dict[str, Any]:
        """Start a new run, on the knowledge base as it is now."""
        return self._tell(vehicle, "reset")

    def go_to(self, vehicle: str, goal: Any) -> dict[str, Any]:
        """Send the vehicle to the end of the taught drive of that name, or to a place with a `drive` and a `time`."""
        return self._tell(vehicle, "go_to", goal=goal)

    def teach(self, vehicle: str) -> dict[str, Any]:
        """Record the steps that follow, while a person drives."""
        return self._tell(vehicle, "teach")

    def save(self, vehicle: str, drive: str | None = None) -> dict[str, Any]:
        """End the teaching, and add the pass to the knowledge base under the name `drive`."""
        return self._tell(vehicle, "save", drive=drive)

    def finish(self, vehicle: str) -> dict[str, Any]:
        """Save the pass if one is being taught, or drop it if it is too short. Call it after a vehicle's restart."""
        return self._tell(vehicle, "finish")

    def discard(self, vehicle: str) -> dict[str, Any]:
        """End the teaching, and keep nothing of it."""
        return self._tell(vehicle, "discard")

    def release(self, vehicle: str) -> dict[str, Any]:
        """Have the server forget the vehicle."""
        return self._tell(vehicle, "release")
