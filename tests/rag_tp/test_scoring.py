import json

import numpy as np
import pytest
from av2.datasets.motion_forecasting import scenario_serialization
from av2.datasets.motion_forecasting.eval import metrics as av2
from av2.datasets.motion_forecasting.eval.submission import ChallengeSubmission

from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from data_builders.scenarios.samples import Shape
from rag_tp.forecasts import AgentForecast
from rag_tp.metrics import errors_of
from rag_tp.predictions import write_predictions
from tests import scenario_builders as builders

ARGOVERSE = ("--history", 5, "--future", 6, "--focal", "--json")


@pytest.mark.parametrize(
    ("source", "expected"),
    [("interaction/val", [1872, 3.128, 8.385, 0.849]), ("womd-json/val", [319, 3.185, 8.612, 0.821])],
)
def test_constant_velocity_has_its_known_values(rag_tp_cli, recorded, source, expected):
    result = rag_tp_cli("evaluate", recorded / "scenarios" / source, "--baseline", "constant-velocity", "--json").json
    assert [result[name] for name in ("samples", "min_ade", "min_fde", "miss_rate")] == pytest.approx(
        expected, abs=5e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_metrics_are_av2s(seed):
    rng = np.random.default_rng(seed)
    modes, truth, chances = rng.normal(0, 2, (6, 60, 2)), rng.normal(0, 2, (60, 2)), rng.dirichlet(np.ones(6))
    best = av2.compute_fde(modes, truth).argmin()
    assert errors_of(AgentForecast(modes, chances), truth) == pytest.approx(
        {
            "min_ade": av2.compute_ade(modes, truth)[best],
            "min_fde": av2.compute_fde(modes, truth)[best],
            "miss_rate": float(av2.compute_is_missed_prediction(modes, truth).all()),
            "brier_min_fde": av2.compute_brier_fde(modes, truth, chances)[best],
            "independent_min_ade": av2.compute_ade(modes, truth).min(),
        }
    )


def test_av2_reads_our_submission_and_we_score_its(rag_tp_cli, tmp_path):
    source = builders.write_argoverse(tmp_path)
    modes, chances = builders.POSES[50:, :2] + np.arange(1, 7)[:, None, None] * [0.3, 0.4], np.arange(6, 0, -1) / 21
    write_predictions(
        tmp_path / "ours.parquet",
        read_samples([source], TrackCut(Shape(50, 60), focal=True)),
        [AgentForecast(modes, chances)],
    )
    submission = ChallengeSubmission.from_parquet(tmp_path / "ours.parquet")
    assert submission.predictions["ring"][0] == pytest.approx(chances)
    assert submission.predictions["ring"][1]["7"] == pytest.approx(modes)
    submission.to_parquet(tmp_path / "theirs.parquet")
    result = rag_tp_cli("evaluate", source, "--predictions", tmp_path / "theirs.parquet", *ARGOVERSE).json
    assert (result["min_fde"], result["brier_min_fde"]) == pytest.approx((0.5, 0.5 + (15 / 21) ** 2), abs=1e-4)


def test_recorded_focal_tracks_are_those_that_av2_reads(recorded):
    samples = read_samples([recorded / "scenarios/av2"], TrackCut(Shape(50, 60), focal=True))
    assert len(samples) == 5  # the sixth has no future
    for row, name in enumerate(samples["scenario"]):
        theirs = scenario_serialization.load_argoverse_scenario_parquet(
            recorded / f"scenarios/av2/{name}/scenario_{name}.parquet"
        )
        (track,) = (track for track in theirs.tracks if track.track_id == theirs.focal_track_id)
        future = [state.position for state in track.object_states if not state.observed]
        assert samples.in_world(row, samples["future"][row]) == pytest.approx(np.array(future), abs=1e-3)


def test_a_missing_forecast_is_counted_and_scored_as_constant_velocity(rag_tp_cli, tmp_path):
    source, path = builders.write_tracks(tmp_path / "run"), tmp_path / "forecasts.jsonl"
    path.write_text(json.dumps({"id": "run/tracks/car/39", "trajectories": [builders.POSES[40:90, :2].tolist()]}))
    ours = rag_tp_cli("evaluate", source, "--stride", 1.5, "--predictions", path, "--json").json
    coasting = rag_tp_cli("evaluate", source, "--stride", 1.5, "--baseline", "constant-velocity", "--json").json
    assert (ours["samples"], ours["failed"], ours["min_fde"]) == (
        2,
        1,
        pytest.approx(coasting["min_fde"] / 2, abs=1e-3),
    )


def test_nearest_neighbours_know_a_path_that_another_car_drove(rag_tp_cli, tmp_path):
    source, known = builders.write_tracks(tmp_path / "a"), builders.write_tracks(tmp_path / "b", builders.POSES + 50)
    assert (
        rag_tp_cli("evaluate", source, "--baseline", "nearest-neighbours", "--data", known, "--json").json["min_fde"]
        < 1e-3
    )
    assert (
        rag_tp_cli("evaluate", source, "--baseline", "nearest-neighbours", "--data", source, "--json").json["min_fde"]
        > 10
    )
