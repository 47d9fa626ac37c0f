"""DonkeyCar tubs: v1, with a file for each record, and v2, with catalogs."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from data_builders.drives.readers.commands import LoggedCommand, drive_of_commands
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.tables import parse_iso_time
from data_builders.files.text import parse_json, read_json, read_text

_DRIVERS = {"user": ("user", "user"), "local_angle": ("user", "pilot"), "local": ("pilot", "pilot")}
"""For each mode, who sets the throttle and who the angle."""


def _is_v2(folder: Path) -> bool:
    return (folder / "manifest.json").is_file() and any(folder.glob("catalog_*.catalog"))


def is_donkey_tub(folder: Path) -> bool:
    return _is_v2(folder) or ((folder / "meta.json").is_file() and any(folder.glob("record_*.json")))


def _indexes(listed: Any, path: Path) -> set[int]:
    if not isinstance(listed, list) or not all(isinstance(index, int) for index in listed):
        raise InputError(f"{path}: does not list the deleted records. Restore it from a copy.")
    return set(listed)


def _manifest(folder: Path) -> dict[str, Any]:
    path = folder / "manifest.json"
    last = parse_json(read_text(path).strip().split("\n")[-1], f"{path}, last line")
    return last if isinstance(last, dict) else {}


def _deleted(folder: Path) -> set[int]:
    if not _is_v2(folder):
        path = folder / "exclude.json"
        return _indexes(read_json(path), path) if path.is_file() else set()
    return _indexes(_manifest(folder).get("deleted_indexes"), folder / "manifest.json")


def _catalogs(folder: Path, skipped: Counter[str]) -> list[Path]:
    """The manifest says which belong to the tub. Others are left over from an earlier one in that folder."""
    present, listed = sorted(folder.glob("catalog_*.catalog")), _manifest(folder).get("paths")
    if not isinstance(listed, list):
        return present
    names = {PureWindowsPath(str(name)).name for name in listed}
    skipped.update(f"{file.name} is not in the manifest" for file in present if file.name not in names)
    skipped.update(f"{name[:40]} is missing" for name in sorted(names - {file.name for file in present}))
    return [file for file in present if file.name in names]


def _texts(folder: Path, skipped: Counter[str]) -> Iterator[tuple[str, str]]:
    """Each record's text, after its number if its file's name tells it."""
    if _is_v2(folder):
        for catalog in _catalogs(folder, skipped):
            yield from (("", line) for line in read_text(catalog).split("\n") if line.strip())
    else:
        for file in folder.glob("record_*.json"):
            yield re.sub(r"\D", "", file.stem), read_text(file)


def _controls(record: dict[str, Any]) -> tuple[float, float] | str:
    """The throttle and angle of whoever was driving, or why they are not known."""
    mode = str(record.get("user/mode") or "user")
    if mode not in _DRIVERS:
        return f"unknown driving mode {mode[:40]}"
    values = []
    for driver, names in zip(_DRIVERS[mode], (("throttle",), ("angle", "steering")), strict=True):
        keys = [*(f"{driver}/{name}" for name in names), *names]  # with no prefix, it is what reached the car
        value = next((record[key] for key in keys if record.get(key) is not None), None)
        if value is None:
            return f"record without {keys[0]}"
        values.append(float(value))
    return values[0], values[1]


def _time(record: dict[str, Any]) -> float | None:
    if (milliseconds := record.get("_timestamp_ms", record.get("milliseconds"))) is not None:
        return float(milliseconds) / 1000
    return parse_iso_time(record["timestamp"], "") if isinstance(record.get("timestamp"), str) else None


def read_donkey_tub(
    folder: Path, throttle_scale: float, angle_scale: float, frame_rate: float, by_yaw_rate: bool = False
) -> Drive:
    """Throttle and angle have no unit. The scales are the m/s and the curvature in 1/m that a value of 1 stands for.

    With `by_yaw_rate`, the angle is read as earlier releases did: as rad/s, at any speed.
    """
    skipped: Counter[str] = Counter()
    deleted, commands, images = _deleted(folder), [], folder / "images" if _is_v2(folder) else folder
    for number, text in _texts(folder, skipped):
        try:
            record = json.loads(text)
            frame = named_frame(images, PureWindowsPath(record["cam/image_array"]).name)
            controls = _controls(record)
            if isinstance(controls, str):
                skipped[controls] += 1
                continue
            speed = controls[0] * throttle_scale
            yaw_rate = -controls[1] * angle_scale * (1.0 if by_yaw_rate else speed)  # their angle is to the right
            command = LoggedCommand(int(number or record["_index"]), _time(record), speed, yaw_rate, frame)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            skipped["torn line"] += 1
            continue
        if command.number in deleted:
            skipped["deleted record"] += 1
        else:
            commands.append(command)
    if not commands:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in skipped.items())
        raise InputError(f"{folder}: no record is left that has cam/image_array, an angle and a throttle ({reasons}).")
    return drive_of_commands(folder.resolve().name, commands, frame_rate, skipped)
