"""The Donkeycar part. `make vehicles` installs Donkeycar apart, and runs it inside a real Vehicle too."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from data_builders.serving import donkeycar_part
from data_builders.serving.donkeycar_part import KeptPilot
from memdccp.service import MemDCCPService
from tests.vehicles.serving import TAUGHT, TODAY, drive_through, expert_moments, serving

pytestmark = pytest.mark.slow

THROTTLE, ANGLE = 30.0, 4.0


def teach_and_repeat(run):
    """`run` takes a frame, its time and the part's other inputs. It gives angle, throttle, and whether it is busy."""

    def when_ready(frame, now, *inputs):
        while (outputs := run(frame, now, *inputs))[2]:
            time.sleep(0.05)
        return outputs

    def teach(frame, info):
        v, w = info["expert_action"].tolist()
        when_ready(frame, info["time"], "user", -info["yaw_rate"] / ANGLE, info["speed"] / THROTTLE, True)
        return v, w

    def repeat(frame, info):
        angle, throttle, _ = when_ready(frame, info["time"], "local", 0.0, 0.0, False)
        return throttle * THROTTLE, -angle * ANGLE

    drive_through(TAUGHT, teach)
    return drive_through(TODAY, repeat)


def test_a_road_is_taught_and_driven_through_the_part(tmp_path):
    clock = [0.0]
    with serving(MemDCCPService(str(tmp_path / "kb"))) as port:
        pilot = KeptPilot(f"http://127.0.0.1:{port}", "car", THROTTLE, ANGLE, timeout=30, clock=lambda: clock[0])

        def run(frame, now, *inputs):
            clock[0] = now
            return *pilot.run(frame, *inputs), pilot.is_busy

        assert teach_and_repeat(run)["finished"]
        pilot.shutdown()


def test_it_stops_the_car_when_the_server_is_silent():
    ((frame, _),) = expert_moments(TODAY, 1)
    with serving(MemDCCPService()) as port:
        pilot = KeptPilot(f"http://127.0.0.1:{port}", timeout=2)
        pilot.run(frame)
        while pilot.is_busy:
            time.sleep(0.05)
        assert pilot.run(frame)[1] > 0
    with socket.create_server(("127.0.0.1", port)):  # it accepts, and never answers
        assert [pilot.run(frame) for _ in range(2)] == [(0.0, 0.0)] * 2
    assert pilot.status == "stopped: timed out"


@pytest.mark.skipif("DONKEYCAR_PYTHON" not in os.environ, reason="`make vehicles` runs it")
def test_the_same_inside_a_real_vehicle(tmp_path):
    (tmp_path / "donkeycar_part.py").write_text(Path(donkeycar_part.__file__).read_text())
    with serving(MemDCCPService(str(tmp_path / "kb"))) as port:
        command = [
            os.environ["DONKEYCAR_PYTHON"],
            Path(__file__).with_name("donkey_loop.py"),
            f"http://127.0.0.1:{port}",
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env={"PYTHONPATH": str(tmp_path)}, **pipes) as car:
            car.stdout.readline()

            def run(frame, now, *inputs):
                np.save(tmp_path / "frame.npy", frame)
                given = {"frame": str(tmp_path / "frame.npy"), "time": now, "inputs": inputs}
                print(json.dumps(given), file=car.stdin, flush=True)
                return json.loads(car.stdout.readline())

            assert teach_and_repeat(run)["finished"]
