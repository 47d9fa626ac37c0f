"""How the vehicle heads, and how far aside it is, against the teacher at the same place."""

import math
from dataclasses import dataclass

import numpy as np

from data_builders.control.route import Route
from data_builders.geometry import FloatArray, to_ego_frame, wrap_angle


@dataclass(frozen=True)
class HeadingSettings:
    shift_s: float = 0.3
    """How soon the views' shifts outweigh odometry."""
    wild_shift: float = 0.2
    """The most radians for which one shift is believed."""
    shear_s: float = 0.3
    """The seconds over which shears are averaged."""
    shear_gain: float = 1.0
    """The radians of heading that a shear of one width is worth."""
    steepest: float = 0.17
    """The most radians at which a vehicle drives forward to rejoin the path. Near a wall, a shear means little."""
    shear_gain_in_reverse: float = -1.5
    """Backing up, a vehicle must point away from the path to come back to it. A shift counts a sideways offset the
    other way, and this outweighs it."""
    rejoining_s: float = 1.5
    """The seconds at the top speed in which an offset is taken out."""


HEADING = HeadingSettings()


@dataclass(frozen=True)
class Heading:
    """A complementary filter: odometry carries the heading from frame to frame, and each view's shift corrects it."""

    angle: float = 0.0
    """How far left of the teacher the vehicle looks, in radians."""
    shear: float = 0.0
    """How far left of the teacher it is, as the shear of the ground in the picture."""

    def error(self, gear: int) -> float:
        """Return the radians by which to turn right, so as to come back to the taught path in that gear."""
        forward = min(max(HEADING.shear_gain * self.shear, -HEADING.steepest), HEADING.steepest)
        return self.angle + {1: forward, 0: 0.0, -1: HEADING.shear_gain_in_reverse * self.shear}[gear]

    def turned(self, radians: float) -> "Heading":
        return Heading(self.angle + radians, self.shear)

    def unseen(self, route: Route, metres: float) -> "Heading":
        """Return it after that many metres with no view, in which the steering has taken out some of the offset."""
        return Heading(self.angle, self.shear * math.exp(-metres / route.top_speed / HEADING.rejoining_s))

    def seen(self, angle: float, shear: float, seconds: float) -> "Heading":
        """Return it with a view's measurements, that many seconds after the last."""
        surprise = min(max(angle - self.angle, -HEADING.wild_shift), HEADING.wild_shift)
        return Heading(
            self.angle + (1 - math.exp(-seconds / HEADING.shift_s)) * surprise,
            self.shear + (1 - math.exp(-min(seconds / HEADING.shear_s, 1))) * (shear - self.shear),
        )


def heading_by_position(route: Route, near: int, pose: FloatArray) -> tuple[float, Heading]:
    """Return the position and the heading of a vehicle at `pose`, which is next to that keyframe in the same frame."""
    keyframe = route.places.keyframes[near]
    taught, leg = keyframe.pose, route.leg_at(near)
    assert taught is not None
    ahead, left = to_ego_frame(pose[:2], np.array(taught)).tolist()
    along = route.axis.values[near] + keyframe.gear * ahead
    position = min(max(route.position_at(along), leg.first), route.chain_ends[near])
    turned = route.turn(near, position)
    aim = math.atan((left - ahead * turned / 2) / route.top_speed / HEADING.rejoining_s)
    return position, Heading(float(wrap_angle(pose[2] - taught[2] - turned)) + keyframe.gear * aim)
