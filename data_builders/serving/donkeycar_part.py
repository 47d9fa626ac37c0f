"""A Donkeycar part that drives by `kept serve` or `memdccp serve`. Copy this one file into your car's folder.

In manage.py, add it above the line that makes `aiLauncher`, outside `if model_path:` and with no run condition:

    V.add(
        KeptPilot("http://127.0.0.1:8000"),
        inputs=["cam/image_array", "user/mode", "user/angle", "user/throttle", "recording"],
        outputs=["pilot/angle", "pilot/throttle"],
        threaded=True,
    )

What you drive while `recording` is on is taught. It runs on Python 3.6, and needs nothing that Donkeycar lacks.
"""

import base64
import http.client
import io
import json
import logging
import math
import os
import threading
import time
from typing import Any, Callable, Dict, NamedTuple, Optional, Tuple
from urllib.parse import urlsplit

from PIL import Image

logger = logging.getLogger(__name__)

STOP = 0.0, 0.0
_TIGHTEST_TURN_M = 0.2
_SLOW_REQUEST_S, _RETRY_S = 300.0, 1.0
_FAULTS = (OSError, http.client.HTTPException, ValueError, KeyError, TypeError)


class _Moment(NamedTuple):
    image: Any
    time: float
    pose: Tuple[float, float, float]
    run: int
    """Counts the changes between teaching and driving, so that a late answer is not taken for the next run's."""


def _clipped(value: float, most: float = 1.0) -> float:
    return min(max(value, -most), most)


