import json

import pytest
from PIL import Image

from rag_tp import RagTpConfig, RagTpModel
from tests import scenario_builders as builders


def experiences(rag_tp_cli, *arguments):
    lines = rag_tp_cli("predict", *arguments, "--json").json["forecasts"]
    return [exemplar for line in lines for exemplar in line["exemplars"]]


@pytest.mark.slow
def test_the_demo_beats_the_baselines_and_draws_a_picture(rag_tp_cli, tmp_path):
    scores = {
        name: row["min_fde"]
        for name, row in rag_tp_cli("demo", "--out", tmp_path, "--json").json["forecasters"].items()
    }
    assert scores["rag-tp"] < scores["nearest-neighbours"] < scores["constant-velocity"]
    assert Image.open(tmp_path / "demo.png").width > 1000


def test_what_is_added_is_used_at_once_and_can_be_removed(rag_tp_cli, tmp_path):
    kb, known, new = tmp_path / "kb", builders.write_tracks(tmp_path / "a"), builders.write_tracks(tmp_path / "b")
    entries = rag_tp_cli("kb", "build", "sim:0", "--out", kb, "--json").json["entries"]
    assert [rag_tp_cli("kb", "add", kb, known, "--json").json["added"] for _ in range(2)] == [1, 0]
    assert {e["id"]: e["similarity"] for e in experiences(rag_tp_cli, new, "--kb", kb)}["a/tracks/car/39"] == 1
    assert rag_tp_cli("kb", "remove", kb, "a/tracks/car/39", "--json").json["entries"] == entries
    assert rag_tp_cli("kb", "info", kb, "--json").json["format_version"] == 1


def test_pruning_drops_only_entries_that_the_gate_ignored(rag_tp_cli, tmp_path):
    rag_tp_cli("kb", "build", "sim:0-1", "--stride", 0.5, "--out", tmp_path)
    used = {e["id"] for e in experiences(rag_tp_cli, "sim:2-3", "--kb", tmp_path) if e["weight"] > 0.0201}
    dry, real = (
        rag_tp_cli("kb", "prune", tmp_path, "sim:2-3", "--recalls", 1, *flag, "--json").json
        for flag in (["--dry-run"], [])
    )
    assert (dry["removed"], real["removed"]) == (0, len(dry["ignored"]))
    assert real["removed"] > 0
    assert used.isdisjoint(real["ignored"])


def test_written_forecasts_score_as_the_model_does(rag_tp_cli, tmp_path):
    out = tmp_path / "forecasts.jsonl"
    rag_tp_cli("predict", "sim:0", "--out", out, "--picture", tmp_path / "one.png", "--sample", "sim-0/ego/129")
    direct, stored = (rag_tp_cli("evaluate", "sim:0", *more, "--json").json for more in ([], ["--predictions", out]))
    assert (stored["failed"], stored["min_fde"]) == (0, pytest.approx(direct["min_fde"], abs=1e-3))
    keys = list(json.loads(out.read_text().splitlines()[0]))
    assert keys == ["id", "trajectories", "probabilities", "exemplars", "heading"]
    assert len(Image.open(tmp_path / "one.png").getcolors(1 << 24)) > 10


def test_another_encoders_knowledge_base_is_refused_with_a_command_that_works(rag_tp_cli, tmp_path):
    RagTpModel(RagTpConfig(hidden_size=16, num_hidden_layers=1)).save_pretrained(tmp_path / "other")
    rag_tp_cli("kb", "build", "sim:0", "--model", tmp_path / "other", "--out", tmp_path / "kb")
    assert (
        f"rag-tp kb build {tmp_path / 'kb'} --out NEW" in rag_tp_cli("predict", "sim:1", "--kb", tmp_path / "kb").error
    )
    rag_tp_cli("kb", "build", tmp_path / "kb", "--out", tmp_path / "new")
    assert experiences(rag_tp_cli, "sim:1", "--kb", tmp_path / "new")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect empty", "holds no scenario"),
        ("inspect run --stride 0.25", "in steps of 0.1"),
        ("evaluate short", "track too short: 1"),
        ("evaluate run --baseline nearest-neighbours", "--data"),
        ("evaluate run --predictions run/tracks.csv", "not valid JSON"),
        ("predict run --out new.parquet", "--config argoverse2"),
        ("predict run --out run/tracks.csv", "Choose another --out"),
        ("predict run --sample nobody", "not among these samples"),
        ("prepare short --out new --workers 1", "no usable sample"),
        ("kb build run --out short", "already holds other files"),
        ("train --data run --out new", "at least two tracks"),
        ("train --data run --out new --set model.width=3", "model.width is not a setting"),
        ("push run us/run", "is no model"),
    ],
)
def test_bad_input_ends_in_one_message_and_writes_nothing(rag_tp_cli, tmp_path, monkeypatch, arguments, message):
    builders.write_tracks(tmp_path / "run")
    builders.write_tracks(tmp_path / "short", builders.POSES[:30])
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    assert message in rag_tp_cli(*arguments.split()).error.splitlines()[-1]
    assert set(tmp_path.rglob("*")) == before
