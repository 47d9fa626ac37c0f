"""Following a plan until the next one comes: pure pursuit along its path, at its speeds."""

import numpy as np
from scipy.interpolate import make_interp_spline

from data_builders.drives.clip import FUTURE_TIMES, HORIZON_S, STEP_S
from data_builders.geometry import FloatArray, pursuit_curvature, to_ego_frame, to_world_frame

_TIMES = np.linspace(0, HORIZON_S, 61)
_SPLINE = make_interp_spline(np.append(0, FUTURE_TIMES), np.eye(len(FUTURE_TIMES) + 1))(_TIMES)
_LOOK_AHEAD_S = 0.35
_LEAST_LOOK_AHEAD = 0.12  # of the path, for a vehicle that is setting off
_SPEED_LEAD_S = 0.25
_RUNNING_OUT_S = 0.7  # it slows so as to be this far from the end of its plan


class Tracker:
    """One plan, fixed in the odometry's frame where it was made. So the time that planning took is allowed for."""

    def __init__(self, positions: FloatArray, pose: FloatArray, received: float) -> None:
        """`positions` (6, 2) are 0.5 s apart and seen from `pose`. They became known at the time `received`."""
        points = np.vstack([np.zeros(2), positions])
        self.path, self.received = to_world_frame(_SPLINE @ points, pose), received
        self._speeds = np.linalg.norm(np.diff(points, axis=0), axis=1) / STEP_S
        self._along = np.append(0, np.linalg.norm(np.diff(self.path, axis=0), axis=1).cumsum())
        self._reached = 0

    def is_current(self, time: float) -> bool:
        """Whether the plan has not run out by then."""
        return time - self.received < HORIZON_S

    def steer(self, pose: FloatArray, time: float, speed: float, interval: float) -> tuple[float, float]:
        """The speed and the curvature for a vehicle at `pose` that does `speed`, for the next `interval` seconds."""
        seen = to_ego_frame(self.path, pose)
        self._reached += int(np.linalg.norm(seen[self._reached :], axis=1).argmin())
        here, length = self._along[self._reached] - seen[self._reached, 0], self._along[-1]
        # The plan's clock runs on for a vehicle that stands, or it would never come to the part that moves.
        elapsed = max(float(np.interp(here, self._along, _TIMES)) if speed else 0.0, time - self.received)
        wanted = float(np.interp(elapsed + max(_SPEED_LEAD_S, interval / 2), FUTURE_TIMES - STEP_S / 2, self._speeds))
        wanted = min(wanted, max(0.0, length - here) / _RUNNING_OUT_S) if self.is_current(time) else 0.0
        reach = max(speed * max(_LOOK_AHEAD_S, 1.5 * interval), _LEAST_LOOK_AHEAD * length)
        aim = np.array([np.interp(here + reach, self._along, seen[:, axis]) for axis in (0, 1)])
        return (wanted, pursuit_curvature(aim)) if aim[0] > 0.1 * reach > 0 else (0.0, 0.0)
