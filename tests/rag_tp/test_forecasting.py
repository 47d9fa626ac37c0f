import datasets
import numpy as np
import pytest
import torch
from transformers import pipeline

import rag_tp
from data_builders.geometry import to_world_frame
from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from rag_tp.encoders import motion_features
from rag_tp.forecaster import RagTpForecaster
from rag_tp.index import Clustering, choose_entries
from rag_tp.knowledge import build_knowledge_base
from rag_tp.retrieval import StoredRetriever
from tests.examples import INPUTS, flattened

CIRCLE = INPUTS["rag_tp"]
STRAIGHT = np.column_stack([np.arange(40.0), np.zeros(40)])


@pytest.fixture(scope="module")
def forecaster():
    rag_tp.register()
    return pipeline("motion-forecasting")


@pytest.fixture(scope="module")
def samples(forecaster):
    return read_samples(["sim:0-3"], TrackCut(forecaster.model.config.sample_shape, stride=5))


def test_the_features_are_displacement_and_change_of_velocity():
    time = torch.arange(5.0) / 10
    features = motion_features(torch.stack([time**2, 3 * time], dim=1)[None])  # 2 m/s^2 forward, 3 m/s left
    assert features[0, 4].tolist() == pytest.approx([0.07, 0.3, 0.2, 0.0], abs=1e-5)


def test_one_input_gives_six_modes_and_eight_weighted_experiences(forecaster):
    result = forecaster(CIRCLE)
    assert np.shape(result["trajectories"]) == (6, 50, 2)
    for values in (result["probabilities"], [exemplar["weight"] for exemplar in result["exemplars"]]):
        assert (sum(values), values) == (pytest.approx(1, abs=1e-3), sorted(values, reverse=True))
    assert len({exemplar["id"] for exemplar in result["exemplars"]}) == 8


@pytest.mark.parametrize(
    "history", [CIRCLE["history"], np.tile(CIRCLE["history"][20], (40, 1))], ids=["moving", "parked"]
)
def test_moving_and_turning_the_world_moves_and_turns_the_forecast(forecaster, history):
    pose = np.array([4e5, 5e6, 2.1])
    here = forecaster({"history": history, "lanes": CIRCLE["lanes"]})
    there = forecaster({"history": to_world_frame(history, pose), "lanes": [to_world_frame(CIRCLE["lanes"][0], pose)]})
    assert there["trajectories"] == pytest.approx(to_world_frame(np.array(here["trajectories"]), pose), abs=0.01, rel=0)


def test_a_short_or_gapped_history_is_forecast_as_the_whole_one(forecaster):
    gapped = [None if 10 < step < 20 else row for step, row in enumerate(STRAIGHT.tolist())]
    whole, *others = forecaster([{"history": history} for history in (STRAIGHT, STRAIGHT[-2:], gapped)])
    assert [flattened(other) for other in others] == [pytest.approx(flattened(whole), abs=1e-3)] * 2
    assert whole["trajectories"][0][9] == pytest.approx([49, 0], abs=1)


def test_a_parked_car_with_no_lanes_is_likely_to_stay(forecaster):
    assert forecaster({"history": [[5, 5]] * 40})["trajectories"][0][9] == pytest.approx([5, 5], abs=0.5)


def test_a_batch_equals_its_items_and_a_dataset_is_an_input(forecaster, samples):
    rows = datasets.Dataset(samples.take([0, 50, 100]).to_table())
    items = [CIRCLE, {"history": STRAIGHT}, *rows]
    assert flattened(forecaster(items, batch_size=5)) == pytest.approx(flattened(forecaster(items)), abs=1e-3)
    direct = RagTpForecaster(forecaster.model, forecaster.retriever).forecast(samples.take([0]))[0]
    assert samples.in_world(0, np.array(forecaster(rows)[0]["trajectories"])) == pytest.approx(
        direct.trajectories, abs=0.2
    )


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"history": [[0, 0]]}, "at least one earlier position"),
        ({"history": [[0, 0], [1, 0], None]}, "needs the present"),
        ({"history": []}, "rows of x, y"),
        ({"history": STRAIGHT * 100}, "faster than 100 m/s"),
        ({"history": STRAIGHT, "lanes": [[0, 0], [1, 1]]}, "Each lane must be"),
        ("tracks.csv", "An input is a str"),
    ],
)
def test_bad_input_names_its_cause(forecaster, item, message):
    with pytest.raises(rag_tp.InputError, match=message):
        forecaster(item)


def test_a_sample_never_retrieves_its_own_track(forecaster, samples, tmp_path):
    base = build_knowledge_base(forecaster.model, samples, tmp_path, Clustering(per_cluster=len(samples)))
    forecasts = RagTpForecaster(forecaster.model, StoredRetriever(base, forecaster.model)).forecast(samples)
    assert len(base) == len(samples)
    for name, forecast in zip(samples["id"], forecasts, strict=True):
        assert len(forecast.exemplars) == 8
        assert name.rsplit("/", 1)[0] not in {exemplar["id"].rsplit("/", 1)[0] for exemplar in forecast.exemplars}


def test_fewer_entries_than_experts_give_fewer_experiences_and_a_place_narrows_them(forecaster, samples, tmp_path):
    few = samples.take([0, 1, 2])
    few["place"][:] = ["here", "here", "there"]
    build_knowledge_base(forecaster.model, few, tmp_path, Clustering())
    small = pipeline("motion-forecasting", model=forecaster.model, knowledge_base=tmp_path)
    results = small([CIRCLE | {"place": place} for place in ("here", "there", "new")], same_place=True, batch_size=3)
    assert [len(result["exemplars"]) for result in results] == [2, 1, 3]
    assert np.isfinite(small(CIRCLE | {"scenario": few["scenario"][0], "track": "ego"})["trajectories"]).all()


def test_the_index_is_an_ivf_on_the_dataset_whose_cells_are_the_history_centroids(forecaster):
    base = forecaster.retriever.base
    index = base.dataset.get_index("key").faiss_index
    assert (type(index).__name__, index.ntotal) == ("IndexIVFFlat", len(base))
    assert index.quantizer.reconstruct_n() == pytest.approx(np.array(base.manifest.index_settings["centroids"]))


def test_representatives_are_the_samples_nearest_each_centroid():
    spread = np.tile(np.linspace(-0.1, 0.1, 101), 2)
    keys = np.repeat(np.eye(3)[:2], 101, axis=0) + np.outer(spread, [0, 0, 1])
    rows, centroids = choose_entries(keys, np.ones((202, 3)), Clustering(per_cluster=3))
    assert rows.tolist() == [49, 50, 51, 150, 151, 152]
    assert sorted(centroids.round(4).tolist()) == [[0, 1, 0], [1, 0, 0]]
