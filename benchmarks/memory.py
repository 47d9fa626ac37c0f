"""What one earlier drive is worth to KEPT, with no training."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.intervals import interval, resampled_means
from data_builders.drives.clip_rows import clips_of
from data_builders.drives.cutting import Cut
from data_builders.reading.clips import read_clips
from kept.evaluation.baselines import ConstantVelocity
from kept.evaluation.ego_mlp import EgoMLP
from kept.evaluation.metrics import by_protocol
from kept.evaluation.retrieval_rules import MotionRetrieval, RetrievalOnly
from kept.planning.answering import Caches
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.key_choice import place_keys
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever, open_retriever

ROADS = 30
_STRETCH_S = 15.0  # neighbouring clips are nearly one sample, so a long drive is resampled in stretches


@dataclass(frozen=True)
class Data:
    names: tuple[str, ...]
    part: tuple[float, float] = (0.0, 1.0)
    stride: float = 0.5
    copies: int = 1


@dataclass(frozen=True)
class Case:
    name: str
    pairs: list[tuple[Data | None, Data]]
    """Each memory, or None for the model's own, with what is planned from it."""
    by_position: bool = False
    without_frames: bool = False
    """Whether to score the same without frames too."""
    shuffled: bool = False
    """Whether to score it with the exemplars shuffled among the clips too."""


def _cases():
    def road(seed, number, stride=0.5):
        return Data((f"sim:route{seed}/{number}",), stride=stride)

    def course(seed, number, stride=0.5):
        return Data((f"sim:course{seed}/{number}",), stride=stride)

    mountain, mountain_end = Data(("udacity/mountain",), (0.0, 0.8), 0.25), Data(("udacity/mountain",), (0.8, 1.0))
    first_day, second_day = Data(("donkey-days/first",), stride=0.25), Data(("donkey-days/second",))
    kitti, kitti_again = Data(("kitti-revisit/first",)), Data(("kitti-revisit/second",))
    jungle = Data(("udacity/jungle",), stride=0.25)
    roads = range(ROADS)
    return [
        Case(
            "a simulated course, pass 0 -> pass 1",
            [(course(seed, 0, 0.25), course(seed, 1)) for seed in roads],
            shuffled=True,
        ),
        Case(
            "a simulated route, pass 0 -> pass 1",
            [(road(seed, 0, 0.25), road(seed, 1)) for seed in roads],
            shuffled=True,
        ),
        Case("mountain 0:0.8 -> 0.8:1", [(mountain, mountain_end)]),
        Case("donkey-days first -> second", [(first_day, second_day)]),
        Case("six courses, pass 0 once", [(course(seed, 0), course(seed, 1)) for seed in range(6)]),
        Case("the same, 30 times", [(replace(course(seed, 0), copies=30), course(seed, 1)) for seed in range(6)]),
        Case("kitti-revisit first -> second, by position", [(kitti, kitti_again)], by_position=True),
        Case("another course -> pass 1", [(course(seed + ROADS, 0, 0.25), course(seed, 1)) for seed in roads]),
        Case("another route -> pass 1", [(road(seed + ROADS, 0, 0.25), road(seed, 1)) for seed in roads]),
        Case("jungle -> mountain 0.8:1", [(jungle, mountain_end)], without_frames=True),
        Case("donkey-days first -> mountain 0.8:1", [(first_day, mountain_end)], without_frames=True),
        Case("mountain 0:0.8 -> donkey-days second", [(mountain, second_day)], without_frames=True),
        Case("mountain 0:0.8 -> kitti-revisit second, by position", [(mountain, kitti_again)], by_position=True),
        Case("its own memory -> nuscenes-poses/val", [(None, Data(("nuscenes-poses/val",)))]),
        Case(
            "its own memory -> real frames",
            [(None, Data(("nuscenes-mini", "kitti-raw", "kitti-odometry")))],
            without_frames=True,
        ),
    ]


