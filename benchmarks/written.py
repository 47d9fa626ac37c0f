"""What exemplars are worth to written answers, with no draft, so that only the prompt can carry the memory."""

import tempfile

import numpy as np

from benchmarks.intervals import interval, resampled_means
from benchmarks.memory import Bench, Data
from data_builders.drives.manoeuvres import manoeuvre_of
from kept.evaluation.baselines import ConstantVelocity
from kept.evaluation.metrics import by_protocol
from kept.evaluation.retrieval_rules import RetrievalOnly
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from prompts.reasoning import named_manoeuvre

_STRETCH_S = 15.0
COURSES = [(Data((f"sim:course{n}/0",), stride=0.25), Data((f"sim:course{n}/1",), stride=3.0)) for n in range(20)]
MOUNTAIN = [(Data(("udacity/mountain",), (0.0, 0.8), 0.25), Data(("udacity/mountain",), (0.8, 1.0), 2.0))]


def _planners(bench):
    """Each makes a planner for a retriever."""

    def kept(**options):
        return lambda retriever: KeptPlanner(bench.model, retriever, PlanOptions(**options), bench.caches)

    return {
        "constant velocity": lambda _: ConstantVelocity(),
        "retrieval-only, top-2": lambda retriever: RetrievalOnly(retriever, PlanOptions(top_k=2)),
        "retrieval-only": lambda retriever: RetrievalOnly(retriever, PlanOptions()),
        "written, top-0": kept(decoding="text", top_k=0),
        "written, top-2": kept(decoding="text", top_k=2, gate=False),
        "written, random": kept(decoding="text", top_k=2, gate=False, random_exemplars=True),
        "written, with the draft": kept(decoding="text"),
        "head, top-0": kept(top_k=0),
        "head, top-2": kept(top_k=2, gate=False),
        "head, with the draft": kept(),
    }


def _row(clip, plan):
    """L2 TemAvg, whether it fell back, and whether its reasoning names the plan's manoeuvre."""
    distances = np.linalg.norm(plan.trajectory[:, :2] - clip.future[:, :2], axis=1)
    agrees = named_manoeuvre(plan.reasoning or "") == manoeuvre_of(clip.history, plan.trajectory)
    return [by_protocol(distances)["temavg"]["avg"], plan.fallback is not None, agrees]


def measure(bench, pairs, writes=True):
    clips = [clip for _, test in pairs for clip in bench.clips(test)]
    stretches, means = [clip.drive if len(pairs) > 1 else clip.time // _STRETCH_S for clip in clips], {}
    for name, planner_for in _planners(bench).items():
        if name.startswith("written") and not writes:
            continue
        each = []
        for memory, test in pairs:
            planner = planner_for(bench.retriever(memory))
            each += [_row(clip, planner.plan([clip])[0]) for clip in bench.clips(test)]
        means[name] = resampled_means(np.array(each)[:, 0], stretches)
        l2, fallbacks, agreement = np.mean(each, axis=0).round(3).tolist()
        row = {"planner": name, "clips": len(each), "l2": l2, "interval": interval(means[name]), "fallbacks": fallbacks}
        if name.startswith("written"):
            row |= {"change_from_top_0": interval(means[name] / means["written, top-0"] - 1), "agreement": agreement}
        if name.startswith("head"):
            row["change_from_retrieval_only"] = interval(means[name] / means["retrieval-only"] - 1)
        yield row


def rows(data, model, writes=True):
    """The bundled model on courses that it has not seen, or another on the end of `udacity/mountain`."""
    with tempfile.TemporaryDirectory() as scratch:
        yield from measure(Bench(data / "drives", model, scratch), MOUNTAIN if model else COURSES, writes)
