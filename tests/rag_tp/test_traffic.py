"""A knowledge base that is searched by position."""

import numpy as np
import pytest
import torch
from transformers import pipeline

import rag_tp
from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from rag_tp.traffic import TrafficDecoder, forecast_from_anchors
from rag_tp.traffic_search import TrafficMemory
from tests.builders import write_csv

_TIME = np.arange(120) / 10
_ORIGIN = np.array([500_000.0, 4_000_000.0])  # as far out as UTM coordinates are


def turning_left(speed=5.0):
    """Straight along x for 30 m, and then round a circle of 15 m."""
    travelled = speed * _TIME
    angle = (travelled - 30).clip(0) / 15
    return _ORIGIN + np.column_stack([np.minimum(travelled, 30) + 15 * np.sin(angle), 15 * (1 - np.cos(angle))])


@pytest.fixture(scope="module")
def forecaster(tmp_path_factory):
    """It remembers twelve vehicles that turned left at the place `bend`."""
    folder = tmp_path_factory.mktemp("traffic")
    tracks = np.concatenate([turning_left(speed) for speed in np.linspace(4.5, 5.5, 12)])
    columns = {"track_id": np.repeat(np.arange(12), len(_TIME)), "time": np.tile(_TIME, 12)}
    write_csv(folder, columns | {"x": tracks[:, 0], "y": tracks[:, 1], "place": ["bend"] * len(tracks)})
    source = (folder / "drive.csv").rename(folder / "tracks.csv")
    memory = rag_tp.build_knowledge_base(source, tmp_path_factory.mktemp("kb"), by_position=True, stride=0.5)
    assert len(memory) == 12 * 7
    rag_tp.register()
    return pipeline("motion-forecasting", knowledge_base=memory)


def test_a_bend_that_the_history_does_not_show_is_known_from_remembered_traffic(forecaster):
    history, end = turning_left()[15:55], turning_left()[104]
    known, unknown = (forecaster({"history": history, "place": place}) for place in ("bend", "elsewhere"))
    with_memory, without = (np.linalg.norm(np.array(r["trajectories"])[:, -1] - end, axis=1) for r in (known, unknown))
    assert with_memory[0] < 3 < without[0]
    assert known["fallback"] is None
    assert len({exemplar["id"].rsplit("/", 1)[0] for exemplar in known["exemplars"]}) == len(known["exemplars"]) == 12
    assert sum(exemplar["weight"] for exemplar in known["exemplars"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("history", "place", "reason"),
    [
        (turning_left()[15:55], "elsewhere", "lacks this place"),
        (turning_left()[15:55], None, "names no place"),
        (turning_left()[15:55] + np.array([0, 30]), "bend", "no remembered track"),
        (turning_left()[15:55][::-1] + np.array([15, 0]), "bend", "in this direction"),
    ],
)
def test_where_nothing_passed_it_goes_by_the_keys_and_says_so(forecaster, history, place, reason):
    result = forecaster({"history": history, "place": place})
    assert reason in result["fallback"]
    assert len(result["exemplars"]) == 8


def test_position_is_used_only_when_asked_for_and_is_then_listed(tmp_path):
    results = {}
    for by_position in (False, True):
        memory = rag_tp.build_knowledge_base("sim:junction3/1", tmp_path / "kb", by_position=by_position, stride=2)
        results[by_position] = rag_tp.evaluate("sim:junction3/0", knowledge_base=memory)
        assert ("position" in results[by_position]["settings"]["inputs"]) == by_position
    assert "fallbacks" not in results[False]
    assert results[True]["fallbacks"] < results[True]["samples"] / 2
    with pytest.raises(rag_tp.InputError, match="searched by position"):
        memory.prune("sim:junction3/0")


def test_no_track_recalls_itself_nor_in_training_its_recording():
    samples = read_samples(["sim:junction3/0-1"], TrackCut(stride=10))
    memory, steps = TrafficMemory(samples), np.array([int(name.split("/")[-1]) for name in samples["id"]])
    for training in (False, True):
        rows, _ = memory.search(samples, 24, other_recordings=training)
        queries, places = np.nonzero(rows >= 0)
        found = rows[queries, places]
        same_recording = samples["scenario"][queries] == samples["scenario"][found]
        assert len(found) > len(samples)
        assert same_recording.any() != training
        assert not (same_recording & (samples["track"][queries] == samples["track"][found])).any()
        assert not (same_recording & (abs(steps[queries] - steps[found]) < 90)).any()


def test_two_routes_become_anchors_with_their_shares_and_an_untrained_decoder_leaves_them():
    config, steps = rag_tp.RagTpConfig(num_modes=2), torch.arange(-39, 51) * 0.5
    left, right = (torch.stack([steps, side * steps.clamp(min=0)], dim=1) for side in (0.2, -0.4))
    seen = left[None, :40], torch.stack([left, left, left, right])[None], torch.zeros(1, 4), torch.ones(1, 4).bool()
    for forecast in (forecast_from_anchors(config, *seen), TrafficDecoder(config)(*seen)):
        assert forecast.trajectories[0, :, -1].tolist() == [
            pytest.approx(end, abs=1e-3) for end in ([25, 5], [25, -10])
        ]
        assert forecast.logits.softmax(dim=1)[0].tolist() == pytest.approx([0.75, 0.25], abs=1e-3)


def test_a_junction_is_the_same_place_in_every_recording_with_other_vehicles():
    first, second, other = (
        read_samples([f"sim:junction{name}"], TrackCut(stride=10)) for name in ("3/0", "3/1", "4/0")
    )
    apart = np.linalg.norm(first["pose"][:, None, :2] - second["pose"][None, :, :2], axis=2).min(axis=1)
    assert 0 < np.median(apart) < 1
    assert {*first["place"], *second["place"]}.isdisjoint(other["place"])
