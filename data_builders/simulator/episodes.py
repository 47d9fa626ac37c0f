"""Every kind of simulated road in one form, ready to be driven in closed loop."""

from collections.abc import Callable
from dataclasses import dataclass

from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.simulator.circuits import RACING, SLOWEST, Circuit, Conditions, racing_action, simulate_shifted_lap
from data_builders.simulator.courses import build_course, course_rng, course_world, simulate_course
from data_builders.simulator.passes import PassWorld, expert_moments, mounted_camera, route_rng, simulate_pass
from data_builders.simulator.recording import STREET_S, drive_for, street_camera
from data_builders.simulator.recoveries import simulate_recoveries
from data_builders.simulator.rendering import PinholeCamera
from data_builders.simulator.routes import build_route
from data_builders.simulator.seeds import road_kind, simulated_passes, simulated_seeds
from data_builders.simulator.world import World

_PATIENCE, _SPARE_S = 3.0, 30.0  # an episode may take this many times as long as the expert, and this much more


@dataclass(frozen=True)
class Episode:
    start: Callable[[], World]
    """Gives the same world each time."""
    camera: PinholeCamera
    goal: float
    """The station at which the expert's recording ends."""
    time_limit: float
    scale: float = 1.0
    """Recorded metres for each of the simulator's."""
    expert: Callable[[World], tuple[float, float]] = World.expert_action


def simulate_road(kind: str, seed: int, number: int) -> Drive:
    """The drive `sim:<kind><seed>/<number>`."""
    if kind == "recovery-circuit":
        return simulate_shifted_lap(seed, number)
    if kind.startswith("recovery-"):
        return simulate_recoveries(kind.removeprefix("recovery-"), seed, number)
    return simulate_course(seed, number) if kind == "course" else simulate_pass(seed, number)


def pass_episode(kind: str, seed: int, number: int, way: int | None = None) -> Episode:
    """The light, traffic and camera of that pass of a "route" or a "course". It forks and ends as pass `way` does."""
    rng_of = course_rng if kind == "course" else route_rng
    route = build_course(seed).route if kind == "course" else build_route(seed)

    def world_of(each: int, way: int | None = None) -> PassWorld:
        rngs = rng_of(seed, each), None if way is None else rng_of(seed, way)
        return course_world(build_course(seed), *rngs) if kind == "course" else PassWorld(route, *rngs)

    recorded = world_of(number)
    end = expert_moments(recorded)[-1]
    camera = mounted_camera(recorded.expert.rng)  # a recording draws it after the drive
    if way is not None:
        end = expert_moments(world_of(way))[-1]
    return Episode(lambda: world_of(number, way), camera, end.station, _PATIENCE * end.time + _SPARE_S, route.scale)


def street_episode(seed: int) -> Episode:
    end = drive_for(World(seed, seconds=STREET_S), STREET_S)[-1]
    limit = _PATIENCE * end.time + _SPARE_S
    return Episode(lambda: World(seed, seconds=STREET_S), street_camera(seed)[0], end.station, limit)


def circuit_episode(circuit: Circuit, conditions: Conditions, seed: int = 0) -> Episode:
    (look, camera), road = conditions.scene(seed), circuit.road
    goal, limit = road.length - (0 if road.closed else 10), _PATIENCE * road.length / SLOWEST
    return Episode(lambda: World(circuit.seed, road, look, RACING), camera, goal, limit, expert=racing_action)


def episode_of(source: str, way: int | None = None) -> Episode:
    """Of one `sim:` source, `sim:circuit<seed>`, or a centre line's file."""
    if source.startswith(("sim:route", "sim:course")):
        episodes = [(road_kind(source), *each) for each in simulated_passes(source if "/" in source else f"{source}/1")]
        if len(episodes) == 1:
            return pass_episode(*episodes[0], way)
    elif source.startswith("sim:circuit") or not source.startswith("sim:"):
        return circuit_episode(Circuit.load(source.replace("sim:circuit", "sim:", 1)), Conditions())
    elif len(seeds := simulated_seeds(source)) == 1:
        return street_episode(seeds[0])
    raise InputError(f"{source}: names several roads. Give one, such as sim:course3/1.")
