"""The small model, trained alike in both layouts: python -m benchmarks.layouts DRIVES OUT

DRIVES holds udacity/mountain. The models have no draft, so only the prompt can carry the memory. Each run is a line of
JSON, and one that OUT holds already is not trained again.
"""

import argparse
import json
from pathlib import Path

import kept
from prompts.templates import Templates

# The `compact` templates show no exemplar's pictures, which the paper's layout does.
_PAPER_PLAN = """\
{% for scene in exemplars %}{% for frame in scene.frames %}{{ frame.image }}{% endfor %}{{ scene.marker }}{% endfor %}
{% for frame in target.frames %}{{ frame.image }}{% endfor %}{{ target.marker }}
"""


def _phase(frames, steps, learning_rate):
    trainer = {"max_steps": steps, "learning_rate": learning_rate, "lr_scheduler_type": "linear"}
    shown = {"frames": frames, "exemplars": [0, 1, 2, 2], "without_frames": 0.1}
    return shown | {"optimizer": "muon", "trainer": trainer}


def _settings(layout, seed, out):
    templates = "compact"
    if layout == "paper":
        templates = str(out / "templates")
        Templates.load("compact").save(out / "templates")
        (out / "templates" / "plan.jinja").write_text(_PAPER_PLAN)
    return {
        "seed": seed,
        "model.layout": layout,
        "templates": templates,
        "memory.exemplars_in_prompt": True,
        "memory.candidates": 0,
        "warmup": [_phase(1, 400, 2e-3), _phase(7, 120, 1e-3)],
        "c.trainer.max_steps": 10,
        "trainer.eval_strategy": "no",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drives", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    mountain = arguments.drives / "udacity" / "mountain"
    for seed in arguments.seeds:
        for layout in ("paper", "fast"):
            run, settings = arguments.out / f"{layout}-{seed}", _settings(layout, seed, arguments.out)
            kept.train(data=mountain, part=(0, 0.8), stride=0.25, out=run, config="udacity", overrides=settings)
            row = {"layout": layout, "seed": seed}
            for top_k in (0, 2):
                scores = kept.evaluate(mountain, part=(0.8, 1), model=run, top_k=top_k)
                row[f"top-{top_k}"] = scores["l2"]["temavg"]["avg"]
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
