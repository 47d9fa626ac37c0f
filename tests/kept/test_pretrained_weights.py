"""Real pretrained weights. Each test runs in a process that may reach the Hub, and skips if its model cannot be had."""

import json
import os
import subprocess
import sys

import pytest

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
