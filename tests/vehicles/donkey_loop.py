"""Run by Donkeycar's own Python: a real Vehicle, whose camera and motors are at the other end of a pipe."""

import json
import sys
import time

pipe, sys.stdout = sys.stdout, sys.stderr  # Donkeycar prints a banner

import donkeycar  # noqa: E402
import numpy as np  # noqa: E402
from donkeycar_part import KeptPilot  # noqa: E402


class Pilot(KeptPilot):
    """The simulated world waits for each answer, as a real one would not."""

    steps = 0

    def _step(self, moment):
        super()._step(moment)
        self.steps += 1

    def run_threaded(self, *inputs):
        before = self.steps
        super().run_threaded(*inputs)
        while self._latest is not None and self.steps == before:
            time.sleep(0.001)
        return self._give(self._latest)


class Hardware:
    time = 0.0

    def run(self, angle, throttle):
        print(json.dumps([angle or 0.0, throttle or 0.0, pilot.is_busy]), file=pipe, flush=True)
        if not (line := sys.stdin.readline()):
            raise KeyboardInterrupt
        given = json.loads(line)
        self.time = given["time"]
        return np.load(given["frame"]), *given["inputs"]


class Drivetrain:
    """As in Donkeycar's template, it is added after the pilot, and so is shut down after it."""

    def run(self):
        pass

    def shutdown(self):
        print(json.dumps({"was_saving": pilot.is_busy}), file=pipe, flush=True)


hardware, vehicle = Hardware(), donkeycar.Vehicle()
pilot = Pilot(sys.argv[1], **json.loads(sys.argv[2]), clock=lambda: hardware.time)
read = ["cam/image_array", "user/mode", "user/angle", "user/throttle", "recording"]
vehicle.add(hardware, inputs=["pilot/angle", "pilot/throttle"], outputs=read)
vehicle.add(pilot, inputs=read, outputs=["pilot/angle", "pilot/throttle"], threaded=True)
vehicle.add(Drivetrain())
vehicle.start(rate_hz=500)
