"""Racing circuits with a red line: an expert that follows it, its recorded laps, and disturbances."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from data_builders.arguments import setting
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.geometry import direction
from data_builders.simulator.driver import TICK_S, DrivingStyle, lane_curvature
from data_builders.simulator.look import Look
from data_builders.simulator.recording import RenderedFrame
from data_builders.simulator.rendering import PinholeCamera
from data_builders.simulator.road import Road, read_road
from data_builders.simulator.seeds import simulated_seeds
from data_builders.simulator.world import World

RACING = DrivingStyle(cruise_speed=16.0, braking=10.0, cornering=9.0)
SLOWEST = 6.5
_TIGHTEST_M = 2.2
_STANDARD = Look(marking="red line")
LOOKS = {
    "standard": _STANDARD,
    "no-line": replace(_STANDARD, marking="none"),
    "white": replace(_STANDARD, asphalt=(225, 225, 220)),
    "desert": replace(_STANDARD, asphalt=(165, 120, 80), ground=(205, 170, 110), sky=(240, 205, 160), texture=0.2),
    "night": replace(_STANDARD, sky=(20, 25, 60), light=0.3, haze_m=60.0),
}


def procedural_circuit(seed: int) -> Road:
    """A closed line of about 500 m, with straights, sweeps and hairpins."""
    rng = np.random.default_rng([seed, 2])
    while True:
        count = rng.integers(9, 17)
        angles = (np.arange(count) + rng.uniform(-0.35, 0.35, count)) * 2 * np.pi / count
        corners = direction(angles) * rng.uniform(25, 85, (count, 1)) * [rng.uniform(1, 1.5), 1]
        # Points close to each corner keep the line straight between corners, and set how tight each is.
        sides, cuts = np.roll(corners, -1, axis=0) - corners, rng.uniform(0.08, 0.4, (count, 1))
        shares = np.linspace(cuts, 1 - np.roll(cuts, -1, axis=0), 3, axis=1)
        points = (corners[:, None] + shares * sides[:, None]).reshape(-1, 2)
        points = np.vstack([points, points[0]])
        along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        road = Road.from_centre_line(CubicSpline(along, points, bc_type="periodic")(np.linspace(0, along[-1], 2000)))
        if abs(road.curvature).max() < 1 / _TIGHTEST_M:
            return road


@dataclass(frozen=True)
class Circuit:
    """Its name decides the scenery, so that every lap of it passes the same buildings."""

    name: str
    road: Road

    @classmethod
    def load(cls, source: str, scale: float = 1.0, reverse: bool = False) -> "Circuit":
        """`source` is a CSV or GeoJSON centre line, or `sim:<seed>`."""
        if not 0 < scale < np.inf:
            raise InputError(f"{setting('scale')} is {scale}. Give a factor above 0.")
        if source.startswith("sim:"):
            if len(seeds := simulated_seeds(source)) > 1:
                raise InputError(f"{source}: give one circuit at a time, such as sim:{seeds[0]}.")
            name, road = f"sim{seeds[0]}", procedural_circuit(seeds[0])
            road = road if scale == 1 else Road.from_centre_line(road.points * scale)
        else:
            name, road = Path(source).stem, read_road(Path(source), scale)
        return cls(name, Road(road.points[::-1].copy(), road.closed) if reverse else road)

    @property
    def seed(self) -> int:
        return zlib.crc32(self.name.encode())


@dataclass(frozen=True)
class Conditions:
    look: str = "standard"
    """One of `LOOKS`, or "random"."""
    shift: float = 0.0
    """Metres by which the camera sits to the left."""
    tilt: float = 0.0
    """Radians by which it points further down."""
    noise: float = 0.0
    """The share of pixels that turn black or white."""

    def __post_init__(self) -> None:
        if self.look not in (*LOOKS, "random"):
            raise InputError(f"{setting('look')} is {self.look!r}. Choose from {', '.join(LOOKS)}, random.")
        if not (abs(self.shift) <= 3 and abs(self.tilt) <= 1 and 0 <= self.noise <= 1):
            raise InputError(
                f"Give {setting('shift')} within 3 m, {setting('tilt')} within 1 radian, "
                f"and {setting('noise')} from 0 to 1."
            )

    def scene(self, seed: int) -> tuple[Look, PinholeCamera]:
        look = LOOKS.get(self.look) or replace(Look.random(np.random.default_rng([seed, 3])), marking="red line")
        place = {"position": (0.0, self.shift, 2.2), "pitch": np.radians(20.0) + self.tilt}
        return look, PinholeCamera(128, 64, np.radians(100.0), noise=self.noise, **place)


def racing_action(world: World, shift: float = 0.0) -> tuple[float, float]:
    """Speed for the bends in sight, and pure pursuit. It has no momentum, so one picture is enough to imitate it.

    `shift` gives the action of a car that is that many metres further left.
    """
    now = world.now
    pose = now.pose + np.append(shift * direction(now.pose[2] + np.pi / 2), 0)
    speed = max(SLOWEST, world.expert.wanted_speed(now.station + 1.0))
    return speed, speed * lane_curvature(world.road, pose, now.station + 1.5 + 0.25 * speed)


def record_lap(
    circuit: Circuit, conditions: Conditions, seed: int, name: str, wobble: float = 0.3, for_camera: bool = False
) -> Drive:
    """The expert's commands for one lap, at 10 Hz.

    `wobble` is rad/s of steering error that the car makes and the commands correct, so that a lap shows recoveries.
    `for_camera` records what a car whose centre is under the shifted camera should do.
    """
    look, camera = conditions.scene(seed)
    world, rng = World(circuit.seed, circuit.road, look, RACING), np.random.default_rng([seed, 4])
    frames, commands, error = [], [], 0.0
    while not world.finished:
        frames.append(RenderedFrame(world, world.now, camera))
        speed, yaw_rate = racing_action(world)
        commands.append(racing_action(world, conditions.shift) if for_camera else (speed, yaw_rate))
        error = 0.85 * error + np.sqrt(1 - 0.85**2) * wobble * rng.standard_normal()
        world.step(speed * rng.uniform(0.9, 1.1), yaw_rate + error)
        if len(frames) * TICK_S > 3 * circuit.road.length / SLOWEST:
            raise InputError(
                f"{circuit.name}: the expert cannot finish a lap. "
                f"Raise {setting('scale')}, or lower {setting('wobble')}."
            )
    speeds, yaw_rates = np.transpose(commands)
    return Drive.from_motion(name, np.arange(len(frames)) * TICK_S, speeds, yaw_rates, cameras={FRONT: Camera(frames)})


def simulate_shifted_lap(seed: int, number: int) -> Drive:
    """`sim:recovery-circuit<seed>/<number>`: a lap through a camera that is up to 1.5 m to one side.

    As with PilotNet's side cameras, the commands are those that would bring that camera back over the line.
    """
    rng = np.random.default_rng([seed, 12, number])
    circuit = Circuit.load(f"sim:{seed}", reverse=bool(number % 2))
    conditions = Conditions("random" if rng.random() < 0.5 else "standard", shift=rng.uniform(-1.5, 1.5))
    return record_lap(circuit, conditions, seed + number, f"{circuit.name}-recovery{number}", for_camera=True)


def simulate_lap(seed: int) -> Drive:
    """What `sim:<seed>` is to a controller: a lap of that circuit. Odd seeds run in reverse, in a random look."""
    circuit = Circuit.load(f"sim:{seed}", reverse=bool(seed % 2))
    return record_lap(circuit, Conditions("random" if seed % 2 else "standard"), seed, circuit.name)
