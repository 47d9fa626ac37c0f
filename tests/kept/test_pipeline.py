import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from datasets import Dataset
from transformers import AutoModel, pipeline

import kept
from data_builders.files.frames import decode
from kept.folders import BUNDLED
from tests import builders
from tests.examples import flattened

HISTORY = [[-5.0 * ago, 0.0] for ago in range(6, -1, -1)]


@pytest.fixture(scope="module")
def planner():
    kept.register()
    return pipeline("trajectory-planning")


def test_one_input_gives_six_rows_and_its_exemplars(planner, sim_clips):
    plan = planner({"frames": [decode(frame) for frame in sim_clips[0].frames], "history": sim_clips[0].history[:, :2]})
    assert np.shape(plan["trajectory"]) == (6, 3)
    assert {tuple(exemplar) for exemplar in plan["exemplars"]} == {("id", "similarity", "weight")}
    assert len(planner(sim_clips[0], top_k=2)["exemplars"]) == 2
    assert plan["fallback"] is None
    # The second call reuses the first one's KV cache, which can move the last digit.
    assert flattened(json.loads(json.dumps(plan))) == pytest.approx(flattened(planner(sim_clips[0])), abs=2e-4)


def test_paths_images_arrays_and_datasets_give_the_same_plan(planner, tmp_path):
    images = [builders.shade(index) for index in range(7)]
    paths = [str(tmp_path / f"{index}.png") for index in range(7)]
    for image, path in zip(images, paths, strict=True):
        image.save(path)
    items = [{"frames": frames, "history": HISTORY} for frames in (paths, images, np.array(images))]
    plans = planner(items) + planner(Dataset.from_list(items[:1]), batch_size=4)
    assert plans == [plans[0]] * 4
    assert planner([]) == []


def test_top_k_can_be_set_at_each_call(planner):
    assert [len(planner({"history": HISTORY}, top_k=k)["exemplars"]) for k in (0, 4)] == [0, 4]


@pytest.mark.parametrize(
    ("item", "options", "message"),
    [
        ({"history": HISTORY[:5]}, {}, "seven rows"),
        ({"history": HISTORY[::-1]}, {}, "oldest first"),
        ({"history": np.array(HISTORY) * np.nan}, {}, "not finite"),
        ({"history": np.array(HISTORY) * 100}, {}, "Give metres"),
        ({"history": HISTORY, "frames": ["a.png"] * 3}, {}, "seven images"),
        ({"history": HISTORY, "frames": ["absent.png"] * 7}, {}, r"absent\.png: cannot be read"),
        ({"history": HISTORY, "frames": np.zeros((7, 5, 8, 8))}, {}, "uint8"),
        ({"history": HISTORY}, {"top_k": -1}, "0 or more"),
        ({"history": HISTORY}, {"waypoint": True}, "has no waypoint"),
        ("drive.csv", {}, "read_clips"),
    ],
)
def test_bad_input_names_its_cause(planner, item, options, message):
    with pytest.raises(kept.InputError, match=message):
        planner(item, **options)


def test_a_saved_model_keeps_its_templates_encoder_and_knowledge_base(tmp_path, sim_clips):
    (tmp_path / "plan.jinja").write_text("Go. {{ target.marker }}")
    kept.register()
    original = pipeline("trajectory-planning", templates=tmp_path)
    original.save_pretrained(tmp_path / "saved")
    assert AutoModel.from_pretrained(tmp_path / "saved").templates.texts["plan"] == "Go. {{ target.marker }}"
    assert pipeline("trajectory-planning", model=str(tmp_path / "saved"))(sim_clips[0]) == original(sim_clips[0])


def test_a_saved_model_loads_through_its_stub_with_no_register(planner, tmp_path):
    script = (
        "import json, sys; from transformers import pipeline;"
        f"print(json.dumps(pipeline(model=sys.argv[1], trust_remote_code=True)({{'history': {HISTORY}}})))"
    )
    environment = os.environ | {"HF_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script, BUNDLED], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == planner({"history": HISTORY})


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", '{"model_type": "kept", "format_version": 99}', "format version 99"),
        ("config.json", '{"model_type": "bert"}', "is a bert model"),
        ("model.safetensors", "torn", "weights cannot be read"),
        ("adapters/c/adapter_model.safetensors", "torn", "is damaged"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_by_name(tmp_path, file, content, message):
    shutil.copytree(BUNDLED, tmp_path / "model")
    (tmp_path / "model" / file).write_text(content)
    with pytest.raises(kept.InputError, match=message):
        kept.KeptModel.from_pretrained(tmp_path / "model")
