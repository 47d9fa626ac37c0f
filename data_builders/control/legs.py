"""A taught drive as legs, in each of which the vehicle drove forward, reversed, or turned one way on the spot."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from data_builders.files.frames import decode
from data_builders.places.keyframes import Keyframe
from data_builders.places.shift import edge_spectrum, shift_between

STEERED_ORIGINS = ("donkey",)
"""These formats log a car's commands, so a yaw rate with no speed is only the angle of its wheels."""


@dataclass(frozen=True)
class LegSettings:
    tightest_arc: float = 0.15
    """The radius in metres below which a turn is on the spot. The smallest steered cars need about 0.4."""
    least_yaw_rate: float = 0.05
    """In rad/s. A gyro's drift at a standstill is less."""
    standing: float = 0.03
    """The share of the top speed below which the vehicle stands."""
    least_turn: float = 0.1
    """The radians of the smallest turn on the spot that is a leg. Steering makes up for a smaller one."""
    least_reverse_s: float = 0.3
    """The seconds at the top speed that the shortest reverse covers. Less is a vehicle that rolled back."""
    least_shift: float = 0.3
    """The widths by which each radian of a turn must have shifted the view. A lens of 120 degrees gives 0.5."""
    widest_step: float = 0.5
    checked_steps: int = 8
    """The most radians between two frames whose shift is measured, and about how many such steps of a turn are."""
    least_stop_s: float = 1.0
    longest_wait_s: float = 3.0
    """A driver cannot see what the teacher waited for, so it repeats a longer stop for this long."""


LEGS = LegSettings()


@dataclass(frozen=True)
class Leg:
    first: int
    last: int
    """The keyframes at which it starts and ends."""
    gear: int
    """1 forward, -1 in reverse, and 0 on the spot."""
    wait: float = 0.0
    """The seconds for which the vehicle stands at its end."""
    beyond: float = 0.0
    """The metres that it went on after its last keyframe, before a turn on the spot began."""


def _move_of(keyframe: Keyframe, before: Keyframe, top_speed: float) -> str | None:
    """Name the move that led to `keyframe`. None if the vehicle stood."""
    seconds = (keyframe.time or 0.0) - (before.time or 0.0)
    metres, turn = keyframe.travelled or 0.0, keyframe.turned or 0.0
    if abs(turn) > LEGS.least_yaw_rate * seconds and metres < LEGS.tightest_arc * abs(turn):
        return "left" if turn > 0 else "right"
    if metres < LEGS.standing * top_speed * seconds:
        return None
    return "reverse" if keyframe.gear < 0 else "forward"


def _chains(keyframes: Sequence[Keyframe]) -> list[range]:
    starts = [number for number, keyframe in enumerate(keyframes) if not keyframe.follows]
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(keyframes)], strict=True)]


def _is_turn(span: Sequence[Keyframe]) -> bool:
    """Whether the vehicle really turned on the spot from the first of these keyframes to the last.

    A heading that was derived from the path jumps, and a gyro drifts, so the view must have shifted with the turn.
    """
    turns = [step.turned or 0.0 for step in span[1:]]
    metres, radians = sum(step.travelled or 0.0 for step in span[1:]), abs(sum(turns))
    if radians < LEGS.least_turn or metres > LEGS.tightest_arc * radians:
        return False
    pairs = zip(span, span[1:], turns, strict=False)
    shown = [(a.image, b.image, turn) for a, b, turn in pairs if a.image and b.image and abs(turn) < LEGS.widest_step]
    if not (shown := shown[:: len(shown) // LEGS.checked_steps + 1]):
        return len(turns) > 1
    shift = sum(
        shift_between(edge_spectrum(decode(after)), edge_spectrum(decode(before))) for before, after, _ in shown
    )
    return shift * sum(turn for *_, turn in shown) > LEGS.least_shift * sum(turn for *_, turn in shown) ** 2


def with_gears(keyframes: Sequence[Keyframe], top_speed: float, origins: Collection[str]) -> list[Keyframe]:
    """Return the keyframes of a route, each with the gear of its leg. They come with the gear of their own step.

    A step that is too small to be a leg of its own, and a stop, belong to the leg before them.
    """
    geared, can_turn = list(keyframes), not set(origins) <= set(STEERED_ORIGINS)
    for chain in _chains(keyframes):
        moves = {number: _move_of(keyframes[number], keyframes[number - 1], top_speed) for number in chain[1:]}
        gears: dict[int, int] = {}
        for move, members in groupby([number for number in moves if moves[number]], moves.__getitem__):
            numbers = list(members)
            steps = [keyframes[number] for number in numbers]
            if move == "forward":
                gears |= dict.fromkeys(numbers, 1)
            elif move == "reverse" and sum(step.travelled or 0.0 for step in steps) > LEGS.least_reverse_s * top_speed:
                gears |= dict.fromkeys(numbers, -1)
            elif move != "reverse" and can_turn and _is_turn(keyframes[numbers[0] - 1 : numbers[-1] + 1]):
                gears |= dict.fromkeys(numbers, 0)
        gear = next(iter(gears.values()), 1)
        for number in chain:
            gear = gears.get(number, gear)
            geared[number] = replace(keyframes[number], gear=gear)
    return geared


def legs_of(keyframes: Sequence[Keyframe], top_speed: float, with_stops: bool) -> list[Leg]:
    """Return the legs of keyframes that have their gears, in order. With `with_stops`, a stop ends a leg too."""
    legs = []
    for chain in _chains(keyframes):
        first, way, moved_at = chain[0], None, None
        for number in chain[1:]:
            keyframe, before = keyframes[number], keyframes[number - 1]
            if (move := _move_of(keyframe, before, top_speed)) is None:
                continue
            now = keyframe.gear or (move if move in ("left", "right") else way)
            stood = 0.0 if moved_at is None else (before.time or 0.0) - moved_at
            wait = min(stood, LEGS.longest_wait_s) if with_stops and stood >= LEGS.least_stop_s else 0.0
            if way is not None and (now != way or wait):
                beyond = keyframe.travelled or 0.0 if before.gear and not keyframe.gear else 0.0
                legs.append(Leg(first, number - 1, before.gear, wait, beyond))
                first = number - 1
            way, moved_at = now, keyframe.time
        legs.append(Leg(first, chain[-1], keyframes[chain[-1]].gear))
    return legs
