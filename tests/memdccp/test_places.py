"""The key `place`, and a stream that remembers."""

import tarfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from transformers import pipeline

import memdccp
from data_builders.drives.record import FRONT
from data_builders.drives.windows import cut_windows
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from memdccp.knowledge import build_knowledge_base
from memdccp.place_memory import calibration, towards_median
from tests.builders import write_jderobot
from tests.examples import flattened

_KNOCKED = Conditions(shift=0.8)


def windows_of(drive):
    return cut_windows(drive, (0, 1), 1, Counter())


def share(results):
    return np.mean([sum(exemplar["weight"] for exemplar in result["exemplars"]) for result in results])


def steering_errors(results, windows):
    """With the memory, and of the network alone."""
    both = np.array([(result["w"], result["base"]["w"]) for result in results])
    return abs(both - [[window.target[1]] for window in windows]).mean(axis=0)


@pytest.fixture(scope="module")
def laps():
    return [record_lap(Circuit.load("sim:5"), _KNOCKED, seed, f"lap{seed}") for seed in (1, 2)]


@pytest.fixture(scope="module")
def control(laps, tmp_path_factory):
    memdccp.register()
    model, folder = memdccp.MemDCCPModel.from_pretrained("bundled"), tmp_path_factory.mktemp("kb")
    build_knowledge_base(model, windows_of(laps[0]), folder)
    return pipeline("driving-control", model=model, knowledge_base=folder, key="place", batch_size=32)


def test_the_memory_steers_on_a_remembered_circuit_and_stands_aside_elsewhere(control, laps):
    here = windows_of(laps[1])[::5]
    elsewhere = windows_of(record_lap(Circuit.load("sim:6"), _KNOCKED, 1, "lap3"))[::5]
    results = control(here)
    with_memory, alone = steering_errors(results, here)
    assert with_memory < alone / 2
    assert share(results) > 0.85
    assert share(control(elsewhere)) < 0.35


def test_no_window_recalls_one_that_overlaps_it(control, laps):
    windows = windows_of(laps[0])[::20]
    for window, result in zip(windows, control(windows), strict=True):
        assert min(abs(window.frame - int(exemplar["id"].split("/")[1])) for exemplar in result["exemplars"]) > 8


def test_a_stream_is_at_the_place_where_the_pipeline_is(control, laps):
    frames, stream = laps[1].cameras[FRONT].frames[40:52], control.stream()
    results = [stream(frame) for frame in frames]
    alone = control({"frames": frames[3:12:4]})
    assert results[11]["base"] == pytest.approx(alone["base"], abs=1e-3)
    assert results[11]["place"]["time"] == pytest.approx(alone["place"]["time"], abs=0.21)


def test_a_remembering_stream_is_better_on_its_second_lap_and_can_be_saved(control, laps, tmp_path):
    stream = pipeline("driving-control", model=control.model).stream(remember=True, capacity=1000)
    for number, window in enumerate(windows_of(laps[0])):
        recalled = [
            e["id"] for e in stream(window.frames[-1], window.target)["exemplars"] if e["id"].startswith("stream")
        ]
        assert all(int(name.split("/")[1]) <= number - 30 for name in recalled)
    stream.reset()
    second = windows_of(laps[1])[:80]
    with_memory, alone = steering_errors([stream(window.frames[-1]) for window in second][8:], second[8:])
    assert with_memory < alone / 2
    assert len(stream.save(tmp_path)) == stream.remembered == len(windows_of(laps[0])) - 8
    assert (
        share(pipeline("driving-control", model=control.model, knowledge_base=tmp_path)(second[8::9], key="place"))
        > 0.8
    )


