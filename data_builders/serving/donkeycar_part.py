"""A Donkeycar part that drives by `kept serve` or `memdccp serve`. Copy this one file into your car's folder.

    V.add(
        KeptPilot("http://127.0.0.1:8000"),
        inputs=["cam/image_array", "user/mode", "user/angle", "user/throttle", "recording"],
        outputs=["pilot/angle", "pilot/throttle"],
    )

What you drive while `recording` is on is taught. It needs nothing that Donkeycar lacks.
"""

import base64
import http.client
import io
import json
import logging
import os
import threading
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from PIL import Image

logger = logging.getLogger(__name__)

_TIGHTEST_TURN_M = 0.2
STOP = 0.0, 0.0
_SLOW_REQUEST_S, _RETRY_S = 300.0, 1.0
_FAULTS = (OSError, http.client.HTTPException, ValueError, KeyError, TypeError)


class KeptPilot:
    """Its outputs are zero whenever the server is silent, refuses a step, or is getting ready.

    Args:
        throttle_scale: the m/s of full throttle. With no encoder, the commands stand in for odometry.
        angle_scale: the rad/s of full lock. Use the two scales that the knowledge base was built with.
        timeout: the seconds for which a step waits for the server.
        token: the server's. None takes KEPT_TOKEN from the environment.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        name: str = "donkey",
        throttle_scale: float = 3.0,
        angle_scale: float = 2.0,
        timeout: float = 0.25,
        token: "str | None" = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._address, self._name, self._timeout, self._clock = urlsplit(url), name, timeout, clock
        if self._address.scheme not in ("http", "https") or not self._address.hostname:
            raise ValueError(f"{url} is not an address such as http://127.0.0.1:8000.")
        self._throttle_scale, self._angle_scale = throttle_scale, angle_scale
        token = token or os.environ.get("KEPT_TOKEN")
        self._headers = {"Content-Type": "application/json", **({"Authorization": f"Bearer {token}"} if token else {})}
        self._steps = self._connect(timeout)
        self._activity, self._last = "idle", STOP
        self._changing: threading.Thread | None = None
        self.status = "idle"
        """The server's last word, or why the car was stopped."""

    def _connect(self, timeout: float) -> http.client.HTTPConnection:
        kind = http.client.HTTPSConnection if self._address.scheme == "https" else http.client.HTTPConnection
        return kind(self._address.netloc, timeout=timeout)

    def _post(self, connection: http.client.HTTPConnection, verb: str, body: "dict[str, Any] | None" = None) -> Any:
        try:
            path = f"{self._address.path.rstrip('/')}/vehicles/{self._name}/{verb}"
            connection.request("POST", path, json.dumps(body or {}).encode(), self._headers)
            response = connection.getresponse()
            answer = json.loads(response.read())
        except _FAULTS:
            connection.close()  # or a late answer would be taken for the next step's
            raise
        if response.status != 200:
            raise ValueError(answer["detail"])
        return answer

    def _note(self, status: str) -> None:
        if status != self.status:
            logger.warning("%s: %s", self._name, status)
        self.status = status

    def _change_to(self, wanted: str) -> None:
        """It can take seconds, so it runs beside the vehicle's loop."""
        connection = self._connect(_SLOW_REQUEST_S)
        try:
            if self._activity == "teaching":
                try:
                    self._note("saved {drive}".format(**self._post(connection, "save")))
                except ValueError as error:
                    self._note(f"not saved: {error}")
                    if "too short" not in str(error) and "nothing to save" not in str(error):
                        raise
                    self._post(connection, "discard")
                self._activity = "idle"
            if wanted != "idle":
                self._post(connection, "teach" if wanted == "teaching" else "reset")
            self._activity = wanted
        except _FAULTS as error:
            self._note(f"stopped: {error}")
            time.sleep(_RETRY_S)
        finally:
            connection.close()

    @property
    def is_busy(self) -> bool:
        return self._changing is not None and self._changing.is_alive()

    def _step(self, image: Any, angle: float, speed: float) -> "tuple[float, float]":
        buffer = io.BytesIO()
        Image.fromarray(image).save(buffer, "JPEG", quality=90)
        most = abs(speed) / _TIGHTEST_TURN_M  # or steering at a standstill would be taught as a turn on the spot
        motion = {"time": self._clock(), "speed": speed, "yaw_rate": min(max(-angle * self._angle_scale, -most), most)}
        answer = self._post(self._steps, "step", {"frame": base64.b64encode(buffer.getvalue()).decode(), **motion})
        self._note(answer["status"])
        if self._activity == "teaching" and answer["status"] != "teaching":  # the server was started again
            self._activity = "idle"
        wanted = -float(answer["w"]) / self._angle_scale, float(answer["v"]) / self._throttle_scale
        return min(max(wanted[0], -1.0), 1.0), min(max(wanted[1], -1.0), 1.0)

    def run(
        self,
        image: Any,
        mode: "str | None" = "local",
        user_angle: "float | None" = None,
        user_throttle: "float | None" = None,
        recording: "bool | None" = False,
        speed: "float | None" = None,
    ) -> "tuple[float, float]":
        """The pilot's angle and throttle. `speed` is in m/s, from an encoder if the car has one."""
        is_user = mode in (None, "user")
        wanted = ("teaching" if recording else "idle") if is_user else "driving"
        (angle, throttle), self._last = self._last, STOP
        if not self.is_busy and wanted != self._activity:
            self._changing = threading.Thread(target=self._change_to, args=(wanted,), daemon=True)
            self._changing.start()
        if self.is_busy or wanted != self._activity or wanted == "idle" or image is None:
            return STOP
        angle = float(user_angle or 0.0) if is_user else angle
        throttle = throttle if mode == "local" else float(user_throttle or 0.0)
        try:
            outputs = self._step(image, angle, throttle * self._throttle_scale if speed is None else float(speed))
        except _FAULTS as error:
            self._note(f"stopped: {error}")
            return STOP
        self._last = STOP if is_user else outputs
        return self._last

    def shutdown(self) -> None:
        """A pass that is being taught is saved."""
        if self._changing is not None:
            self._changing.join()
        if self._activity == "teaching":
            self._change_to("idle")
        self._steps.close()
