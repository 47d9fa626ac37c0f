"""Our own format: a table of time with poses, motion or GPS fixes, and images or a video."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_builders.drives.columns import COLUMNS, QUATERNION, TRACKS
from data_builders.drives.logs import Log, clock_reset, drive_name, drive_of_motion, drive_of_positions
from data_builders.drives.readers.gps import log_of_fixes
from data_builders.drives.record import FRONT, Camera, Drive, usual_interval
from data_builders.drives.videos import videos_beside, with_video
from data_builders.drives.world import METRES_A_DEGREE, from_ros_poses, is_flat
from data_builders.errors import InputError
from data_builders.files.clocks import is_epoch
from data_builders.files.frames import named_frame
from data_builders.files.outputs import staged_folder
from data_builders.files.tables import Table, has_columns, read_table
from data_builders.geometry import FloatArray, wrap_angle
from data_builders.progress import track
from data_builders.ros.frames import Mounts, plain_name

_MAX_ROW_INTERVAL_S = 3.0
_MAX_USUAL_YAW_RATE = 8.0
_MAX_USUAL_CORNERING = 30.0  # m/s^2
_FRAME_IDS = "frame_id", "child_frame_id"
_NO_FIX = ("no fix", "nofix", "none", "invalid", "false", "v", "0")


def is_track_table(path: Path) -> bool:
    """Whether a table is a log of GPS fixes or of poses in space, which a folder may hold under any name."""
    return any(has_columns(path, columns, COLUMNS) for columns in TRACKS)


def _degrees(table: Table) -> FloatArray:
    degrees = np.column_stack([table.degrees("latitude", "n/s"), table.degrees("longitude", "e/w")])
    if "fix" in table:
        fixes = table.texts("fix")
        if set(fixes) != {"0"}:  # a logger that does not use the column leaves it at zero
            degrees[[cell.lower() in _NO_FIX for cell in fixes]] = np.nan
    return degrees


def _goes_by_degrees(table: Table) -> bool:
    """Beside latitude and longitude, x and y are a position only if they span as much. Often they are accelerations."""
    if "latitude" not in table or "longitude" not in table:
        return False
    if "x" not in table or "y" not in table:
        return True
    degrees, places = _degrees(table), np.column_stack([table.numbers("x"), table.numbers("y")])
    is_known = np.isfinite(degrees + places).all(axis=1) & degrees.any(axis=1)
    if is_known.sum() < 3:
        return False
    spans = [np.hypot(*np.subtract(*np.percentile(each[is_known], [95, 5], axis=0))) for each in (degrees, places)]
    return bool(spans[0] * METRES_A_DEGREE > max(4 * spans[1], 20.0))


def _gps_log(table: Table, time: FloatArray, zone: int | None) -> Log:
    degrees, used = _degrees(table), ("time", "date", "image", "latitude", "longitude", "n/s", "e/w", "fix")
    skipped = table.unused(*used) + Counter({"no fix": int(np.isnan(degrees[:, 0]).sum()) if "fix" in table else 0})
    log = log_of_fixes(table.path, np.column_stack([time, degrees]), skipped, zone)
    return replace(log, is_absolute=is_epoch(time[0]))


def _positions(table: Table) -> FloatArray:
    """(rows, 2 or 3): x, y and perhaps yaw."""
    columns = [table.numbers("x", "length"), table.numbers("y", "length")]
    if "z" in table and not is_flat(np.column_stack([*columns, table.numbers("z", "length")])):
        raise InputError(
            f"{table.path}: moves along z, so x and y are not the ground. For a camera's axes (x right, y down, "
            "z forward), give its z as x, and minus its x as y."
        )
    if "yaw" in table:
        columns.append(table.numbers("yaw", "angle"))
    return np.column_stack(columns)


def _poses_in_space(table: Table) -> FloatArray:
    """Return what `_positions` does, from a position and a quaternion. A table from a ROS topic names its frames."""
    position = [table.numbers(axis, "length") if axis in table else np.zeros(len(table.lines)) for axis in "xyz"]
    poses = np.column_stack([*position, *map(table.numbers, QUATERNION)])
    world, body = (plain_name(table.cell(name, 0)) if name in table else "" for name in _FRAME_IDS)
    return from_ros_poses(table.path, poses, world, Mounts().base_in(world, body))


def _motion(table: Table) -> FloatArray:
    speed, yaw_rate = table.numbers("speed", "speed"), table.numbers("yaw_rate", "turn rate")
    with np.errstate(all="ignore"):
        is_wild = (abs(yaw_rate) > _MAX_USUAL_YAW_RATE) | (abs(speed * yaw_rate) > _MAX_USUAL_CORNERING)
    if "yaw_rate" not in table.units and is_wild.mean() > 0.02:
        raise InputError(
            f"{table.path}: yaw_rate looks like degrees a second: as radians, no vehicle could corner so. "
            "Name its unit in the header: `yaw_rate [deg/s]` or `yaw_rate [rad/s]`."
        )
    return np.column_stack([speed, yaw_rate])


def _images(table: Table, log: Log) -> Camera:
    assert log.rows is not None
    names, folder = table.texts("image"), table.path.parent
    frames = [named_frame(folder, names[row]) if names[row] else None for row in log.rows.tolist()]
    # Under a faster log, a slower camera's frames stand on some rows, or on several in turn.
    new = [row for row, frame in enumerate(frames) if frame and (not row or frame != frames[row - 1])]
    if 1 < len(new) < 0.75 * len(frames):
        return Camera([frames[row] for row in new], time=log.time[new])
    return Camera(frames)


def read_drive_csv(path: Path, video_offset: float | None = None, zone: int | None = None) -> Drive:
    table = read_table(path, ["time"], COLUMNS)
    time, name, by_degrees = table.moments("time"), drive_name(path), _goes_by_degrees(table)
    if not (by_degrees and is_epoch(time[0])) and clock_reset(time) is not None:
        table.seconds("time")  # it names the line
    may_be_milliseconds = "time" not in table.units and not is_epoch(time[0]) and ":" not in table.cell("time", 0)
    if may_be_milliseconds and (interval := usual_interval(time)) > _MAX_ROW_INTERVAL_S:
        raise InputError(f"{path}: rows are {interval:g} s apart. If time counts milliseconds, head it `time [ms]`.")
    if by_degrees:
        log = _gps_log(table, time, zone).with_rising_time()
        drive = drive_of_positions(name, log)
    elif all(column in table for column in ("x", "y", *QUATERNION)) and "yaw" not in table:
        unused = table.unused("time", "image", "x", "y", "z", *QUATERNION, *_FRAME_IDS)
        log = Log(path, time, _poses_in_space(table), unused).with_rising_time()
        drive = drive_of_positions(name, log)
    elif "x" in table and "y" in table:
        log = Log(path, time, _positions(table), table.unused("time", "image", "x", "y", "z", "yaw")).with_rising_time()
        drive = drive_of_positions(name, log)
        _refuse_degrees_of_position(path, drive)
        if log.values.shape[1] == 3:
            _refuse_degrees_of_yaw(path, drive)
    elif "speed" in table and "yaw_rate" in table:
        log = Log(path, time, _motion(table), table.unused("time", "image", "speed", "yaw_rate")).with_rising_time()
        drive = drive_of_motion(name, log)
    else:
        columns = ", ".join(column if column in table else f"{column} (empty)" for column in table.cells)
        raise InputError(
            f"{path}: has the columns {columns[:300]}. "
            "Beside time it needs x and y, or speed and yaw_rate, or latitude and longitude."
        )
    if "image" not in table:
        return with_video(drive, path, video_offset)
    unused = Counter(f"unused video {file.name}" for file in videos_beside(path))
    return replace(drive, cameras={FRONT: _images(table, log)}, skipped=drive.skipped + unused)


def write_drive_csv(drive: Drive, folder: Path) -> None:
    """Write a new folder with the drive's speed, yaw rate and front frames, which must be JPEG."""
    with staged_folder(folder) as scratch:
        (scratch / "images").mkdir(parents=True)
        lines = ["time,speed,yaw_rate,image"]
        for row, frame in enumerate(track(drive.cameras[FRONT].frames, "Writing", "frame")):
            name = f"images/{row:06d}.jpg" if frame else ""
            if frame:
                (scratch / name).write_bytes(frame.read())
            lines.append(f"{drive.time[row]:.3f},{drive.speed[row]:.4f},{drive.yaw_rate[row]:.5f},{name}")
        (scratch / "drive.csv").write_text("\n".join(lines) + "\n")


