"""The paper's TFSF keys beside the default place keys: python -m benchmarks.encoder_retrieval DATA OUT [--steps N]

The `paper` recipe's encoder, on pretrained Swin-Tiny, is trained on the frames of `donkey-days/first` into OUT. That
day is then remembered under each kind of key, and `second` is planned from it with no model.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import kept
from benchmarks.intervals import interval, resampled_means
from kept.evaluation.metrics import by_protocol
from kept.retrieval.key_choice import place_keys
from kept.retrieval.keys import KeyMaker
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever

_STRETCH_S = 15.0


def _row(name, clips, retrieved):
    """Score the mean of the retrieved futures as they were recorded, so that nothing but the choice of them counts."""
    futures = [np.mean([exemplar.clip.future for exemplar in found], axis=0) for found in retrieved]
    distances = [
        np.linalg.norm((future - clip.future)[:, :2], axis=1) for future, clip in zip(futures, clips, strict=True)
    ]
    errors = np.array([by_protocol(each)["temavg"]["avg"] for each in distances])
    means = resampled_means(errors, [clip.time // _STRETCH_S for clip in clips])
    return {"keys": name, "clips": len(clips), "l2": errors.mean().round(3), "interval": interval(means)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=6, help="Of four clips each.")
    arguments = parser.parse_args()
    days = arguments.data / "drives" / "donkey-days"
    first, second = (
        kept.read_clips(days / day, steering="yaw-rate").with_future().clips for day in ("first", "second")
    )
    trainer = {"max_steps": arguments.steps, "per_device_train_batch_size": 4, "per_device_eval_batch_size": 4}
    trainer |= {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 0.99, "save_steps": 0.99}
    overrides = {
        "split": {"encoder": [0, 0.75], "knowledge": [0, 0], "validation": [0.75, 1]},
        "validation_samples": 4,
        "encoder.trainer": trainer | {"dataloader_num_workers": 0},
    }
    # The encoder does not depend on the base, so any will do.
    kept.train("encoder", data=first, out=arguments.out, config="paper", base="bundled", overrides=overrides)
    with tempfile.TemporaryDirectory() as scratch:
        makers = {"TFSF": KeyMaker.load(arguments.out / "encoder"), "motion": KeyMaker(None), "place": place_keys(None)}
        for name, keys in makers.items():
            retriever = Retriever.of(build_knowledge_base(first, Path(scratch) / name, keys), keys)
            print(json.dumps(_row(name, second, retriever.retrieve(second, 2))), flush=True)
        print(json.dumps(_row("drawn by lot", second, retriever.retrieve(second, 2, random=True))))


if __name__ == "__main__":
    main()
