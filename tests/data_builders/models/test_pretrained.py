import json
import shutil
from importlib import import_module

import pytest
import torch
from transformers import pipeline

from data_builders.errors import InputError
from kept import KeptModel
from kept.folders import BUNDLED
from rag_tp import RagTpModel
from tests.examples import INPUTS, TASKS
from tests.saved_forms import survives_damage


@pytest.mark.parametrize("package", TASKS)
def test_a_pipeline_runs_in_bfloat16_with_its_own_knowledge_base(package):
    import_module(package).register()
    assert pipeline(TASKS[package], dtype=torch.bfloat16)(INPUTS[package])["exemplars"]


@pytest.mark.parametrize("package", ["rag_tp", "memdccp"])
def test_a_saved_model_works_through_its_stub(tmp_path, monkeypatch, package):
    import_module(package).register()
    runner = pipeline(TASKS[package])
    runner.save_pretrained(tmp_path / "model")
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.syspath_prepend(tmp_path / "modules")
    through_stub = pipeline(model=str(tmp_path / "model"), trust_remote_code=True)
    assert through_stub(INPUTS[package]) == runner(INPUTS[package])


def test_saving_leaves_another_model_and_a_training_run_alone(tmp_path):
    model = RagTpModel.from_pretrained("bundled")
    (tmp_path / "config.json").write_text('{"model_type": "bert"}')
    for folder, message in ((tmp_path, "holds another model"), (model.folder, "is a training run")):
        with pytest.raises(InputError, match=message):
            model.save_pretrained(folder)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("config.json", {"_attn_implementation_internal": "them/kernel"}, "would load code"),
        ("config.json", {"adapters": ["../../a"]}, "lacks the adapter"),
        ("adapters/c/adapter_config.json", {"megatron_config": {"a": 1}, "megatron_core": "this"}, "not a plain LoRA"),
        ("model.safetensors.index.json", {"weight_map": {"a": "../model.safetensors"}}, "in its own folder"),
        ("adapter_config.json", {"base_model_name_or_path": "../other"}, "from elsewhere"),
    ],
)
def test_a_model_cannot_name_code_or_files_outside_its_folder(tmp_path, file, change, message):
    path = shutil.copytree(BUNDLED, tmp_path / "model") / file
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | change))
    with pytest.raises(InputError, match=message):
        KeptModel.from_pretrained(tmp_path / "model")


def test_adapters_that_no_longer_describe_the_weights_are_not_pushed():
    model = KeptModel.from_pretrained("bundled")
    with torch.no_grad():
        model.numeric_head.last.bias += 1
    with pytest.raises(InputError, match="merged=True"):
        model.push_to_hub("us/changed")


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
def test_a_damaged_model_loads_or_gives_our_own_error(tmp_path, name):
    RagTpModel.from_pretrained("bundled").save_pretrained(tmp_path)

    def check():
        assert RagTpModel.from_pretrained(tmp_path).num_parameters() > 0

    survives_damage(tmp_path / name, check)
