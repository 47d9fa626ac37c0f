import gzip
import math
import os
import pickle

import numpy as np
import pytest
import shapely

from data_builders.errors import InputError
from data_builders.reading.tracks import read_samples
from data_builders.scenarios.formats import READERS, find_scenarios
from tests import scenario_builders as builders
from tests.saved_forms import TABLE_FORMS, TEXT_FORMS, survives_damage


def scenarios_in(path):
    return [scenario for name, file in find_scenarios(path) for scenario in READERS[name](file)]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("write", builders.WRITERS)
def test_a_left_circle_and_its_lane_come_out_the_same_from_every_reader(tmp_path, write, zipped):
    write(tmp_path)
    for file in [file for file in tmp_path.rglob("*") if file.is_file() and zipped]:
        file.with_name(file.name + ".gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    samples = read_samples([tmp_path])
    assert (len(samples), samples["id"][0].split("/")[-1]) == (1, "39")
    assert samples["future"][0, -1] == pytest.approx(builders.circle_end(5.0), abs=1e-2)
    assert samples["lane_count"][0] == (0 if write is builders.write_tracks else 2)
    for lane in samples["lanes"][0, : samples["lane_count"][0]].astype(float):
        around = lane - 20 * np.array([-math.sin(0.0375), math.cos(0.0375)])
        assert np.hypot(*around.T) == pytest.approx(20, abs=0.15)
        assert (np.diff(np.unwrap(np.arctan2(around[:, 1], around[:, 0]))) > 0).all()


@pytest.mark.parametrize("per_radian", [1.0, 180 / math.pi])
def test_waymo_headings_are_radians_whichever_the_file_holds(tmp_path, per_radian):
    (scenario,) = scenarios_in(builders.write_waymo_json(tmp_path, per_radian))
    assert scenario.tracks[0].headings == pytest.approx(builders.POSES[:, 2])


@pytest.mark.parametrize("protocol", [2, 3, 5])
def test_pickles_of_any_protocol_read(tmp_path, protocol):
    (scenario,) = scenarios_in(builders.write_scenarionet(tmp_path, protocol))
    assert scenario.tracks[0].positions == pytest.approx(builders.POSES[:, :2])
    assert (scenario.present, scenario.tracks[0].headings) == (10, pytest.approx(builders.POSES[:, 2]))


def test_a_pickle_that_names_code_is_refused_and_runs_none(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "sd_trap.pkl").write_bytes(pickle.dumps({"id": Trap()}))
    with pytest.raises(InputError, match=r"sd_trap.pkl: asks for \w+.mkdir"):
        read_samples([tmp_path])
    assert not (tmp_path / "ran").exists()


def test_a_tfrecord_with_one_bit_changed_is_refused(tmp_path):
    path = builders.write_tfrecord(tmp_path)
    whole = path.read_bytes()
    path.write_bytes(whole + whole[:900] + bytes([whole[900] ^ 1]) + whole[901:])
    with pytest.raises(InputError, match="record 2: is cut short or damaged"):
        read_samples([path])


def test_a_track_at_another_rate_and_in_any_order_is_resampled(tmp_path):
    path = builders.write_tracks(tmp_path, builders.circle(np.arange(276) / 25), rate=25)
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *reversed(rows)]))
    assert read_samples([path])["future"][0, -1] == pytest.approx(builders.circle_end(5.0), abs=1e-2)


@pytest.mark.parametrize(
    ("poses", "rate", "extra", "message"),
    [
        (builders.POSES * 1e-5 + 48, 10, "", "latitude and longitude"),
        (builders.POSES, 0.01, "", "time in seconds"),
        (builders.POSES, 10, "car,0.5,1,1\n", "line 112: track car has this time twice"),
        (builders.POSES, 10, ",99,1,1\n", "line 112: track_id is empty"),
    ],
)
def test_an_ambiguous_tracks_file_names_its_cause(tmp_path, poses, rate, extra, message):
    path = builders.write_tracks(tmp_path, poses, rate)
    path.write_text(path.read_text() + extra)
    with pytest.raises(InputError, match=message):
        read_samples([path])


@pytest.mark.parametrize(
    ("write", "forms"),
    [
        (builders.write_tracks, TABLE_FORMS),
        (builders.write_interaction, TABLE_FORMS),
        (builders.write_waymo_json, TEXT_FORMS),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, write, forms):
    path = write(tmp_path)
    text, clean = path.read_text(), read_samples([tmp_path])
    for name, form in forms.items():
        path.write_bytes(form(text))
        assert read_samples([tmp_path]).numbers.tobytes() == clean.numbers.tobytes(), name


@pytest.mark.parametrize(
    ("write", "other"),
    [
        *((write, None) for write in builders.WRITERS),
        (builders.write_interaction, "maps/Ring.osm"),
        (builders.write_argoverse, "log_map_archive_ring.json"),
    ],
)
def test_a_damaged_file_gives_finite_samples_or_our_own_error(tmp_path, write, other):
    def check():
        samples = read_samples([tmp_path])
        assert all(np.isfinite(samples[name]).all() for name in ("history", "future", "lanes"))

    path = write(tmp_path)
    survives_damage(tmp_path / other if other else path, check)


@pytest.mark.parametrize(
    "source",
    [
        "av2",
        "womd-tfrecord",
        "scenarionet",
        "womd-json/val/tfrecord-00080-of-00150_57.json.gz",
        "interaction/val/recorded_trackfiles/DR_DEU_Roundabout_OF",
    ],
)
def test_recorded_vehicles_move_along_their_lanes(recorded, source):
    distances, agreement = [], []
    for scenario in scenarios_in(recorded / "scenarios" / source):
        pieces = np.concatenate([np.stack([lane[:-1], lane[1:]], axis=1) for lane in scenario.lanes])
        steps = np.concatenate(
            [np.stack([t.positions[:-5:5], t.positions[5::5]], 1) for t in scenario.tracks if t.is_vehicle]
        )
        steps = steps[np.linalg.norm(steps[:, 1] - steps[:, 0], axis=1) > 1.5]
        tree = shapely.STRtree(shapely.linestrings(pieces))
        (_, nearest), away = tree.query_nearest(shapely.points(steps[:, 0]), return_distance=True, all_matches=False)
        distances += away.tolist()
        agreement += ((np.diff(pieces[nearest], axis=1) * np.diff(steps, axis=1)).sum(axis=(1, 2)) > 0).tolist()
    assert np.median(distances) < 0.8
    assert np.mean(agreement) > 0.85
