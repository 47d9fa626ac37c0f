"""Run by Donkeycar's own Python: a real Vehicle, whose camera and motors are at the other end of a pipe."""

import json
import sys

pipe, sys.stdout = sys.stdout, sys.stderr  # Donkeycar prints a banner

import donkeycar  # noqa: E402
import numpy as np  # noqa: E402
from donkeycar_part import KeptPilot  # noqa: E402


class Hardware:
    time = 0.0

    def run(self, angle, throttle):
        print(json.dumps([angle or 0.0, throttle or 0.0, pilot.is_busy]), file=pipe, flush=True)
        if not (line := sys.stdin.readline()):
            raise KeyboardInterrupt
        given = json.loads(line)
        self.time = given["time"]
        return np.load(given["frame"]), *given["inputs"]


hardware, vehicle = Hardware(), donkeycar.Vehicle()
pilot = KeptPilot(sys.argv[1], throttle_scale=30.0, angle_scale=4.0, timeout=30, clock=lambda: hardware.time)
read = ["cam/image_array", "user/mode", "user/angle", "user/throttle", "recording"]
vehicle.add(hardware, inputs=["pilot/angle", "pilot/throttle"], outputs=read)
vehicle.add(pilot, inputs=read, outputs=["pilot/angle", "pilot/throttle"])
vehicle.start(rate_hz=500)