class Shuffled(KeptPlanner):
    """A control, in which each clip is given the exemplars and the draft's weights of another clip of its drive."""

    def retrieve(self, clips, *arguments):
        queries = super().retrieve(clips, *arguments)
        others = queries[len(queries) // 2 :] + queries[: len(queries) // 2]
        return [replace(query, branches=other.branches) for query, other in zip(queries, others, strict=True)]


def _errors(planner, clips):
    """Each clip's L2 TemAvg, whether it fell back, the memory's share, its draft's L2, and its change to that."""

    def l2(one, other):
        return by_protocol(np.linalg.norm(one[:, :2] - other[:, :2], axis=1))["temavg"]["avg"]

    batches = np.array_split(np.arange(len(clips)), -(-len(clips) // 64))
    plans = [plan for rows in batches for plan in planner.plan([clips[row] for row in rows])]
    rows = []
    for plan, clip in zip(plans, clips, strict=True):
        draft = plan.trajectory if plan.draft is None else plan.draft
        errors = l2(plan.trajectory, clip.future), l2(draft, clip.future), l2(plan.trajectory, draft)
        rows.append([errors[0], plan.fallback is not None, plan.memory_weight, *errors[1:]])
    return np.array(rows)


def _summary(results, clips):
    """Means with 95% intervals. All planners are resampled alike, so that the change from top-0 has one too."""
    drives = {clip.drive for clip in clips}
    stretches = [clip.drive if len(drives) >= 10 else f"{clip.drive} {clip.time // _STRETCH_S}" for clip in clips]
    means = {name: resampled_means(result[:, 0], stretches) for name, result in results.items()}
    planners = {name: {"l2": r[:, 0].mean().round(3), "interval": interval(means[name])} for name, r in results.items()}
    kept, top_0 = results["kept"].mean(axis=0), results["top-0"].mean(axis=0)
    return {
        "clips": len(clips),
        "planners": planners,
        "change_from_top_0": (kept[0] / top_0[0] - 1).round(3),
        "change_interval": interval(means["kept"] / means["top-0"] - 1),
        "change_from_retrieval_only": interval(means["kept"] / means["retrieval-only"] - 1),
        "draft": kept[3].round(3),
        "metres_from_the_draft": kept[4].round(3),
        "change_when_shuffled": interval(means["shuffled"] / means["no changes"] - 1) if "shuffled" in means else None,
        "fallbacks": kept[1].round(3),
        "memory_weight": kept[2].round(2),
    }


class Bench:
    def __init__(self, drives, model, scratch):
        self.drives, self.model, self.scratch = drives, load_model(model), scratch
        self.caches = Caches(self.model)
        self.clips, self.retriever, self.ego_mlp = cache(self._clips), cache(self._retriever), cache(self._ego_mlp)

    def _clips(self, data):
        sources = [name if name.startswith("sim:") else self.drives / name for name in data.names]
        clips = read_clips(sources, Cut(data.stride, data.part)).with_whole_frames().with_future().clips
        again = [replace(c, id=f"{c.id} {n}", drive=f"{c.drive} {n}") for n in range(1, data.copies) for c in clips]
        return clips + again

    def _retriever(self, memory, by_position=False):
        if memory is None:
            return open_retriever(self.model.folder, None, None, self.model.device)
        keys, folder = place_keys(None), Path(tempfile.mkdtemp(dir=self.scratch))
        return Retriever.of(build_knowledge_base(self.clips(memory), folder, keys, by_position=by_position), keys)

    def _ego_mlp(self, memories):
        """Unlike KEPT, it is trained on the remembered drives."""
        each = [self.clips(m) if m else clips_of(self.retriever(None).base) for m in memories]
        return EgoMLP([clip for clips in each for clip in clips], PlanOptions())

    def _planners(self, case, memory):
        retriever = self.retriever(memory, case.by_position)

        def kept(**options):
            return KeptPlanner(self.model, retriever, PlanOptions(**options), self.caches)

        blind = {"kept, no frames": kept(frames=False), "top-0, no frames": kept(frames=False, top_k=0)}
        # Shuffled exemplars bring another place's picture, against which everything would be a change.
        unseeing = PlanOptions(changes=False)
        return {
            "constant velocity": ConstantVelocity(),
            "ego-mlp": self.ego_mlp(tuple(memory for memory, _ in case.pairs)),
            "retrieval-only": RetrievalOnly(retriever, PlanOptions()),
            "motion-retrieval": MotionRetrieval(retriever, PlanOptions()),
            **(blind if case.without_frames else {}),
            **({"shuffled": Shuffled(self.model, retriever, unseeing, self.caches)} if case.shuffled else {}),
            "top-0": kept(top_k=0),
            "kept": kept(),
            "no changes": kept(changes=False),
        }

    def measure(self, case):
        scored, results = [], {}
        for memory, test in case.pairs:
            clips = [clip for clip in self.clips(test) if clip.frames or not case.without_frames]
            scored += clips
            for name, planner in self._planners(case, memory).items():
                results.setdefault(name, []).append(_errors(planner, clips))
        return {"case": case.name} | _summary({name: np.vstack(parts) for name, parts in results.items()}, scored)


def rows(data, model):
    with tempfile.TemporaryDirectory() as scratch:
        yield from map(Bench(data / "drives", model, scratch).measure, _cases())
