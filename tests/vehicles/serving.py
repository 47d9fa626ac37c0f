"""A server in a thread, a client, and a simulated road to teach and drive through them."""

import base64
import http.client
import json
import threading
from contextlib import contextmanager

from PIL import Image

from data_builders.files.frames import encode
from data_builders.serving.server import listen, new_app, new_server
from data_builders.simulator.env import DrivingEnv

TAUGHT, TODAY = "sim:course3/0", "sim:course3/1"


@contextmanager
def serving(service, token=None):
    """Yields its port on loopback."""
    with listen("127.0.0.1", 0) as listener:
        server = new_server(new_app(service, token))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


class Client:
    def __init__(self, port):
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)

    def request(self, path, body=None, method="POST", **headers):
        data = None if body is None else json.dumps(body).encode()
        self._connection.request(method, path, data, {"Content-Type": "application/json"} | headers)
        response = self._connection.getresponse()
        return response.status, json.loads(response.read())

    def __call__(self, path, body=None):
        status, answer = self.request(path, body)
        assert status == 200, answer
        return answer


def as_text(frame, image_format="PNG"):
    return base64.b64encode(encode(Image.fromarray(frame), image_format)).decode()


def step_of(frame, info):
    return {"frame": as_text(frame), "time": info["time"], "pose": info["pose"].tolist()}


def drive_through(source, control):
    """`control` gives (v, w) for a frame and its info. Returns the last info. It teaches a little past the finish."""
    env = DrivingEnv(source=source)
    (frame, info), has_ended = env.reset(), False
    while not has_ended:
        frame, _, terminated, truncated, info = env.step(control(frame, info))
        has_ended = terminated or truncated
    for _ in range(15 if source == TAUGHT else 0):
        frame, *_, info = env.step(control(frame, info))
    return info


def expert_moments(source, count):
    env = DrivingEnv(source=source)
    moments = [env.reset()]
    while len(moments) < count:
        frame, *_, info = env.step(moments[-1][1]["expert_action"])
        moments.append((frame, info))
    return moments
