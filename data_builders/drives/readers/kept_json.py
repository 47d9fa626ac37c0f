"""The KEPT authors' scene lists and LLaMA-Factory SFT files. Their records are clips already."""

import json
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from data_builders.drives.clip import FUTURE_TIMES, MAX_SPEED_MPS, PAST_TIMES, STEP_S, Clip, View
from data_builders.drives.record import FRONT
from data_builders.drives.timed_points import KMH_PER_MPS, read_timed_points, rows_at
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, named_frame
from data_builders.files.text import read_json
from data_builders.geometry import FloatArray

Record = dict[str, Any]

_NUMBER = r"(-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)"
_NUSCENES_IMAGE = re.compile(r"(.+)__CAM_FRONT__(\d{16})\.\w+")


def is_kept_json(path: Path) -> bool:
    """A guess from the file's start, for searching folders that hold other JSON too."""
    with path.open("rb") as file:
        head = file.read(32_768).replace(b"\0", b"")
    return b'"history_trajectories"' in head or (b'"messages"' in head and b" ago" in head)


def read_kept_json(path: Path, image_root: Path | None, skipped: Counter[str]) -> list[Clip]:
    """Their image paths are another machine's, so each is looked for under `image_root`, or beside the file."""
    records = read_json(path)
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise InputError(f"{path}: is not a list of KEPT records. See docs/data-formats.md for the formats we read.")
    clips = []
    clock: dict[str, tuple[str, float]] = {}
    for index, record in enumerate(records):
        try:
            fields = _from_conversation(record) if "messages" in record else record
            clip = _clip(fields, f"{path.stem}/{index}", image_root or path.parent, clock)
        except (KeyError, ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
            cause = f"has no {error}" if isinstance(error, KeyError) else f"is malformed: {error}"
            raise InputError(f"{path}, record {index}: {cause}. Repair or delete the record.") from error
        numbers = [part for part in (clip.history, clip.future, clip.status, clip.waypoint) if part is not None]
        if not all(np.isfinite(part).all() for part in numbers):
            skipped["non-finite pose"] += 1
        elif abs(np.diff(clip.history[:, :2], axis=0)).max() > MAX_SPEED_MPS * STEP_S:
            skipped[f"positions jump faster than {MAX_SPEED_MPS:.0f} m/s"] += 1
        else:
            clips.append(replace(clip, origin="kept-json", record=index))
    return clips


def _from_conversation(record: Record) -> Record:
    """Recover a scene record from the numbers in an SFT conversation."""
    said = {message["role"]: message["content"] for message in record["messages"]}
    question = said["user"]
    past = re.findall(r"(\d(?:\.\d)?) ?s(?:econds?)? ago: *(\{[^}]*\})", question)
    fields = record | {
        "history_trajectories": {f"{time} seconds ago": json.loads(point) for time, point in past},
        "new_trajectories": said.get("assistant"),
    }
    if goal := re.search(rf'waypoint[^\n]*?"x": *{_NUMBER} *, *"y": *{_NUMBER}', question, re.IGNORECASE):
        fields["navi"] = {"x": goal[1], "y": goal[2]}
    status = re.search(rf"{_NUMBER} km/h.*?{_NUMBER} ?m/s.*?{_NUMBER} ?m/s.*?{_NUMBER} rad", question, re.DOTALL)
    if status:
        fields["status"] = {"speed_mps": status[1], "accel_mps2_xyz": status.group(2, 3), "yaw_rad": status[4]}
    return fields


def _points(record: Record, name: str) -> dict[float, FloatArray]:
    try:
        return read_timed_points(json.loads(record[name]) if isinstance(record[name], str) else record[name])
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _history(points: dict[float, FloatArray], speed_now: float | None) -> FloatArray:
    """Their history may hold whole seconds only: the half seconds come from a spline through it and the origin."""
    rows_at(points, np.array([-3.0, -2.0, -1.0]))
    times = sorted(time for time in points if time < 0)
    known = np.array([*(points[time] for time in times), points.get(0.0, np.zeros(3))])
    if not np.isfinite(known).all():
        return np.full((len(PAST_TIMES), 3), np.nan)
    path = CubicSpline([*times, 0.0], known[:, :2])(PAST_TIMES)
    if 0.0 not in points:
        known[-1, 2] = np.linalg.norm(path[-2]) / STEP_S if speed_now is None else speed_now
    return np.column_stack([path, np.interp(PAST_TIMES, [*times, 0.0], known[:, 2])])


def _find_image(root: Path, name: str) -> FileFrame:
    """The longest ending of the path `name` that exists under `root`, or else `name` itself."""
    path = PureWindowsPath(name)
    parts = path.parts[1:] if path.anchor else path.parts
    endings = (named_frame(root, "/".join(parts[start:])) for start in range(len(parts)))
    return next((frame for frame in endings if frame.exists()), named_frame(root, name))


def _place(images: list[str], name: str, clock: dict[str, tuple[str, float]]) -> tuple[str, float]:
    """The drive and time of a record, so that it is never shown its own neighbours as exemplars."""
    if images and (match := _NUSCENES_IMAGE.fullmatch(PureWindowsPath(images[-1]).name)):
        return match[1], int(match[2]) / 1e6
    offsets = list(zip(images, PAST_TIMES.tolist(), strict=False))
    drive, time = next(
        ((clock[image][0], clock[image][1] - ago) for image, ago in offsets if image in clock), (name, 0)
    )
    clock.update({image: (drive, time + ago) for image, ago in offsets})
    return drive, time


def _clip(record: Record, name: str, image_root: Path, clock: dict[str, tuple[str, float]]) -> Clip:
    images = record.get("images") or []
    if not isinstance(images, list) or len(images) not in (0, len(PAST_TIMES)):
        raise ValueError("images must list seven paths")
    status = waypoint = None
    if given := record.get("status"):
        speed = float(given["speed_mps"]) / KMH_PER_MPS  # despite its name, the field holds km/h
        forward, left = given["accel_mps2_xyz"][:2]
        status = np.array([speed, forward, left, given["yaw_rad"]], dtype=float)
    if given := record.get("navi"):
        waypoint = np.array([given["x"], given["y"]], dtype=float)
    speed_now = None if record.get("velocity") is None else float(record["velocity"]) / KMH_PER_MPS
    frames = tuple(_find_image(image_root, image) for image in images)
    drive, time = _place(images, name, clock)
    return Clip(
        id=str(record.get("sample_token") or name),
        history=_history(_points(record, "history_trajectories"), speed_now),
        frames=frames,
        future=rows_at(_points(record, "new_trajectories"), FUTURE_TIMES) if record.get("new_trajectories") else None,
        drive=drive,
        time=time,
        status=status,
        waypoint=waypoint,
        views={FRONT: View(frames[-1])} if frames else {},
    )
