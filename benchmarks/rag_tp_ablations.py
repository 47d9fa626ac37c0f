"""Short runs of RAG-TP's map-free mode, each with one thing changed.

Run from the repository: python -m benchmarks.rag_tp_ablations SCENARIOS MODEL OUT

SCENARIOS holds interaction/ and womd-json/, each with train/ and val/. MODEL supplies the pretrained encoders.
"""

import json
import sys
from pathlib import Path

from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from rag_tp.forecasts import forecast_all
from rag_tp.index import Clustering
from rag_tp.knowledge import build_knowledge_base
from rag_tp.loading import load_forecaster, load_model
from rag_tp.metrics import score
from rag_tp.training.recipe import load_recipe
from rag_tp.training.run import train

SHORT = ["model.uses_lanes=false", "finetune.trainer.max_steps=500", "finetune.trainer.per_device_train_batch_size=128"]
VARIANTS = {
    "as the recipe": [],
    "another seed": ["seed=1"],
    "no retrieval": ["model.uses_retrieval=false"],
    "no gating": ["model.gating=false"],
    "no clustering": ["knowledge.representatives=false"],
    "N = 1": ["model.num_experts=1"],
    "N = 16": ["model.num_experts=16"],
    "C = 16": ["knowledge.clusters=16"],
    "C = 128": ["knowledge.clusters=128"],
    "Ns = 50": ["knowledge.per_cluster=50"],
    "Ns = 400": ["knowledge.per_cluster=400"],
    "no made-up domains": ["finetune.variations.count=0"],
}


def min_fde(samples, *forecaster, **options):
    return round(score(samples, forecast_all(load_forecaster(*forecaster, **options), samples))["min_fde"], 3)


def main(scenarios, model, out):
    base = load_model(model)
    shape, swapped = base.config.sample_shape, Path(out) / "waymo"
    training = read_samples([f"{scenarios}/interaction/train"], TrackCut(shape, stride=20))
    test, waymo = (read_samples([f"{scenarios}/{name}/val"], TrackCut(shape)) for name in ("interaction", "womd-json"))
    build_knowledge_base(base, read_samples([f"{scenarios}/womd-json/train"], TrackCut(shape)), swapped, Clustering())
    for number, (name, settings) in enumerate(VARIANTS.items()):
        recipe, run = (
            load_recipe("small", [f"base={model}", "validation_samples=256", *SHORT, *settings]),
            f"{out}/{number}",
        )
        train(training, recipe, Path(run))
        row = {"interaction": min_fde(test, run), "waymo": min_fde(waymo, run)}
        if name != "no retrieval":
            row |= {"same place": min_fde(test, run, same_place=True), "swapped": min_fde(waymo, run, swapped)}
        print(json.dumps({name: row}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