def test_a_streams_memory_is_bounded_and_its_mistakes_are_named(control, laps, tmp_path):
    stream, frames = control.stream(remember=True, capacity=5), laps[0].cameras[FRONT].frames
    with pytest.raises(memdccp.InputError, match="nothing is remembered"):
        stream.save(tmp_path)
    for frame in frames[:20]:
        stream(frame, {"v": 7.0, "w": 0.0})
    assert stream.remembered == 5
    for attempt, message in (
        (lambda: stream(frames[0], (7.0, np.nan)), "driver's"),
        (lambda: control.stream()(frames[0], (7.0, 0.0)), "remember=True"),
        (lambda: control.stream(remember=True, key="features"), "remembers by place"),
        (lambda: control.stream(residual=True), "does not apply"),
    ):
        with pytest.raises(memdccp.InputError, match=message):
            attempt()


def test_a_knowledge_base_of_format_version_1_gains_place_keys_from_its_frames(tmp_path):
    with tarfile.open(Path(__file__).parent.parent / "releases" / "memdccp-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    model, old = tmp_path / "model", tmp_path / "model" / "knowledge_base"
    before, new = (old / "manifest.json").read_bytes(), memdccp.build_knowledge_base(old, tmp_path / "new", model)
    results = [
        memdccp.predict("sim:1", model=model, knowledge_base=kb, key="place", part=(0, 0.05)) for kb in (old, new)
    ]
    assert results[0][0]["exemplars"]
    assert flattened(list(results[0])) == pytest.approx(flattened(list(results[1])), abs=1e-4)
    assert (old / "manifest.json").read_bytes() == before


def test_a_backbone_is_recorded_and_used_with_no_flag(memdccp_cli, tmp_path):
    from transformers import ViTConfig, ViTModel

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    ViTModel(ViTConfig(**sizes)).save_pretrained(tmp_path / "vit")
    (tmp_path / "run").mkdir()
    source, kb = write_jderobot(tmp_path / "run"), tmp_path / "kb"
    built = memdccp_cli("kb", "build", source, "--out", kb, "--backbone", tmp_path / "vit", "--json").json
    assert built["keys"]["place"].startswith("edges-3+vit-")
    assert memdccp_cli("evaluate", source, "--kb", kb, "--key", "place", "--json").json["settings"]["k"] == 15
    ViTModel(ViTConfig(**sizes)).save_pretrained(tmp_path / "vit")
    assert "Restore that backbone" in memdccp_cli("evaluate", source, "--kb", kb, "--key", "place").error


def test_the_network_is_relied_on_as_far_as_the_commands_follow_it():
    predictions = np.random.default_rng(0).normal(size=(300, 2))
    slopes, offsets = calibration(predictions, [0.3, -0.1] + predictions * [0.0, 0.7])
    assert (slopes, offsets) == (pytest.approx([0.0, 0.7]), pytest.approx([0.3, -0.1]))


def test_one_jerk_of_the_wheel_does_not_pull_the_remembered_command():
    commands = np.array([[[0.5, w] for w in (0.49, 0.5, 0.5, 0.51, 1.0)]])
    (shares,) = towards_median(np.full((1, 5), 0.2), commands)
    assert shares.sum() == pytest.approx(1)
    assert shares @ commands[0] == pytest.approx([0.5, 0.5], abs=0.01)


def test_a_new_memory_is_searched_by_place_and_keeps_a_model_car_to_its_speeds(laps, tmp_path):
    slow = [replace(window, target=(window.target[0] / 10, window.target[1])) for window in windows_of(laps[0])]
    elsewhere = windows_of(record_lap(Circuit.load("sim:6"), Conditions("desert"), 1, "lap3"))[::20]
    results = memdccp.predict(elsewhere, knowledge_base=memdccp.build_knowledge_base(slow, tmp_path))
    assert min(result["base"]["v"] for result in results) > 4
    assert max(result["v"] for result in results) <= 1.6 + 1e-6


def test_a_circuit_is_recognised_through_salt_and_pepper_noise(tmp_path):
    first, second = (windows_of(record_lap(Circuit.load("sim:5"), Conditions(noise=0.3), n, f"lap{n}")) for n in (1, 2))
    assert share(memdccp.predict(second[:80:4], knowledge_base=memdccp.build_knowledge_base(first, tmp_path))) > 0.7