def _refuse_degrees_of_position(path: Path, drive: Drive) -> None:
    positions = drive.poses[np.isfinite(drive.poses).all(axis=1), :2]
    if len(positions) < 3 or not 1 < abs(positions).max() <= 180 or np.nanmax(abs(drive.speed), initial=0.0) > 0.002:
        return
    # Read as metres, degrees make a car that never moves. Unlike a parked car's noise, its steps line up.
    steps = np.diff(positions, axis=0)
    if (steps[1:] * steps[:-1]).sum() > 0.7 * (steps**2).sum() > 0:
        raise InputError(f"{path}: x and y look like latitude and longitude. Name the columns so.")


def _refuse_degrees_of_yaw(path: Path, drive: Drive) -> None:
    steps, yaw = np.diff(drive.poses[:, :2], axis=0), drive.poses[1:, 2]
    moving = (abs(drive.speed[1:]) > 1.0) & np.isfinite(yaw)
    if moving.sum() < 3:
        return
    course = np.arctan2(steps[moving, 1], steps[moving, 0])
    as_radians, as_degrees = (abs(wrap_angle(read - course)).mean() for read in (yaw[moving], np.radians(yaw[moving])))
    if as_radians > 0.3 and as_degrees < as_radians / 3 and abs(yaw[moving]).max() > np.pi:
        raise InputError(f"{path}: yaw looks like degrees. Head it `yaw [deg]`, or delete the column.")
    if abs(np.sin(yaw[moving] - course)).mean() > 0.5:  # the sine forgives reversing
        raise InputError(
            f"{path}: yaw does not point along the path. Give radians from the x axis towards y, or delete the column."
        )
