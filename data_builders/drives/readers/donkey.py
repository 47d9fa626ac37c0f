"""DonkeyCar tubs: v1, with a file for each record, and v2, with catalogs."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from data_builders.drives.readers.commands import Command, drive_of_commands
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.tables import parse_iso_time
from data_builders.files.text import parse_json, read_json, read_text


def _is_v2(folder: Path) -> bool:
    return (folder / "manifest.json").is_file() and any(folder.glob("catalog_*.catalog"))


def is_donkey_tub(folder: Path) -> bool:
    return _is_v2(folder) or ((folder / "meta.json").is_file() and any(folder.glob("record_*.json")))


def _indexes(listed: Any, path: Path) -> set[int]:
    if not isinstance(listed, list) or not all(isinstance(index, int) for index in listed):
        raise InputError(f"{path}: does not list the deleted records. Restore it from a copy.")
    return set(listed)


def _deleted(folder: Path) -> set[int]:
    if not _is_v2(folder):
        path = folder / "exclude.json"
        return _indexes(read_json(path), path) if path.is_file() else set()
    path = folder / "manifest.json"
    last = parse_json(read_text(path).strip().split("\n")[-1], f"{path}, last line")
    return _indexes(last.get("deleted_indexes") if isinstance(last, dict) else None, path)


def _texts(folder: Path) -> Iterator[tuple[str, str]]:
    """Each record's text, after its number if its file's name tells it."""
    if _is_v2(folder):
        for catalog in sorted(folder.glob("catalog_*.catalog")):
            yield from (("", line) for line in read_text(catalog, lossy=True).split("\n") if line.strip())
    else:
        for file in folder.glob("record_*.json"):
            yield re.sub(r"\D", "", file.stem), read_text(file, lossy=True)


def _time(record: dict[str, Any]) -> float | None:
    if (milliseconds := record.get("_timestamp_ms", record.get("milliseconds"))) is not None:
        return float(milliseconds) / 1000
    return parse_iso_time(record["timestamp"], "") if isinstance(record.get("timestamp"), str) else None


def read_donkey_tub(folder: Path, throttle_scale: float, angle_scale: float, frame_rate: float) -> Drive:
    """Throttle and angle have no unit. The scales are the m/s and rad/s that a value of 1 stands for."""
    skipped: Counter[str] = Counter()
    deleted, commands, images = _deleted(folder), [], folder / "images" if _is_v2(folder) else folder
    for number, text in _texts(folder):
        try:
            record = json.loads(text)
            frame = named_frame(images, PureWindowsPath(record["cam/image_array"]).name)
            speed = float(record["user/throttle"]) * throttle_scale
            yaw_rate = -float(record["user/angle"]) * angle_scale  # their angle is positive to the right
            command = Command(int(number or record["_index"]), _time(record), speed, yaw_rate, frame)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            skipped["torn line"] += 1
            continue
        if command.number in deleted:
            skipped["deleted record"] += 1
        else:
            commands.append(command)
    if not commands:
        raise InputError(f"{folder}: no record is left that has cam/image_array, user/angle and user/throttle.")
    return drive_of_commands(folder.resolve().name, commands, frame_rate, skipped)
