"""What earlier releases stored still opens and gives what it gave then.

Each archive holds a small model with its knowledge base, a prepared dataset, and the result for `tests.examples`. The
weights are random and the data simulated. Never rewrite one: a new format version adds its own.
"""

import json
import tarfile
from importlib import import_module
from pathlib import Path

import pytest
from transformers import pipeline

from data_builders.knowledge.base import KnowledgeBase
from rag_tp import RagTpModel
from tests.examples import INPUTS, TASKS, flattened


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
    ("package", "version"), [(p, version) for p in TASKS for version in (1, 2)] + [("kept", 3), ("kept", 4)]
)
def test_a_stored_model_knowledge_base_and_dataset_still_work(cli, tmp_path, package, version):
    """Version 2's place keys are made again from the frames, so what was found by place is weighed anew."""
    unpacked(f"{package}-{version}", tmp_path)
    import_module(package).register()
    then, model = json.loads((tmp_path / "expected.json").read_text()), tmp_path / "model"
    now = pipeline(TASKS[package], model=str(model))(INPUTS[package])
    if (package, version) == ("kept", 2):
        assert now["exemplars"][0]["id"] == then["result"]["exemplars"][0]["id"]
        assert now["memory_weight"] == pytest.approx(then["result"]["memory_weight"], abs=0.4)
    else:
        assert flattened(as_then(now, then["result"])) == pytest.approx(flattened(then["result"]), abs=2e-3)
    if "by_place" in then:  # what format version 2 added
        item, options, result = then["by_place"]
        now = pipeline(TASKS[package], model=str(model))(item or INPUTS[package], **options)
        result = {"base": result["base"]} if package == "memdccp" else result
        assert flattened(as_then(now, result)) == pytest.approx(flattened(result), abs=2e-3)
    added = cli(package, "kb", "add", model / "knowledge_base", tmp_path / "dataset", "--model", model, "--json").json
    assert added["added"] + sum(added["skipped"].values()) == then["dataset"]
    assert added["entries"] == then["entries"] + added["added"] > then["entries"]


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
