"""The localizer on real streets and across seasons, on frames that show nothing, and on a large map."""

import csv
import time

import numpy as np

from benchmarks.intervals import mean_with_interval
from data_builders.drives.record import FRONT
from data_builders.files.frames import decode
from data_builders.places import PlaceMap
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.place_map import Keyframe
from data_builders.simulator.courses import simulate_course

DINO = "facebook/dinov2-small"
_RIGHT_M, _CLAIM_M, _CLAIM = 25.0, 50.0, 0.9


def _street(folder):
    with (folder / "poses.csv").open() as file:
        rows = list(csv.DictReader(file))
    positions = np.array([[float(row["utm_e"]), float(row["utm_n"])] for row in rows])
    metres = np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)
    return [folder / row["image"] for row in rows], positions, metres.tolist()


def london(places, backbone):
    """Every fourth street is left off the map. Settings were chosen on every other group of four streets."""
    names = sorted(path.name.removesuffix("_a") for path in (places / "msls-london").glob("*_a"))
    mapped = {name: _street(places / "msls-london" / f"{name}_a") for n, name in enumerate(names) if n % 4 != 3}
    frames, travelled = ({name: street[column] for name, street in mapped.items()} for column in (0, 2))
    known, asked = PlaceMap.from_frames(frames, travelled, backbone), []
    everywhere = np.vstack([positions for _, positions, _ in mapped.values()])
    for number, name in enumerate(names):
        localizer = known.localizer()
        for frame, position, metres in zip(*_street(places / "msls-london" / f"{name}_b"), strict=True):
            fix = localizer(frame, metres)
            error = np.linalg.norm(mapped[fix.drive][1][fix.frame] - position)
            asked.append((number, error, fix.probability, np.linalg.norm(everywhere - position, axis=1).min()))
    street, error, probability, nearest = np.transpose(asked)
    is_claim, is_tuned, has_match = probability >= _CLAIM, street // 4 % 2 == 0, nearest <= _RIGHT_M
    for half, chosen in (("all", street >= 0), ("tuning", is_tuned), ("held-out", ~is_tuned)):
        figures = {
            "right": (error <= _RIGHT_M, has_match),
            "claims that are right": (error <= _CLAIM_M, is_claim),
            "covered": (is_claim, street >= 0),
            "claims on unmapped streets": (is_claim, street % 4 == 3),
        }
        shares = {
            name: mean_with_interval(hit[of & chosen], street[of & chosen]) for name, (hit, of) in figures.items()
        }
        yield {
            "case": f"msls-london, {backbone or 'default'}, {half} streets",
            **shares,
            "distinct": known.distinctness(),
        }


def seasons(places, name, mapped, asked):
    """Frame i is the same place in both. A new localizer starts at each quarter, with no odometry."""
    first, second = (sorted((places / name / season).glob("*.*g")) for season in (mapped, asked))
    known, fixes = PlaceMap.from_frames({mapped: first}), []
    for part in np.array_split(second, 4):
        localizer = known.localizer()
        fixes += [localizer(frame) for frame in part]
    numbers = np.arange(len(fixes))
    is_right, stretch = abs([fix.frame for fix in fixes] - numbers) <= 1, numbers * 12 // len(fixes)
    row = {"case": name, "right": mean_with_interval(is_right, stretch), "distinct": known.distinctness()}
    if (places / name / "shifts.csv").exists():
        measured = np.loadtxt(places / name / "shifts.csv", delimiter=",", skiprows=1, usecols=1)
        errors = abs([fix.shift for fix in fixes] - measured)[[fix.frame for fix in fixes] == numbers]
        row["median error of the shift"] = round(float(np.median(errors)), 3)
    return row


def _course(seed, number):
    drive = simulate_course(seed, number)
    return list(drive.cameras[FRONT].frames), (0.1 * abs(drive.speed)).tolist()


def blinded(courses=range(10)):
    """The seconds until the probability is under 0.1, when the camera fails halfway along a simulated course."""
    rng, seconds = np.random.default_rng(0), {"black": [], "noise": [], "frozen": []}
    for seed in courses:
        (taught, metres), (frames, travelled) = _course(seed, 0), _course(seed, 1)
        known, half = PlaceMap.from_frames({"taught": taught}, {"taught": metres}), len(frames) // 2
        for kind, taken in seconds.items():
            localizer, count = known.localizer(), 0
            for frame, step in zip(frames[half - 30 : half], travelled[half - 30 : half], strict=True):
                fix = localizer(frame, step)
            while fix.probability >= 0.1 and half + count < len(frames):
                noise = rng.integers(256, size=(80, 160, 3), dtype=np.uint8)
                shown = {"black": 0 * noise, "noise": noise, "frozen": frames[half - 1]}[kind]
                fix, count = localizer(shown, travelled[half + count]), count + 1
            taken.append(count / 10)
    return {"case": "seconds until lost, at most"} | {kind: max(taken) for kind, taken in seconds.items()}


def step_times(hours=(1 / 6, 10), rate=2):
    """The maps hold one course, among mixtures of other courses' descriptors."""
    descriptor, rng, (taught, metres) = PlaceDescriptor(), np.random.default_rng(0), _course(0, 0)
    others = descriptor([decode(frame) for seed in range(1, 21) for frame in _course(seed, 0)[0][::5]])
    own = descriptor([decode(frame) for frame in taught[::5]])
    frames, travelled = _course(0, 1)
    row = {"case": "ms for a localizer step"}
    for length in hours:
        count = round(length * 3600 * rate)
        mixed = others[rng.integers(len(others), size=(2, count - len(own)))].sum(axis=0)
        vectors = np.vstack([own, mixed / np.linalg.norm(mixed, axis=1, keepdims=True)])
        step = 5 * float(np.mean(metres))
        keyframes = [Keyframe("drive", n, taught[5 * n % len(taught)], n > 0, step) for n in range(count)]
        localizer, seconds = PlaceMap(descriptor, keyframes, vectors).localizer(), []
        for frame, moved in zip(frames, travelled, strict=True):
            frame.read()  # rendering is not the localizer's work
            start = time.perf_counter()
            localizer(frame, moved)
            seconds.append(time.perf_counter() - start)
        row[f"{60 * length:.0f} minutes"] = round(1000 * float(np.median(seconds)), 2)
    return row


def rows(data, _):
    yield from london(data / "places", None)
    yield seasons(data / "places", "nordland", "summer", "winter")
    yield seasons(data / "places", "stromovka", "leafy", "snow")
    yield blinded()
    yield step_times()
    yield from london(data / "places", DINO)
