"""What earlier releases stored still opens and gives what it gave then.

Each archive holds a small model with its knowledge base, a prepared dataset, and the result for `tests.examples`. The
weights are random and the data simulated. Never rewrite one: a new format version adds its own. A result that
changes on purpose is recorded in `changed.json`, with the reason, and is held to the same tolerance.
"""

import json
import tarfile
from importlib import import_module
from pathlib import Path

import pytest
from transformers import pipeline

import kept
from data_builders.knowledge.base import KnowledgeBase
from rag_tp import RagTpModel
from tests.examples import INPUTS, TASKS, flattened

CHANGED = json.loads(Path(__file__).with_name("changed.json").read_text())


def as_then(now, then):
    """`now` less the keys that later releases added."""
    if isinstance(then, dict):
        return {key: as_then(now[key], value) for key, value in then.items()}
    if isinstance(then, list):
        return [as_then(*pair) for pair in zip(now, then, strict=True)]
    return now


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")


@pytest.mark.parametrize(
    ("package", "version"),
    [(p, version) for p in TASKS for version in (1, 2)] + [("kept", 3), ("kept", 4), ("kept", 5)],
)
def test_a_stored_model_knowledge_base_and_dataset_still_work(cli, tmp_path, package, version):
    unpacked(f"{package}-{version}", tmp_path)
    import_module(package).register()
    then, model = json.loads((tmp_path / "expected.json").read_text()), tmp_path / "model"
    planner, changed = pipeline(TASKS[package], model=str(model)), CHANGED.get(f"{package}-{version}", {})
    cases = {"result": (None, {}, then["result"])} | ({"by_place": then["by_place"]} if "by_place" in then else {})
    for name, (item, options, stored) in cases.items():
        now, expected = planner(item or INPUTS[package], **options), changed.get(name, stored)
        assert flattened(as_then(now, expected)) == pytest.approx(flattened(expected), abs=2e-3), name
    added = cli(package, "kb", "add", model / "knowledge_base", tmp_path / "dataset", "--model", model, "--json").json
    assert added["added"] + sum(added["skipped"].values()) == then["dataset"]
    assert added["entries"] == then["entries"] + added["added"] > then["entries"]


@pytest.mark.slow
def test_a_model_of_format_version_4_drives_and_is_the_base_of_a_new_one(tmp_path):
    unpacked("kept-4", tmp_path)
    old, steps = tmp_path / "model", {"c.trainer.max_steps": 1, "validation_samples": 2}
    assert kept.drive("sim:course120", model=old, teach=True)["finished"] == 1
    kept.train("c", data="sim:0-1", config="small", base=old, out=tmp_path / "new", overrides=steps)
    (plan,) = kept.predict(kept.read_clips("sim:2")[9], model=tmp_path / "new")
    assert json.loads((tmp_path / "new/config.json").read_text())["format_version"] == 5
    assert (plan["fallback"], plan["memory_weight"] > 0) == (None, True)


def test_a_knowledge_base_of_the_first_bundled_model_still_plans_and_grows(kept_cli, tmp_path):
    """The archive is what that release wrote for `kept kb build sim:3 --part 0:0.4`."""
    unpacked("kept-1-bundled-kb", tmp_path)
    kb, fresh = tmp_path / "kb", tmp_path / "fresh"
    before, rows = (kb / "manifest.json").read_bytes(), KnowledgeBase(kb).table.drop_columns("key")
    assert kept_cli("kb", "build", kb, "--out", fresh, "--json").json["entries"] == len(rows) == 13

    old, new = (kept_cli("predict", "sim:4", "--part", "0:0.2", "--kb", base, "--json") for base in (kb, fresh))
    assert flattened(old.json["plans"]) == pytest.approx(flattened(new.json["plans"]), abs=2e-3)
    assert "embedded again" in old.err
    assert (kb / "manifest.json").read_bytes() == before

    assert kept_cli("kb", "add", kb, "sim:5", "--json").json["entries"] == 13 + 49
    grown = KnowledgeBase(kb)
    assert grown.table.drop_columns("key").slice(0, 13).equals(rows)
    assert grown.keys[:13] == pytest.approx(KnowledgeBase(fresh).keys, abs=1e-6)
    after = kept_cli("predict", "sim:4", "--part", "0:0.2", "--kb", kb, "--json")
    assert (len(after.json["plans"][0]["exemplars"]) >= 2, "embedded again" in after.err) == (True, False)


@pytest.mark.parametrize("package", ["kept", "memdccp"])
def test_a_knowledge_base_of_the_second_bundled_models_still_serves_and_grows(cli, tmp_path, package):
    """The archives are what that release wrote for `kb build sim:3 --part 0:0.2`."""
    unpacked(f"{package}-2-bundled-kb", tmp_path)
    kb, fresh, key = tmp_path / "kb", tmp_path / "fresh", ["--key", "features"] if package == "memdccp" else []
    entries, ids = cli(package, "kb", "build", kb, "--out", fresh, "--json").json["entries"], KnowledgeBase(kb).ids

    def predicted(base):
        out = tmp_path / "out.jsonl"
        outcome = cli(package, "predict", "sim:4", "--part", "0:0.15", "--kb", base, "--out", out, *key)
        return flattened([json.loads(line) for line in out.read_text().splitlines()]), "embedded again" in outcome.err

    assert predicted(kb) == (pytest.approx(predicted(fresh)[0], abs=2e-3), True)
    for base in (kb, fresh):
        assert cli(package, "kb", "add", base, "sim:5", "--part", "0:0.2", "--json").json["entries"] > entries
    assert predicted(kb) == (pytest.approx(predicted(fresh)[0], abs=2e-3), False)
    assert KnowledgeBase(kb).ids[:entries] == ids


def test_the_bundled_rag_tp_keeps_the_encoders_that_made_users_knowledge_bases():
    assert RagTpModel.from_pretrained("bundled").fingerprint() == "rag-tp-5194976d2a884f51"
