"""Stage A's answers on data that a run has not seen: python -m benchmarks.pretrained_vlm RUN SOURCE...

The model is scored as it was after Stage A, since later stages reuse its head. Each source is a line of JSON.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import kept
from kept.engines.vision import VisionCache
from kept.planning.loading import load_model
from kept.training.questions import find_sightings
from kept.training.tasks import PerceptionTask

_SIGHTINGS, _BATCH = 150, 30


def after_stage_a(run, scratch):
    folder = Path(
        shutil.copytree(run, Path(scratch) / "model", ignore=shutil.ignore_patterns("features", "knowledge_base"))
    )
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"adapters": ["a"]}))
    return load_model(str(folder))


@torch.no_grad()
def scores(model, source):
    vision = VisionCache(model)
    sightings = find_sightings(list(kept.read_clips(source, stride=1.0)), _SIGHTINGS)[:_SIGHTINGS]
    task, rows = PerceptionTask(sightings, model.templates, vision.batcher), []
    for start in range(0, len(task), _BATCH):
        examples, truth = zip(
            *(task.example(n, None) for n in range(start, min(start + _BATCH, len(task)))), strict=True
        )
        batch = {name: value for name, value in vision.batcher(examples, vision).items() if name != "labels"}
        rows.append(task.metrics(model(**batch), torch.tensor(np.array(truth)).float()))
    means = torch.cat(rows).nanmean(dim=0).tolist()
    return {"source": source, "objects": len(sightings)} | dict(zip(task.metric_names, means, strict=True))


def main(run, *sources):
    with tempfile.TemporaryDirectory() as scratch:
        model = after_stage_a(run, scratch)
        for source in sources:
            print(json.dumps(scores(model, source)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
