import numpy as np
import pytest

from data_builders.drives.clip import future_from_positions
from kept.trajectories.feasibility import Limits, violation
from tests.builders import straight_clip

TIMES = np.arange(1, 7) / 2


def along(x):
    return future_from_positions(np.column_stack([x, np.zeros(6)]))


def arc(speed, radius):
    angle = speed * TIMES / radius
    return future_from_positions(radius * np.column_stack([np.sin(angle), 1 - np.cos(angle)]))


@pytest.mark.parametrize(
    ("speed", "plan", "fault"),
    [
        (0, along(0 * TIMES), None),
        (30, along(30 * TIMES - 4 * TIMES**2), None),
        (0, along(-(TIMES**2)), None),
        (4, arc(4, 6), None),
        (10, along(0 * TIMES), "acceleration of 20.0"),
        (20, arc(20, 25), "acceleration"),
        (3, arc(3, 2), "curvature"),
        (0, along(2.2 * TIMES)[:, [1, 0, 2]], "curvature"),
        (10, along(10 * TIMES) * [1, 1, 3.6], "speeds"),
        (10, along(10 * TIMES) * np.nan, "not finite"),
    ],
)
def test_limits_allow_real_driving_and_name_what_they_refuse(speed, plan, fault):
    found = violation(plan, straight_clip(speed).history, Limits())
    assert found is None if fault is None else fault in found


@pytest.mark.parametrize(("speed", "radius"), [(2.4, 1.3), (13.0, 11.0)], ids=["a model car", "a racing game"])
def test_limits_widen_to_what_the_vehicle_has_been_seen_to_do_and_no_further(speed, radius):
    history, turn = straight_clip(speed).history, arc(speed, radius)
    limits = Limits().widened([history[:, :2], turn[:, :2]])
    assert violation(turn, history, Limits()).startswith("curvature" if speed < 5 else "acceleration")
    assert violation(turn, history, limits) is None
    assert "acceleration" in violation(along(20 * TIMES**2), history, limits)


def test_ordinary_driving_widens_no_limit():
    assert Limits().widened([arc(8, 30)[:, :2], along(0 * TIMES)[:, :2]]) == Limits()
