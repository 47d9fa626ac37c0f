import json

import numpy as np
import pytest
from PIL import Image

from data_builders.simulator.circuits import Circuit, Conditions
from data_builders.simulator.env import DrivingEnv
from memdccp.closed_loop import drive_lap
from memdccp.training.network import with_turns_repeated
from tests import builders
from tests.launching import in_two_processes

TINY = (
    "model.image_height=16",
    "model.image_width=32",
    "model.grid=[2,64,4]",
    "trainer.bf16=false",
    "network.optimizer=trainer",
)
TINY += ("trainer.eval_steps=0.99", "trainer.save_steps=0.99", "trainer.per_device_train_batch_size=16")


def training(out, *settings):
    return [
        "train",
        "--config",
        "small",
        "--out",
        out,
        "--json",
        *(word for s in TINY + settings for word in ("--set", s)),
    ]


@pytest.mark.slow
def test_the_demo_completes_a_lap_and_one_remembered_lap_helps(memdccp_cli, tmp_path):
    result = memdccp_cli("demo", "--out", tmp_path, "--json").json
    scores = {name: row["mae"] for name, row in result["controllers"].items()}
    assert result["lap"]["completed"]
    assert scores["with one lap remembered"] < 0.7 * scores["network alone"] < scores["constant"]
    assert Image.open(tmp_path / "lap.gif").n_frames > 100


@pytest.mark.slow
def test_the_expert_laps_a_ring_in_the_time_that_geometry_gives_and_going_straight_does_not(memdccp_cli, tmp_path):
    path = tmp_path / "ring.csv"
    np.savetxt(path, builders.circle(np.linspace(0, 8 * np.pi, 200))[:, :2], delimiter=",", header="x,y", comments="")
    lap = memdccp_cli("drive", path, "--expert", "--reverse", "--json").json
    assert lap["lap_time"] == pytest.approx(2 * np.pi * 20 / np.sqrt(9 * 20), rel=0.05)  # at 9 m/s^2 sideways
    assert lap["max_distance"] < 0.2
    straight = drive_lap(lambda picture: {"v": 10.0, "w": 0.0}, Circuit.load(str(path)), Conditions())
    assert (straight["completed"], straight["lap_time"]) == (False, None)
    assert straight["completion"] == pytest.approx(np.arccos(20 / 23.6) / (2 * np.pi), abs=0.01)


def test_disturbances_move_hide_or_speckle_the_line():
    def seen(**conditions):
        picture = (
            DrivingEnv(Circuit.load("sim:0").road, *Conditions(**conditions).scene(0)).reset(seed=0)[0].astype(int)
        )
        return picture, np.nonzero((picture[..., 0] - picture[..., 1] > 100)[48:])[1]

    assert seen(shift=0.8)[1].mean() > seen()[1].mean() + 8  # from further left, the line lies to the right
    assert not len(seen(look="no-line")[1])
    assert (seen(tilt=0.2)[0][:12, :, 2] > 200).mean() < (seen()[0][:12, :, 2] > 200).mean()  # less sky
    assert np.isin(seen(noise=0.4)[0], (0, 255)).all(axis=2).mean() == pytest.approx(0.4, abs=0.03)


@pytest.mark.slow
def test_a_recorded_lap_is_remembered_tuned_on_and_scored(memdccp_cli, tmp_path):
    for seed in (1, 2):
        memdccp_cli("record", "sim:0", "--scale", 0.7, "--shift", 1, "--seed", seed, "--out", tmp_path / f"lap{seed}")
    kb, lap = tmp_path / "kb", (tmp_path / "lap2", "--every", 3)
    first = memdccp_cli("kb", "build", tmp_path / "lap1", "--part", "0:0.5", "--out", kb, "--json").json["entries"]
    added = [memdccp_cli("kb", "add", kb, tmp_path / "lap1", "--json").json["added"] for _ in range(2)]
    assert (added[0] > first, added[1]) == (True, 0)
    assert "not in the memory" in memdccp_cli("tune", tmp_path / "lap1", "--kb", kb).error

    tuned = memdccp_cli("tune", *lap, "--kb", kb, "--out", tmp_path / "tuned", "--json").json
    paper = memdccp_cli("evaluate", *lap, "--kb", kb, "--key", "prediction", "--json").json
    assert {"k": 5, "alpha": 0.3, "mae": pytest.approx(paper["rag"]["mae"], rel=1e-4)} in tuned["sweep"]
    out = tmp_path / "controls.jsonl"
    scores = memdccp_cli("evaluate", *lap, "--model", tmp_path / "tuned", "--kb", kb, "--out", out, "--json").json
    assert scores["rag"]["mae"] == pytest.approx(tuned["tuned_mae"], rel=1e-4)
    assert scores["rag"]["mae"] < paper["rag"]["mae"] < paper["base"]["mae"]
    stored = memdccp_cli("evaluate", *lap, "--predictions", out, "--json").json
    assert (stored["failed"], stored["rag"]["mae"]) == (0, pytest.approx(scores["rag"]["mae"]))


@pytest.mark.slow
def test_training_learns_and_takes_a_time_split_of_one_circuit(memdccp_cli, tmp_path):
    sources = ("--data", "sim:0", "--test", "sim:0")
    assert "sim0: is both a training and a test circuit" in memdccp_cli(*training(tmp_path), *sources).error
    result = memdccp_cli(
        *training(tmp_path, "trainer.max_steps=120"), *sources, "--part", "0:0.8", "--test-part", "0.8:1"
    ).json
    assert result["test"]["base"]["mae"] < result["test"]["constant"]["mae"]
    config = json.loads((tmp_path / "config.json").read_text())
    assert (config["training_circuits"], config["v_range"]) == (["sim0"], pytest.approx([6.5, 16]))


@pytest.mark.slow
def test_pilotnet_trains_in_two_processes(tmp_path):
    network = ("model.network=pilotnet", "model.image_height=66", "model.image_width=66", "trainer.max_steps=40")
    steps = in_two_processes(
        "memdccp", *training(tmp_path / "run", *network), "--data", builders.write_jderobot(tmp_path / "lap")
    )["steps"]
    assert steps["network"]["after"]["mae"] < 0.8 * steps["network"]["before"]["mae"]
    assert steps["knowledge"]["entries"] == 57  # of 73, less the last tenth and the 8 that overlap it


def test_hard_turns_are_shown_more_often():
    assert np.bincount(with_turns_repeated(np.array([0.0, 1.0, -2.0, 2.0]), 3)).tolist() == [1, 2, 4, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("predict blind", "drive without frames: 1"),
        ("predict run --k -1", "k is wrong"),
        ("predict run --out run/data.csv", "Choose another --out"),
        ("inspect run --frame-rate 0", "above 0"),
        ("evaluate run --baseline psychic", "constant, linear"),
        ("drive sim:0 --look plaid", "no-line"),
        ("drive run/data.csv", "no header row with x, y"),
        ("record sim:0 --out run", "already holds other files"),
        ("import absent.h5", "no such file"),
        ("train --data run --out new --set model.image_width=64", "must hold 6656 values"),
    ],
)
def test_bad_input_ends_in_one_message_and_writes_nothing(memdccp_cli, tmp_path, monkeypatch, arguments, message):
    builders.write_jderobot(tmp_path / "run")
    builders.write_circle(tmp_path / "blind")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    assert message in memdccp_cli(*arguments.split()).error.splitlines()[-1]
    assert set(tmp_path.rglob("*")) == before
