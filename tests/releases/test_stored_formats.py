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

from tests.examples import INPUTS, TASKS, flattened


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("package", TASKS)
def test_a_stored_model_knowledge_base_and_dataset_still_work(cli, tmp_path, package, version):
    with tarfile.open(Path(__file__).with_name(f"{package}-{version}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    import_module(package).register()
    then, model = json.loads((tmp_path / "expected.json").read_text()), tmp_path / "model"
    assert flattened(pipeline(TASKS[package], model=str(model))(INPUTS[package])) == pytest.approx(
        flattened(then["result"]), abs=2e-3
    )
    added = cli(package, "kb", "add", model / "knowledge_base", tmp_path / "dataset", "--model", model, "--json").json
    assert added["added"] + sum(added["skipped"].values()) == then["dataset"]
    assert added["entries"] == then["entries"] + added["added"] > then["entries"]