class KeptPilot:
    """Its outputs are zero whenever the server is silent, refuses a step, or is getting ready.

    Args:
        throttle_scale: the m/s of full throttle. With no encoder, the commands stand in for odometry.
        angle_scale: the curvature of full lock in 1/m, which is its rad/s at 1 m/s. Use the two scales that the
            knowledge base was built with.
        timeout: the seconds for which a step waits for the server, and for which its answer stands.
        token: the server's. None takes KEPT_TOKEN from the environment.
        least_throttle: the car stands below it, so any command to move is at least this.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        name: str = "donkey",
        throttle_scale: float = 3.0,
        angle_scale: float = 2.0,
        timeout: float = 0.25,
        token: Optional[str] = None,
        clock: Callable[[], float] = time.monotonic,
        least_throttle: float = 0.1,
    ) -> None:
        self._address, self._name, self._timeout, self._clock = urlsplit(url), name, timeout, clock
        if self._address.scheme not in ("http", "https") or not self._address.hostname:
            raise ValueError(f"{url} is not an address such as http://127.0.0.1:8000.")
        if not (throttle_scale > 0 and angle_scale > 0 and 0 <= least_throttle < 1):
            raise ValueError("Give throttle_scale and angle_scale above 0, and least_throttle from 0 to below 1.")
        self._throttle_scale, self._angle_scale, self._least_throttle = throttle_scale, angle_scale, least_throttle
        token = token or os.environ.get("KEPT_TOKEN")
        self._headers = {"Content-Type": "application/json", **({"Authorization": f"Bearer {token}"} if token else {})}
        self._steps = self._connect(timeout)
        self._stepping = threading.Lock()
        self._activity = "idle"
        self._run = 0
        self._changing: Optional[threading.Thread] = None
        self._steers_by_yaw_rate = False
        self._pose = 0.0, 0.0, 0.0
        self._read_at: Optional[float] = None
        self._applied = STOP
        self._answer = STOP, 0.0, -1  # the outputs, when they came, and their run
        self._latest: Optional[_Moment] = None
        self._has_news = threading.Event()
        self._has_ended = False
        self.status = "idle"
        """The server's last word, or why the car was stopped."""

    def _connect(self, timeout: float) -> http.client.HTTPConnection:
        kind = http.client.HTTPSConnection if self._address.scheme == "https" else http.client.HTTPConnection
        return kind(self._address.netloc, timeout=timeout)

    def _post(self, connection: http.client.HTTPConnection, verb: str, body: Optional[Dict[str, Any]] = None) -> Any:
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
        """First save whatever is being taught, which may be a pass from before the car lost its power."""
        connection = self._connect(_SLOW_REQUEST_S)
        try:
            with self._stepping:
                self._steps.close()  # the server may have closed it, while the car was idle
                finished = self._post(connection, "finish")
                if finished["drive"] or finished["dropped"]:
                    self._note(
                        f"saved {finished['drive']}" if finished["drive"] else f"not saved: {finished['dropped']}"
                    )
                self._activity = "idle"
                if wanted != "idle":
                    state = self._post(connection, "teach" if wanted == "teaching" else "reset")
                    self._steers_by_yaw_rate = state["steering"] == "yaw-rate"
                self._activity = wanted
        except _FAULTS as error:
            self._note(f"stopped: {error}")
            time.sleep(_RETRY_S)
        finally:
            connection.close()

    @property
    def is_busy(self) -> bool:
        """Whether it is saving a pass or starting a run, which can take seconds."""
        return self._changing is not None and self._changing.is_alive()

    def _yaw_rate(self, angle: float, speed: float) -> float:
        """Donkeycar's angle is to the right. An older knowledge base took it for a yaw rate, at any speed."""
        if self._steers_by_yaw_rate:
            return _clipped(-angle * self._angle_scale, abs(speed) / _TIGHTEST_TURN_M)
        return -angle * self._angle_scale * speed

    def _outputs_for(self, speed: float, yaw_rate: float) -> Tuple[float, float]:
        if not speed:
            return STOP
        angle = -yaw_rate / self._angle_scale / (1.0 if self._steers_by_yaw_rate else speed)
        throttle = max(abs(speed) / self._throttle_scale, self._least_throttle)
        return _clipped(angle), _clipped(math.copysign(throttle, speed))

    def _move_on(self, angle: float, throttle: float, speed: Optional[float]) -> float:
        """Add the arc that the car has driven since the last call to its pose, and return the time."""
        now = self._clock()
        seconds, self._read_at = 0.0 if self._read_at is None else now - self._read_at, now
        if speed is None:
            speed = throttle * self._throttle_scale if abs(throttle) >= self._least_throttle else 0.0
        x, y, yaw = self._pose
        metres, turn = float(speed) * seconds, self._yaw_rate(angle, float(speed)) * seconds
        if math.isfinite(metres + turn):
            self._pose = x + metres * math.cos(yaw + turn / 2), y + metres * math.sin(yaw + turn / 2), yaw + turn
        return now

    def _read(
        self,
        image: Any,
        mode: Optional[str],
        user_angle: Optional[float],
        user_throttle: Optional[float],
        recording: Optional[bool],
        speed: Optional[float],
    ) -> Optional[_Moment]:
        """Follow the car's mode and its motion. Return what to send to the server, if anything."""
        is_user = mode in (None, "user")
        wanted = ("teaching" if recording else "idle") if is_user else "driving"
        angle = float(user_angle or 0.0) if is_user else self._applied[0]
        throttle = float(user_throttle or 0.0) if is_user or mode == "local_angle" else self._applied[1]
        now = self._move_on(angle, throttle, speed)
        if self._has_ended or self.is_busy:
            return None
        if wanted != self._activity:
            self._run += 1
            self._changing = threading.Thread(target=self._change_to, args=(wanted,), daemon=True)
            self._changing.start()
            return None
        return None if wanted == "idle" or image is None else _Moment(image, now, self._pose, self._run)

    def _step(self, moment: _Moment) -> None:
        outputs = STOP
        try:
            buffer = io.BytesIO()
            Image.fromarray(moment.image).save(buffer, "JPEG", quality=90)
            step = {"frame": base64.b64encode(buffer.getvalue()).decode(), "time": moment.time, "pose": moment.pose}
            with self._stepping:
                if moment.run != self._run:
                    return
                answer = self._post(self._steps, "step", step)
                if self._activity == "teaching" and answer["status"] != "teaching":  # the server was started again
                    self._activity = "idle"
            self._note(answer["status"])
            outputs = self._outputs_for(float(answer["v"]), float(answer["w"]))
        except _FAULTS as error:
            self._note(f"stopped: {error}")
        self._answer = outputs, self._clock(), moment.run

    def _give(self, moment: Optional[_Moment]) -> Tuple[float, float]:
        outputs, answered_at, run = self._answer
        is_fresh = moment is not None and run == moment.run and self._clock() - answered_at <= self._timeout
        self._applied = outputs if is_fresh and self._activity == "driving" else STOP
        return self._applied

    def run(
        self,
        image: Any,
        mode: Optional[str] = "local",
        user_angle: Optional[float] = None,
        user_throttle: Optional[float] = None,
        recording: Optional[bool] = False,
        speed: Optional[float] = None,
    ) -> Tuple[float, float]:
        """Wait for the server, and return the pilot's angle and throttle. `speed` is an encoder's, in m/s."""
        moment = self._read(image, mode, user_angle, user_throttle, recording, speed)
        if moment is not None:
            self._step(moment)
        return self._give(moment)

    def run_threaded(
        self,
        image: Any,
        mode: Optional[str] = "local",
        user_angle: Optional[float] = None,
        user_throttle: Optional[float] = None,
        recording: Optional[bool] = False,
        speed: Optional[float] = None,
    ) -> Tuple[float, float]:
        """As `run`, but return the last answer at once. `update` sends the frame."""
        moment = self._latest = self._read(image, mode, user_angle, user_throttle, recording, speed)
        self._has_news.set()
        return self._give(moment)

    def update(self) -> None:
        """Send the latest frame whenever the server is free. Donkeycar runs this in a thread."""
        sent = None
        while self._has_news.wait() and not self._has_ended:
            self._has_news.clear()
            moment = self._latest
            if moment is not None and moment is not sent:
                self._step(moment)
                sent = moment

    def shutdown(self) -> None:
        """Return at once, since the motor keeps its throttle until Donkeycar has shut down the parts before it.

        A pass that is being taught is saved in a thread, which Python waits for before it exits.
        """
        self._has_ended = True
        self._has_news.set()
        earlier = self._changing

        def save_and_close() -> None:
            if earlier is not None:
                earlier.join()
            if self._activity == "teaching":
                self._change_to("idle")
            with self._stepping:
                self._steps.close()

        self._changing = threading.Thread(target=save_and_close, daemon=False)
        self._changing.start()
