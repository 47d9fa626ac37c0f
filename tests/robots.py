"""Teaching the simulated robot any route, and letting a driver drive it."""

import math

import numpy as np
from PIL import Image

import kept
import memdccp
from data_builders.simulator.robot import RobotEnv
from tests.builders import write_csv

DRIVERS = ["kept", "memdccp", "repeat"]


def teach(folder, commands, start=(0, 0, 0), odometry=lambda poses: poses, has_yaw=True, box=False):
    """Record rows of (v, w, seconds) in `sim:rooms0` as a drive.csv, and return the true poses."""
    env, images = RobotEnv(0, start=start, box=box), []
    actions = [(v, w) for v, w, seconds in [(0, 0, 0.5), *commands, (0, 0, 0.5)] for _ in range(round(10 * seconds))]
    (frame, info), poses = env.reset(), []
    (folder / "images").mkdir(parents=True)
    for action in actions:
        images.append(f"images/{len(images)}.jpg")
        Image.fromarray(frame).save(folder / images[-1], quality=90)
        poses.append(info["pose"])
        frame, *_, info = env.step(np.array(action, float))
        assert not info["collision"]
    x, y, yaw = odometry(np.array(poses)).T
    write_csv(
        folder, {"time": np.arange(len(x)) / 10, "x": x, "y": y, "image": images} | ({"yaw": yaw} if has_yaw else {})
    )
    return np.array(poses)


def spin(degrees):
    """The command that turns that far on the spot, at 30 degrees a second."""
    return 0, math.copysign(math.radians(30), degrees), abs(degrees) / 30


def remember(name, sources, folder):
    if name == "kept":
        return kept.build_knowledge_base(sources, folder, stride=0.25)
    return memdccp.build_knowledge_base(sources, folder)


def driver_of(name, memory, **options):
    if name == "kept":
        return kept.Driver(memory, wait=None, **options)
    return memdccp.Driver(memory, baseline="repeat" if name == "repeat" else None, **{"wait": None} | options)


class Robot:
    """It drives on odometry that is 2% long and drifts, and keeps each command with the state in which it was given."""

    def __init__(self, driver, start=(0, 0, 0), box=False):
        self.driver, self.env = driver, RobotEnv(0, start=start, box=box)
        (self.frame, self.info), self.commands, self.poses = self.env.reset(), [], []

    def drive(self, seconds=90, **inputs):
        """Drive for that long, or until it has arrived. Return the last command."""
        for _ in range(round(10 * seconds)):
            rates = {"speed": 1.02 * self.info["speed"], "yaw_rate": self.info["yaw_rate"] + 0.005}
            given = {name: value(self.info) for name, value in inputs.items()}
            command = self.driver.step(self.frame, self.info["time"], **rates, **given)
            self.commands.append(command)
            self.poses.append(self.info["pose"])
            self.frame, *_, self.info = self.env.step(np.array([command.v, command.w]))
            assert not self.info["collision"]
            if command.status == "arrived":
                break
        return command

    def distance_to(self, pose):
        return float(np.linalg.norm(self.info["pose"][:2] - pose[:2]))
