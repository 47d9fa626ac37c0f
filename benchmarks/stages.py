"""What Stages A and B add to the small model, on simulated streets: python -m benchmarks.stages OUT

The three models of a seed share one warm-up, and have no memory. Each is a line of JSON, and one that OUT holds already
is not trained again.
"""

import argparse
import json
from pathlib import Path

import kept
from kept.evaluation.ablations import train_without
from kept.training.folder import RunFolder

_TRAINING, _TEST = "sim:1000-1079", "sim:0-19"


def _settings(seed):
    warmup = {"optimizer": "muon", "trainer": {"max_steps": 300, "learning_rate": 2e-3, "lr_scheduler_type": "linear"}}
    return {
        "seed": seed,
        "templates": "brief",
        "memory.candidates": 0,
        "split.knowledge": [0.0, 0.0],
        "trainer.eval_steps": 0.99,
        "stage.text_weight": 0,
        "stage.frames": 1,
        "stage.ego_status": 0.0,
        "stage.waypoint": 0.0,
        "guidance.command": 0.0,
        "warmup": [warmup],
        "a.trainer.max_steps": 300,
        "a.trainer.learning_rate": 1e-3,
        "b.trainer.max_steps": 100,
        "b.trainer.learning_rate": 1e-3,
        "c.exemplars": [0],
        "c.trainer.max_steps": 400,
        "c.trainer.learning_rate": 1e-3,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    training, test = (kept.read_clips(source).with_future() for source in (_TRAINING, _TEST))
    for seed in arguments.seeds:
        runs = {stages: arguments.out / f"{stages}-{seed}" for stages in ("abc", "ac", "c")}
        kept.train(data=training, out=runs["abc"], config="small", overrides=_settings(seed))
        train_without("b", runs["abc"], training, runs["ac"])
        train_without("a", runs["ac"], training, runs["c"])
        for stages, run in runs.items():
            scores = kept.evaluate(test, model=run, top_k=0, batch_size=32)
            row = {key: scores[key]["temavg"]["avg"] for key in ("l2", "collision")}
            validation = RunFolder(run).finished()
            print(json.dumps({"stages": stages, "seed": seed, **row, "validation": validation}), flush=True)


if __name__ == "__main__":
    main()
