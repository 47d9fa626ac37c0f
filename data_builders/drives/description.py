"""What was understood of a drive, in the few figures that show a wrong unit or offset at once."""

from typing import Any

import numpy as np

from data_builders.drives.record import FRONT, Drive, usual_interval
from data_builders.geometry import FloatArray


def _rate(time: FloatArray) -> float | None:
    interval = usual_interval(time)
    return round(1 / interval, 2) if interval else None


def _frames(drive: Drive) -> dict[str, Any] | None:
    camera = drive.cameras.get(FRONT)
    if camera is None:
        return None
    time = drive.time[: len(camera.frames)] if camera.time is None else camera.time
    return {
        "source": camera.source,
        "count": len(time),
        "rate_hz": _rate(time),
        "from_s": round(float(time[0] - drive.time[0]), 2),
        "to_s": round(float(time[-1] - drive.time[0]), 2),
    }


def describe_drive(drive: Drive) -> dict[str, Any]:
    speed = np.nan_to_num(abs(drive.speed[np.isfinite(drive.speed)]))
    steps = np.linalg.norm(np.diff(drive.poses[:, :2], axis=0), axis=1)
    return {
        "name": drive.name,
        "duration_s": round(float(drive.time[-1] - drive.time[0]), 2),
        "rows": len(drive.time),
        "pose_rate_hz": _rate(drive.time if drive.measured is None else drive.time[drive.measured]),
        "distance_m": round(float(np.nansum(steps)), 1),
        "median_speed_mps": round(float(np.median(speed)), 2) if len(speed) else None,
        "top_speed_mps": round(float(speed.max()), 2) if len(speed) else None,
        "frames": _frames(drive),
    }
