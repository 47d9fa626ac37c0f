"""What is new, what is in the way, and places by words, on real frames: python -m benchmarks.seeing DATA [PART...]

DATA holds `places`, with the recordings that docs/results.md names. Each row is a line of JSON.
"""

import argparse
import csv
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from transformers import pipeline

import kept
from benchmarks.places import DINO
from data_builders.files.frames import FileFrame, decode
from data_builders.perception.naming import Namer
from data_builders.perception.word_defaults import FITS_WELL, IMAGE_TEXT_MODEL
from data_builders.perception.words import ImageTextModel, fit_of
from data_builders.places import PlaceMap

DETR, SMOLVLM = "facebook/detr-resnet-50", "HuggingFaceTB/SmolVLM-256M-Instruct"
SECOND_HALF = 400  # the frame of `corridor/changed` from which no setting was chosen
NAMES = {"chair": ("chair", "stool"), "stool": ("stool", "chair"), "carton": ("box", "carton", "package")}
NAMES |= {"box": ("box", "carton", "crate"), "suitcase": ("suitcase", "luggage"), "bin": ("bin", "can", "bucket")}
"""For the last word of a label, the words of which a right name holds one."""
# The phrases and their places were written down from the pictures before any was searched for.
IN_THE_CORRIDOR = {
    "a black office chair in the hallway": (0, 80),
    "a desk with a computer monitor behind an open door": (112, 148),
    "a ladder leaning against a purple wall": (75, 228),
    "a tall cardboard box by a yellow wall": (228, 318),
    "a small box lying on the floor": (325, 368),
    "closed grey double doors": (375, 405),
    "a meeting room with a table and chairs": (445, 478),
    "a red wall": (475, 522),
    "desks under a row of windows": (545, 625),
    "a ring light on a tripod": (605, 686),
}
IN_LONDON = {
    "a petrol station": "street00_a",
    "a building covered in scaffolding": "street08_a",
    "a crowd of shoppers by a yellow box junction": "street10_a",
    "a roadworks sign by an iron fence": "street14_a",
    "a grand stone palace with a clock tower": "street20_a",
    "the back of the number 24 bus": "street24_a",
    "a wide sandy path in a park": "street38_a",
    "a railway bridge and tower blocks": "street40_a",
    "a red post box": "street42_a",
    "a motorway": "street44_a",
}
NOWHERE = (
    "a sandy beach with palm trees",
    "a snowy mountain",
    "a swimming pool",
    "a herd of cows",
    "an airport runway",
)


def _rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def _box_of(label):
    return [float(label[edge]) for edge in ("x0", "y0", "x1", "y1")]


def _hit(label, changes):
    """Return the first of the three strongest changes whose centre lies in the label's box."""
    low, high = np.reshape(_box_of(label), (2, 2))
    centres = [np.reshape(change.box, (2, 2)).mean(axis=0) for change in changes[:3]]
    return next(
        (c for c, centre in zip(changes, centres, strict=False) if ((low <= centre) & (centre <= high)).all()), None
    )


def _named(folder, hits):
    """Name each thing from its strongest change. One that was never found counts as named wrongly."""
    namer, names, right = Namer(SMOLVLM), {}, 0
    for thing, found in hits.items():
        label, change = max(found, key=lambda each: each[1].score if each[1] else 0)
        names[thing] = change and namer(decode(FileFrame(folder / label["image"])), change.box)
        kind = thing.removesuffix(" (moved)").split()[-1]
        right += any(word in (names[thing] or "").split() for word in NAMES[kind])
    return {"case": f"names, {SMOLVLM}", "right": right, "things": len(names), "names": names}


def corridor(places):
    folder = places / "corridor"
    labels = _rows_of(folder / "labels.csv")
    for backbone in (None, DINO):
        known = PlaceMap.from_frames({"reference": sorted((folder / "reference").glob("*.jpg"))}, backbone=backbone)
        watch, hits = known.change_detector(), defaultdict(list)
        seen = [(label, watch(folder / label["image"])) for label in labels]
        for half, part in (("all", seen), ("first half", seen[:SECOND_HALF]), ("second half", seen[SECOND_HALF:])):
            boxed = [_hit(label, changes) is not None for label, changes in part if label["x0"]]
            clear = [bool(changes) for label, changes in part if label["label"] == "no change nearby"]
            counts = {"boxes": len(boxed), "found": sum(boxed), "unchanged": len(clear), "with a change": sum(clear)}
            yield {"case": f"corridor, {backbone or 'default'}, {half}"} | counts
    for label, changes in seen:
        if label["x0"]:
            hits[label["object"]].append((label, _hit(label, changes)))
    yield _named(folder, hits)


def lanes(places):
    """Each frame stands for the seven of a car that does 6 m/s, and nothing is known of its camera."""
    kept.register()
    planner, plans = pipeline("trajectory-planning", detector=DETR), defaultdict(list)
    for row in _rows_of(places / "london-lanes.csv"):
        frames, history = [places / "msls-london" / row["image"]] * 7, [(3.0 * step, 0.0) for step in range(-6, 1)]
        plans[row["lane"]].append(planner({"frames": frames, "history": history}))
    for lane, each in plans.items():
        in_path = sum(any(obstacle["in_path"] for obstacle in plan["obstacles"]) for plan in each)
        metres = round(float(np.mean([plan["trajectory"][-1][0] for plan in each])), 1)
        yield {"case": f"{lane} lanes, {DETR}", "frames": len(each), "in path": in_path, "metres planned": metres}


def words(places):
    model = ImageTextModel(IMAGE_TEXT_MODEL)
    indoors = sorted((places / "corridor" / "reference").glob("*.jpg"))[::5]
    streets = sorted(places.glob("msls-london/*_a"))
    outdoors = [file for street in streets for file in sorted(street.glob("*.jpg"))[::4]]
    cases = {
        "corridor": (indoors, IN_THE_CORRIDOR, lambda row, span: span[0] <= 5 * row <= span[1]),
        "msls-london": (outdoors, IN_LONDON, lambda row, street: outdoors[row].parent.name == street),
    }
    for case, (files, phrases, is_right) in cases.items():
        images = np.vstack(
            [model.images([FileFrame(file) for file in files[n : n + 16]]) for n in range(0, len(files), 16)]
        )
        fits = {phrase: fit_of(model, images, phrase) for phrase in (*phrases, *NOWHERE)}
        wrong = [phrase for phrase, place in phrases.items() if not is_right(fits[phrase].argmax(), place)]
        row = {"case": f"words, {case}", "frames": len(files), "right": len(phrases) - len(wrong), "wrong": wrong}
        for name, asked in (("its phrases that fit well", phrases), ("phrases of elsewhere that fit well", NOWHERE)):
            row[name] = f"{sum(fits[phrase].max() >= FITS_WELL for phrase in asked)} of {len(asked)}"
        yield row


def main():
    known = {part.__name__: part for part in (corridor, lanes, words)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"Of {', '.join(known)}. The default is all.")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - known.keys():
        parser.error(f"{', '.join(unknown)}: no such part. The parts are {', '.join(known)}.")
    for part in arguments.parts or known:
        for row in known[part](arguments.data / "places"):
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
