"""Our own format: a folder with `drive.csv`, and images or a video."""

from pathlib import Path

import numpy as np

from data_builders.drives.cutting import nearest_rows
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.outputs import staged
from data_builders.files.tables import Table, read_table
from data_builders.files.video import VIDEO_SUFFIXES, Video, VideoFrame
from data_builders.geometry import FloatArray, IntArray, wrap_angle
from data_builders.progress import track

_MAX_ROW_INTERVAL_S = 3.0
_MAX_USUAL_YAW_RATE = 8.0


def read_drive_csv(path: Path) -> Drive:
    table = read_table(path, required=["time"])
    time = table.seconds("time")
    if len(time) > 1 and (interval := np.median(np.diff(time))) > _MAX_ROW_INTERVAL_S:
        raise InputError(f"{path}: rows are {interval:g} s apart. If time counts milliseconds, convert it to seconds.")
    name = path.absolute().parent.resolve().name if path.name.lower() == "drive.csv" else path.stem
    cameras = _cameras(table, time)
    if {"x", "y"} <= table.columns.keys():
        positions = np.column_stack([table.numbers("x"), table.numbers("y")])
        yaw = table.numbers("yaw") if any(table.columns.get("yaw", ())) else None
        drive = Drive.from_poses(name, time, positions, yaw, cameras=cameras)
        _refuse_degrees_of_position(path, drive)
        if yaw is not None:
            _refuse_degrees_of_yaw(path, drive)
        return drive
    if {"speed", "yaw_rate"} <= table.columns.keys():
        yaw_rate = table.numbers("yaw_rate")
        if np.mean(abs(yaw_rate) > _MAX_USUAL_YAW_RATE) > 0.02:
            raise InputError(f"{path}: yaw_rate looks like degrees a second. Convert it to radians a second.")
        return Drive.from_motion(name, time, table.numbers("speed"), yaw_rate, cameras=cameras)
    raise InputError(
        f"{path}: has the columns {', '.join(table.columns)}. Beside time it needs x and y, or speed and yaw_rate."
    )


def write_drive_csv(drive: Drive, folder: Path) -> None:
    """Write a new folder with the drive's speed, yaw rate and front frames, which must be JPEG."""
    with staged(folder) as scratch:
        (scratch / "images").mkdir(parents=True)
        lines = ["time,speed,yaw_rate,image"]
        for row, frame in enumerate(track(drive.cameras[FRONT].frames, "Writing", "frame")):
            name = f"images/{row:06d}.jpg" if frame else ""
            if frame:
                (scratch / name).write_bytes(frame.read())
            lines.append(f"{drive.time[row]:.3f},{drive.speed[row]:.4f},{drive.yaw_rate[row]:.5f},{name}")
        (scratch / "drive.csv").write_text("\n".join(lines) + "\n")


def _cameras(table: Table, time: FloatArray) -> dict[str, Camera]:
    folder = table.path.parent
    if any(table.columns.get("image", ())):
        return {FRONT: Camera([named_frame(folder, name) if name else None for name in table.columns["image"]])}
    videos = sorted(file for file in folder.glob("[!.]*") if file.suffix.lower() in VIDEO_SUFFIXES)
    videos = [file for file in videos if file.stem == table.path.stem] or videos
    if not videos:
        return {}
    if len(videos) > 1:
        raise InputError(f"{folder}: holds {len(videos)} videos. Name the front camera's {table.path.stem}.mp4.")
    video = Video(videos[0])
    indexes: IntArray = np.arange(len(time))
    if len(video.time) != len(time):  # the video starts with the first row; rows beyond its end have no frame
        indexes = nearest_rows(video.time, time - time[0])
        indexes[time - time[0] > video.time[-1] + np.diff(video.time).max(initial=0.0)] = len(video.time)
    return {FRONT: Camera([VideoFrame(video, int(index)) for index in indexes])}


def _refuse_degrees_of_position(path: Path, drive: Drive) -> None:
    positions = drive.poses[np.isfinite(drive.poses).all(axis=1), :2]
    if len(positions) < 3 or not 1 < abs(positions).max() <= 180 or np.nanmax(drive.speed, initial=0.0) > 0.002:
        return
    # Read as metres, degrees make a car that never moves. Unlike a parked car's noise, its steps line up.
    steps = np.diff(positions, axis=0)
    if (steps[1:] * steps[:-1]).sum() > 0.7 * (steps**2).sum() > 0:
        raise InputError(f"{path}: x and y look like latitude and longitude. Project them to metres, as UTM does.")


def _refuse_degrees_of_yaw(path: Path, drive: Drive) -> None:
    steps, yaw = np.diff(drive.poses[:, :2], axis=0), drive.poses[1:, 2]
    moving = (drive.speed[1:] > 1.0) & np.isfinite(yaw)
    if moving.sum() < 3:
        return
    course = np.arctan2(steps[moving, 1], steps[moving, 0])
    as_radians, as_degrees = (abs(wrap_angle(read - course)).mean() for read in (yaw[moving], np.radians(yaw[moving])))
    if as_radians > 0.3 and as_degrees < as_radians / 3 and abs(yaw[moving]).max() > np.pi:
        raise InputError(f"{path}: yaw looks like degrees. Convert it to radians, or delete the column.")
    if abs(np.sin(yaw[moving] - course)).mean() > 0.5:  # the sine forgives reversing
        raise InputError(
            f"{path}: yaw does not point along the path. Give radians from the x axis towards y, or delete the column."
        )
