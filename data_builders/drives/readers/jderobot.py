"""JdeRobot's recordings: numbered images with `data.csv`, or the older `Images/` with `data.json`."""

import re
from collections import Counter
from pathlib import Path

from data_builders.drives.readers.commands import LoggedCommand, drive_of_commands
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, named_frame
from data_builders.files.tables import read_table
from data_builders.files.text import read_start, read_text

_NUMBER = r"(-?\d+\.?\d*(?:[eE][-+]?\d+)?)"
_IMAGES = ("Images", "images")


def is_jderobot(path: Path) -> bool:
    start = read_start(path)
    if path.suffix.lower() == ".json":
        return bool(re.match(r'\s*\[?\s*\{[^{}]*"w"\s*:', start) and re.search(r'"v"\s*:', start))
    return bool(re.search(r"image[ _-]name", start, re.IGNORECASE))


def _number_of(name: str) -> int | None:
    digits = re.search(r"(\d{1,15})\D*$", name.rsplit(".", 1)[0])
    return int(digits[1]) if digits else None


def _from_csv(path: Path, skipped: Counter[str]) -> list[LoggedCommand]:
    table = read_table(path, required=["image_name", "v", "w"])
    speeds, yaw_rates = table.numbers("v"), table.numbers("w")
    times = table.moments("timestamp").tolist() if "timestamp" in table else [None] * len(speeds)
    commands = []
    for row, name in enumerate(table.texts("image_name")):
        if (number := _number_of(name)) is None:
            raise InputError(f"{table.place(row)}: image_name is {name[:40]!r}. Give a numbered image, such as 12.png.")
        commands.append(LoggedCommand(number, times[row], speeds[row], yaw_rates[row], named_frame(path.parent, name)))
    return commands


def _from_json(path: Path, skipped: Counter[str]) -> list[LoggedCommand]:
    """The objects run together, and may hold unquoted words, so this is no JSON. The nth is the nth image's."""
    folder = next((path.parent / name for name in _IMAGES if (path.parent / name).is_dir()), path.parent / _IMAGES[0])
    files = (file for file in folder.glob("[!.]*") if file.suffix.lower() in (".png", ".jpg", ".jpeg"))
    images = {number: file for file in files if (number := _number_of(file.name)) is not None}
    objects = read_text(path).split("{")[1:]
    first = 0 if 0 in images else 1
    numbers = sorted(images) if len(images) == len(objects) else range(first, first + len(objects))
    commands = []
    for position, (number, text) in enumerate(zip(numbers, objects, strict=True)):
        v, w = (re.search(rf'"{name}"\s*:\s*"?{_NUMBER}"?\s*[,}}]', text) for name in "vw")
        if v and w:
            frame = FileFrame(images.get(number, folder / f"{number}.png"))
            commands.append(LoggedCommand(position, None, float(v[1]), float(w[1]), frame))
        else:
            skipped["torn line"] += 1
    return commands


def read_jderobot(path: Path, frame_rate: float) -> Drive:
    """v and w are the commands, in m/s and rad/s, with w positive to the left as ours is."""
    skipped: Counter[str] = Counter()
    commands = (_from_json if path.suffix.lower() == ".json" else _from_csv)(path, skipped)
    if not commands:
        raise InputError(f'{path}: holds no object with numbers for "v" and "w". Check that this is the right file.')
    name = path.absolute().parent.resolve().name if path.stem.lower() == "data" else path.stem
    return drive_of_commands(name, commands, frame_rate, skipped)
