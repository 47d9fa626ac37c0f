import tracemalloc
from collections import Counter

import datasets
import numpy as np
import pytest

from data_builders.errors import InputError
from data_builders.knowledge.shards import ShardWriter
from data_builders.reading.tracks import SampleStream, read_samples
from data_builders.scenarios.cutting import TrackCut, cut_samples
from data_builders.scenarios.record import Scenario, Track
from data_builders.scenarios.samples import Shape
from tests import scenario_builders as builders


def straight(steps, speed=10.0):
    return np.column_stack([np.arange(steps) * speed / 10, np.zeros(steps)])


def cut(tracks, **options):
    skipped = Counter()
    return cut_samples(Scenario("road", tracks, focal=("a",), present=49), TrackCut(**options), skipped), dict(skipped)


def test_windows_do_not_overlap_and_what_is_left_out_is_counted():
    gapped = straight(90)
    gapped[70] = np.nan
    tracks = [Track("a", straight(200), first_step=5), Track("parked", straight(90, 0)), Track("gapped", gapped)]
    samples, skipped = cut([*tracks, Track("short", straight(89)), Track("walker", straight(90), is_vehicle=False)])
    assert samples["id"].tolist() == ["road/a/44", "road/a/134"]
    assert skipped == {"travels less than 5 m": 1, "not seen throughout": 1, "track too short": 1, "not a vehicle": 1}


def test_predicting_needs_no_future_and_fills_a_short_or_gapped_past():
    gapped = straight(12)
    gapped[4:7] = np.nan
    samples, skipped = cut([Track("a", gapped), Track("once", straight(1))], scored=False)
    assert (samples["id"].tolist(), skipped) == (["road/a/11"], {"not seen at the present and before it": 1})
    assert samples["history"][0] == pytest.approx(straight(40) - [39, 0], abs=1e-5)
    assert not samples.has_future().any()


def test_focal_samples_are_at_the_datasets_own_present():
    samples, _ = cut([Track("a", straight(110, 0.1)), Track("b", straight(110))], shape=Shape(50, 60), focal=True)
    assert (samples["id"].tolist(), samples["future"].shape) == (["road/a/49"], (1, 60, 2))


def test_the_future_changes_no_input():
    bent = builders.POSES[:, :2].copy()
    bent[40:] = bent[39] + straight(70)
    a, b = (
        cut_samples(Scenario("", [Track("", p)], [builders.LANE]), TrackCut(), Counter())
        for p in (builders.POSES[:, :2], bent)
    )
    assert all((a[name] == b[name]).all() for name in ("pose", "history", "lanes"))


@pytest.mark.slow
def test_a_prepared_dataset_holds_the_same_samples_unpadded_whatever_the_processes(tmp_path):
    sources = [str(builders.write_argoverse(tmp_path)), "sim:0-3"]
    SampleStream(sources, TrackCut(), workers=2).save(tmp_path / "prepared")
    direct, stored = read_samples(sources), read_samples([tmp_path / "prepared"])
    assert (stored.names.tolist(), stored.numbers.tobytes()) == (direct.names.tolist(), direct.numbers.tobytes())
    row = datasets.load_dataset(str(tmp_path / "prepared"), split="train", cache_dir=tmp_path / "cache")[0]
    assert (row["origin"], np.shape(row["lanes"])) == ("argoverse2", (2, 20, 2))
    with pytest.raises(InputError, match="history has 40 steps, where 50 are needed"):
        read_samples([tmp_path / "prepared"], TrackCut(Shape(50, 60)))


def test_preparing_ten_times_the_scenarios_takes_no_more_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(ShardWriter.__init__, "__defaults__", (50_000,))  # a row group, which is held, is 8 MB

    def peak(count):
        for number in range(count):
            builders.write_tracks(tmp_path / f"{count}/{number}")
        tracemalloc.start()
        SampleStream([str(tmp_path / str(count))], TrackCut(stride=2)).save(tmp_path / f"out-{count}")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(8) + 400_000 > peak(80)  # holding the samples would take 4 MB more
