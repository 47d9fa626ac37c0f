import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from transformers import pipeline

import kept
from tests import builders


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.slow
def test_the_demo_beats_constant_velocity_and_draws_a_picture(kept_cli, tmp_path):
    result = kept_cli("demo", "--out", tmp_path, "--json").json
    planners = result["planners"]
    assert "finished" in result["drive"]
    assert planners["kept"]["l2"]["temavg"]["avg"] < 0.6 * planners["constant-velocity"]["l2"]["temavg"]["avg"]
    assert Image.open(tmp_path / "demo.png").width > 800


@pytest.mark.slow
def test_help_loads_no_heavy_library_and_planning_no_faiss_or_devkit():
    script = """
import sys, kept.cli, rag_tp.cli, memdccp.cli
assert not {"torch", "transformers", "numpy"} & sys.modules.keys()
import kept.pipeline, data_builders.reading.clips
assert "nuscenes" not in sys.modules and "faiss" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_inspect_says_what_was_skipped(kept_cli, tmp_path):
    (builders.write_circle(tmp_path / "long", images=True) / "images" / "16.png").unlink()
    builders.write_circle(tmp_path / "short", seconds=2)
    result = kept_cli("inspect", tmp_path, "--json").json
    assert (result["format"], result["recordings"], result["samples"]) == ("drive-csv", 2, 10)
    assert result["skipped"] == {"less than 3 s of past": 6, "missing image": 1, "drive shorter than 3 s": 1}
    assert "16.png" in kept_cli("inspect", tmp_path).out


def test_a_knowledge_base_is_built_grown_used_and_emptied(kept_cli, tmp_path):
    kb, drive = tmp_path / "kb", builders.write_circle(tmp_path / "ring", seconds=6.5, images=True)
    assert kept_cli("kb", "build", drive, "--out", kb, "--json").json["entries"] == 2
    assert [kept_cli("kb", "add", kb, "sim:5", "--json").json["added"] for _ in range(2)] == [49, 0]
    assert kept_cli("kb", "remove", kb, *(f"sim-5/{row}" for row in range(6, 55)), "--json").json["entries"] == 2
    info = kept_cli("kb", "info", kb, "--json").json
    assert (info["entries"], info["frames"], info["format_version"]) == (2, 14, 2)

    plans = [json.loads(line) for line in kept_cli("predict", "sim:0", "--part", "0:0.2", "--kb", kb).out.splitlines()]
    assert {exemplar["id"] for plan in plans for exemplar in plan["exemplars"]} == {"ring/6", "ring/7"}
    kept_cli("kb", "remove", kb, "ring/6", "ring/7")
    assert (
        "the knowledge base is empty" in kept_cli("predict", "sim:0", "--kb", kb, "--out", tmp_path / "p.jsonl").error
    )
    assert {path.name for path in tmp_path.iterdir()} == {"kb", "ring"}


@pytest.mark.parametrize("name", ["plans.jsonl", "plans.json"])
def test_written_plans_score_as_the_model_does(kept_cli, tmp_path, name):
    direct = kept_cli("evaluate", "sim:0", "--json").json
    kept_cli("predict", "sim:0", "--out", tmp_path / name)
    stored = kept_cli("evaluate", "sim:0", "--predictions", tmp_path / name, "--json").json
    assert stored["l2"]["noavg"] == pytest.approx(direct["l2"]["noavg"], abs=0.02)
    assert (stored["failed"], direct["settings"]["inputs"]) == (direct["failed"], ["frames", "history"])


def test_every_printed_figure_names_its_protocol(kept_cli):
    out = kept_cli("evaluate", "sim:0", "--baseline", "constant-turn-rate", "--collision", "vad").out
    figures = [line for line in out.splitlines() if line.startswith(("L2", "Collision"))]
    assert len(figures) >= 4
    assert all("NoAvg" in line or "TemAvg" in line for line in figures)
    assert "(%, vad)" in out


def test_an_sft_file_is_in_llama_factorys_form_and_reads_back(kept_cli, tmp_path):
    kept_cli("prepare", "sim:0", "--part", "0:0.25", "--out", tmp_path / "sft.json", "--ego-status", "--waypoint")
    record = json.loads((tmp_path / "sft.json").read_text())[0]
    assert [message["role"] for message in record["messages"]] == ["user", "assistant"]
    assert record["messages"][0]["content"].count("<image>") == len(record["images"]) == 7
    ours, back = (kept.read_clips([source]).clips[0] for source in ("sim:0", tmp_path / "sft.json"))
    assert [frame.read() for frame in back.frames] == [frame.read() for frame in ours.frames]
    for name in ("history", "future", "status"):
        assert getattr(back, name) == pytest.approx(getattr(ours, name), abs=0.051)
    assert back.waypoint is not None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect nowhere", "nowhere: no such file"),
        ("inspect nobody/nothing", "the Hub cannot be reached"),
        ("inspect sim:x", "write sim:<seed>"),
        ("inspect empty", "holds no drive"),
        ("inspect run --part 0.9:0.1", "rising fractions"),
        ("inspect run --split val", "--split selects nuScenes"),
        ("predict short", "drive shorter than 3 s"),
        ("predict blind", "--no-frames"),
        ("predict run --model run", "no config.json"),
        ("predict run --kb run", "no manifest.json"),
        ("predict run --device cuda:9", "not available"),
        ("predict run --out run/drive.csv", "Choose another --out"),
        ("prepare run --out run", "Choose another --out"),
        ("prepare run --out short", "already holds other files"),
        ("kb build run --out short", "already holds other files"),
        ("evaluate run --baseline psychic", "constant-velocity"),
        ("evaluate run --baseline ego-mlp", "--data"),
        ("evaluate run --collision loose", "uniad"),
        ("train d --data run --out new", "not a step"),
        ("train --data run --out new --config small", "The split leaves"),
        ("train a --data sim:0 --no-frames --out new --config small", "Step a needs boxes"),
        ("train --data sim:0 --out new --set c.exemplar=2", "c.exemplar is not a setting"),
        ("train --data sim:0 --out new --base absent", "absent: no such file"),
    ],
)
def test_bad_input_ends_in_one_message_and_writes_nothing(kept_cli, tmp_path, monkeypatch, arguments, message):
    builders.write_circle(tmp_path / "run")
    builders.write_circle(tmp_path / "short", seconds=2)
    (builders.write_circle(tmp_path / "blind", seconds=3, images=True) / "images" / "3.png").unlink()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    assert message in kept_cli(*arguments.split()).error.splitlines()[-1]
    assert set(tmp_path.rglob("*")) == before


def test_a_real_nuscenes_drive_is_planned_the_same_by_the_command_and_the_pipeline(kept_cli, recorded, tmp_path):
    source = recorded / "drives/nuscenes-mini"
    result = kept_cli("predict", source, "--out", tmp_path / "plans.jsonl", "--json").json
    assert (result["samples"], result["skipped"]) == (34, {"less than 3 s of past": 60, "missing image": 310})

    kept.register()
    planner, clips = pipeline("trajectory-planning"), {clip.id: clip for clip in kept.read_clips([source]).clips}
    for line in lines_of(tmp_path / "plans.jsonl"):
        clip = clips[line["id"]]
        plan = planner({"frames": [frame.path for frame in clip.frames], "history": clip.history[:, :2].tolist()})
        assert (clip.drive, len(line["exemplars"]) >= 2) == ("scene-0103", True)
        assert [exemplar["id"] for exemplar in plan["exemplars"]] == [exemplar["id"] for exemplar in line["exemplars"]]
        assert np.array(plan["trajectory"]) == pytest.approx(np.array(line["trajectory"]), abs=2e-4)


def test_ctrl_c_leaves_no_traceback_and_no_output(kept_cli, tmp_path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(
        "data_builders.knowledge.shards.ShardWriter.close", lambda self: signal.raise_signal(signal.SIGINT)
    )
    outcome = kept_cli("prepare", builders.write_circle(tmp_path / "run"), "--out", tmp_path / "out")
    assert (outcome.status, outcome.err.strip(), [path.name for path in tmp_path.iterdir()]) == (130, "", ["run"])
