"""Pretrained VLMs that answer in writing, or in 8 bits: python -m benchmarks.any_vlm DATA PART [--model MODEL]

`untrained` plans with a stock checkpoint. `served` plans with an exported one, in the process and through
`transformers serve`. `int8` plans with a tuned one, exactly and in 8 bits. Each row is a line of JSON.
"""

import argparse
import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.intervals import interval, resampled_means
from benchmarks.memory import Bench, Data
from benchmarks.smolvlm import NAME
from kept.evaluation.metrics import by_protocol
from kept.evaluation.retrieval_rules import RetrievalOnly
from kept.planning.loading import ServerOptions, load_served_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from tests.chat_servers import transformers_serve

_STRETCH_S = 15.0
_MOUNTAIN = Data(("udacity/mountain",), (0.0, 0.8), 0.25)
_DONKEY = Data(("donkey-days/first",), stride=0.25)


def _mountain_end(stride):
    return Data(("udacity/mountain",), (0.8, 1.0), stride)


def _l2(one, other):
    return by_protocol(np.linalg.norm(one[:, :2] - other[:, :2], axis=1))["temavg"]["avg"]


def _outcome(plan):
    if plan.fallback:
        causes = [cause for cause in ("unreadable", "repeats constant velocity", "echoes") if cause in plan.fallback]
        return f"fell back: {causes[0] if causes else 'cannot be driven'}"
    return "copied the draft" if _l2(plan.trajectory, plan.draft) < 1e-6 else "changed the draft"


def _compared(case, clips, planners):
    """Return a row of each planner's L2, with its ratio to the first one's, and return their plans."""
    plans = {name: [planner.plan([clip])[0] for clip in clips] for name, planner in planners.items()}
    stretches, row, means = [clip.time // _STRETCH_S for clip in clips], {"case": case, "clips": len(clips)}, []
    for name, made in plans.items():
        errors = np.array([_l2(plan.trajectory, clip.future) for plan, clip in zip(made, clips, strict=True)])
        means.append(resampled_means(errors, stretches))
        row[name] = {"l2": errors.mean().round(4), "over the first": interval(means[-1] / means[0])}
        if made[0].answer is not None:
            row[name] |= Counter(map(_outcome, made))
    return row, plans


def untrained(bench):
    cases = {
        "mountain": (_MOUNTAIN, _mountain_end(6.0)),
        "donkey-days": (_DONKEY, Data(("donkey-days/second",), stride=6.0)),
    }
    for case, (memory, test) in cases.items():
        retriever = bench.retriever(memory)
        model = KeptPlanner(bench.model, retriever, caches=bench.caches)
        yield _compared(case, bench.clips(test), {"rule": RetrievalOnly(retriever, PlanOptions()), "model": model})[0]


def served(bench):
    retriever, name = bench.retriever(_MOUNTAIN), bench.model.name_or_path
    with transformers_serve(name) as url:
        planners = {
            "in the process": KeptPlanner(bench.model, retriever),
            "served": KeptPlanner(load_served_model(name, ServerOptions(url)), retriever),
            "rule": RetrievalOnly(retriever, PlanOptions()),
        }
        yield _compared("mountain", bench.clips(_mountain_end(6.0)), planners)[0]


def int8(bench):
    retriever = bench.retriever(_MOUNTAIN)
    planners = {
        name: KeptPlanner(bench.model, retriever, PlanOptions(int8=name == "int8")) for name in ("exact", "int8")
    }
    row, plans = _compared(
        "mountain", bench.clips(_mountain_end(2.0)), planners | {"rule": RetrievalOnly(retriever, PlanOptions())}
    )
    changes = [_l2(one.trajectory, other.trajectory) for one, other in zip(plans["exact"], plans["int8"], strict=True)]
    engines = {name: planner.settings()["engines"] for name, planner in planners.items()}
    yield row | {"95th percentile of a plan's change": np.percentile(changes, 95).round(4), "engines": engines}


def main():
    parts = {part.__name__: part for part in (untrained, served, int8)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", default=NAME)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for row in parts[arguments.part](Bench(arguments.data / "drives", arguments.model, scratch)):
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
