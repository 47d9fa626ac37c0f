"""Real pretrained weights. Each test runs in a process that may reach the Hub, and skips if its model cannot be had."""

import json
import math
import os
import subprocess
import sys

import pytest

from tests.robots import Robot, driver_of, remember, spin, teach

_SMOLVLM = """
import json, kept
from transformers import AutoProcessor, pipeline
name = "HuggingFaceTB/SmolVLM-256M-Instruct"
try:
    model = kept.KeptModel.from_pretrained(name, dtype="float32")
except kept.InputError as error:
    raise SystemExit(f"unavailable: {error}" if "the Hub" in str(error) else error)
model.config.image_size = [64, 64]
kept.register()
clip = kept.read_clips("sim:3")[20]
plan = pipeline("trajectory-planning", model=model, templates="brief")(clip)
print(json.dumps({"plan": plan, "speed": clip.history[-1, 2]}))
"""
_SWIN = """
import json, torch
from transformers import SwinModel
from kept.training.contrastive import new_encoder
from kept.training.recipe import load_recipe
settings = load_recipe().encoder
try:
    stock = SwinModel.from_pretrained(settings.backbone).eval()
except OSError as error:
    raise SystemExit(f"unavailable: {error}")
ours, pixels = new_encoder(settings).eval(), torch.randn(1, 3, 224, 224, generator=torch.manual_seed(0))
with torch.no_grad():
    maps = ours.backbone(pixels).feature_maps
    theirs = stock(pixels, output_hidden_states=True, output_hidden_states_before_downsampling=True)
# The backbone ends each map with a new LayerNorm.
normed = [torch.layer_norm(m.movedim(1, 3), m.shape[1:2]).movedim(3, 1) for m in theirs.reshaped_hidden_states[1:]]
print(json.dumps([float((a - b).abs().max()) for a, b in zip(maps, normed, strict=True)]))
"""
_WITH_DOWNLOADS = """
import json, kept, memdccp
from PIL import Image
from transformers import pipeline
from data_builders.perception.naming import Namer
kept.register()
try:
    print(json.dumps(%s))
except kept.InputError as error:
    raise SystemExit(f"unavailable: {error}" if "the Hub" in str(error) else error)
"""


def printed_by(program):
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=online)
    if "unavailable: " in done.stderr:
        pytest.skip(f"the model cannot be downloaded: {done.stderr.split('unavailable: ')[1][:200]}")
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_real_smolvlm_writes_a_plan_from_the_numbers_in_its_prompt():
    result = printed_by(_SMOLVLM)
    points = json.loads(result["plan"]["answer"])
    assert list(points) == [f"{step / 2} seconds" for step in range(1, 7)]
    assert points["0.5 seconds"]["x"] == round(0.5 * result["speed"], 1)


@pytest.mark.slow
def test_our_swin_maps_are_the_pretrained_model_s():
    assert printed_by(_SWIN) == pytest.approx([0.0] * 4, abs=1e-4)


def result_of(expression):
    """The value of a Python expression that may download a model."""
    return printed_by(_WITH_DOWNLOADS % expression)


@pytest.mark.slow
def test_a_robot_goes_to_the_place_that_siglip_finds_by_words(tmp_path):
    """The teacher passes a box that stands at (3, 3), and turns away from it."""
    commands = [(0.5, 0, 3), (0, 0, 0.3), spin(90), (0, 0, 0.3), (0.5, 0, 4.2), spin(90), (0.5, 0, 2)]
    poses = teach(tmp_path / "round", commands, (1.5, 0.0, 0.0), box=True)
    memory = remember("memdccp", tmp_path / "round", tmp_path / "kb")
    search = f"memdccp.open_knowledge_base({str(memory.folder)!r}).find"
    boxes, beaches = result_of(f"[{search}(words) for words in ('a brown cardboard box', 'a beach with palm trees')]")
    assert beaches[0]["score"] < min(0.5, boxes[0]["score"] / 10)

    robot = Robot(driver_of("memdccp", memory), (1.5, 0.0, 0.0))
    robot.driver.go_to(boxes[0])
    assert robot.drive().status == "arrived"
    assert robot.distance_to(poses[round(10 * boxes[0]["time"])]) < 0.15
    x, y, yaw = robot.info["pose"]
    assert abs(math.atan2(3 - y, 3 - x) - yaw) < math.radians(36)  # that is half of its camera's view


@pytest.mark.slow
def test_detr_finds_the_bus_that_blocks_a_real_lane_and_the_plan_brakes(recorded):
    frames = [str(recorded / "places" / "msls-london" / "street24_a" / "0018.jpg")] * 7
    scene = {"frames": frames, "history": [(3.0 * step, 0.0) for step in range(-6, 1)]}
    plan = result_of(f"pipeline('trajectory-planning', detector='facebook/detr-resnet-50')({scene})")
    assert "bus" in [obstacle["name"] for obstacle in plan["obstacles"] if obstacle["in_path"]]
    assert plan["trajectory"][-1][0] < 6


@pytest.mark.slow
def test_smolvlm_names_a_real_chair_from_its_crop(recorded):
    frame = f"Image.open({str(recorded / 'places' / 'corridor' / 'changed' / '0271.jpg')!r})"
    assert "chair" in result_of(f"Namer('HuggingFaceTB/SmolVLM-256M-Instruct')({frame}, (96, 126, 180, 233))")
