import numpy as np
import pytest
import torch
from transformers import pipeline

import kept
from kept.backbones.layout import pooled
from kept.training.folder import templates_of
from kept.training.recipe import load_recipe


def test_pooling_averages_each_quarter_of_a_frame():
    tokens = torch.arange(8.0)[:, None] * torch.tensor([1.0, -1.0])  # two rows of four
    assert pooled(tokens, (2, 4), (2, 2)).tolist() == [[0.5, -0.5], [2.5, -2.5], [4.5, -4.5], [6.5, -6.5]]


def test_one_setting_chooses_the_layout_and_its_templates_and_a_wrong_one_is_named(tmp_path):
    assert [templates_of(load_recipe("default", s)) for s in ([], ["model.layout=fast"])] == [None, "fast"]
    with pytest.raises(kept.InputError, match="Choose from paper, fast"):
        kept.train("all", data="sim:0-3", out=tmp_path / "run", config="small", overrides={"model.layout": "quick"})


def test_a_fast_stream_holds_no_more_as_it_goes_on():
    model = kept.KeptModel.from_pretrained("bundled")
    model.config.layout = "fast"
    kept.register()
    planner, rng, held = pipeline("trajectory-planning", model=model), np.random.default_rng(0), []
    planner.caches.vision.cache.size, stream = 8, planner.stream()
    for step in range(40):
        stream(rng.integers(0, 255, (80, 160, 3), np.uint8), (4.0 * step, 0, 0))
        if step > 10:
            held.append((len(planner.caches.vision.cache), planner.caches.prefix._cache.get_seq_length()))
    frames, tokens = zip(*held, strict=True)
    assert set(frames) == {8}
    assert max(tokens[15:]) <= max(tokens[:15]) + 10  # the worked examples' numbers vary in length
