import numpy as np
import pytest

import rag_tp
from tests import builders
from tests.saved_forms import survives_damage


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def test_only_vehicles_are_samples_whatever_they_are_called_and_an_unknown_kind_is_named(tmp_path):
    kinds = ["veh", "TYPE_VEHICLE", "Trucks", "ped", "human.pedestrian.adult", "vehicle.bicycle", "Walker01", "class 7"]
    rows = [(number, t, kind, 8 * t, number, "red") for number, kind in enumerate(kinds) for t in range(10)]
    result = rag_tp.inspect(write_table(tmp_path / "t.csv", "track_id,time,agent_type,x,y,colour", rows))
    assert result["samples"] == 3
    assert result["skipped"] == {"not a vehicle": 4, "unknown agent type class 7": 1, "unused column colour": 1}


def test_frame_numbers_are_not_taken_for_seconds_and_a_header_can_give_their_rate(tmp_path):
    rows = [("a", frame, 0.4 * frame, 0) for frame in range(226)]
    with pytest.raises(rag_tp.InputError, match=r"frame numbers.*time \[25 Hz\]"):
        rag_tp.read_samples(write_table(tmp_path / "t.csv", "track_id,time,x,y", rows))
    samples = rag_tp.read_samples(write_table(tmp_path / "t.csv", "track_id,time [25 Hz],x,y", rows))
    assert samples["future"][0, -1] == pytest.approx([50, 0])


def test_the_left_circle_through_argoverse_1(tmp_path):
    stamps = 315970000 + np.arange(50) / 10 + np.random.default_rng(0).normal(0, 0.002, 50)
    poses = builders.circle(np.arange(50) / 10, 1.0)
    rows = [
        (t, kind.lower(), kind, x, y, "PIT")
        for t, (x, y, _) in zip(stamps, poses, strict=True)
        for kind in ("AV", "AGENT", "OTHERS")
    ]
    path = write_table(tmp_path / "7.csv", "TIMESTAMP,TRACK_ID,OBJECT_TYPE,X,Y,CITY_NAME", rows)
    samples = rag_tp.read_samples(tmp_path, history=2, future=3, focal=True)
    assert (samples["track"].tolist(), samples["place"][0], samples["origin"][0]) == (["agent"], "PIT", "argoverse1")
    assert samples.in_world(0, samples["future"][0]) == pytest.approx(poses[20:, :2], abs=1e-4)
    assert samples["future"][0, -1, 1] > 5

    def check():
        assert np.isfinite(rag_tp.read_samples(path, history=2, future=3)["future"]).all()

    survives_damage(path, check)
