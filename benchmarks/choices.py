"""KEPT's radii, candidates, route commands and conflicts."""

import tempfile
from collections import defaultdict, deque
from dataclasses import replace
from functools import partial
from itertools import count, islice
from pathlib import Path

import numpy as np
from transformers import pipeline

import kept
import rag_tp
from benchmarks.memory import Bench, Data
from data_builders.closed_loop.runs import Faults, drive_world, summarise
from data_builders.closed_loop.worlds import open_worlds
from data_builders.drives.boxes import Column
from data_builders.drives.cutting import cut_clips
from data_builders.drives.manoeuvres import command_of
from data_builders.geometry import to_ego_frame
from data_builders.simulator.passes import PassWorld, route_rng
from data_builders.simulator.routes import build_route
from kept.evaluation.scoring import score, score_choices
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions

RECORDINGS = {
    "nuscenes-poses/val": (None, Data(("nuscenes-poses/val",))),
    "donkey-days": (Data(("donkey-days/first",), stride=0.25), Data(("donkey-days/second",))),
    "udacity/mountain": (Data(("udacity/mountain",), (0.0, 0.8), 0.25), Data(("udacity/mountain",), (0.8, 1.0))),
}
_FORKS, _PASSES, _STREETS = 30, 8, 20
_PARTED = 0.3  # two ways have parted where their ends are this share of their length apart
_SEEN_WITHIN_M, _SEEN_STEPS = 45.0, 20


def _plans(planner, clips):
    return [plan for start in range(0, len(clips), 32) for plan in planner.plan(clips[start : start + 32])]


def radii(bench, recordings=RECORDINGS):
    for name, (memory, test) in recordings.items():
        yield from (_radii_of(name, bench, memory, test, top_k) for top_k in (None, 0))


def _radii_of(name, bench, memory, test, top_k):
    clips = bench.clips(test)
    plans = _plans(KeptPlanner(bench.model, bench.retriever(memory), PlanOptions(top_k)), clips)
    scores = score_choices(clips, [plan.to_json() for plan in plans])
    error = score(clips, [plan.trajectory for plan in plans])["l2"]["noavg"]["3s"]
    return {
        "case": name,
        "memory": top_k is None,
        "clips": len(clips),
        "coverage": scores["coverage"]["3s"],
        "radius": scores["radius"]["3s"],
        "rank_correlation": scores["rank_correlation"],
        "best_over_plan": scores["best_candidate_l2"]["noavg"]["3s"] / error,
    }


def _forked_routes(first_seed):
    """A route, its fork, a pass along each way, and one more pass to plan."""
    for seed in count(first_seed):
        route = build_route(seed)
        if len(route.forks) == 1:
            stays = [PassWorld(route, route_rng(seed, number)).road is route.road for number in range(_PASSES)]
            if len(set(stays)) == 2:
                ways = stays.index(True), stays.index(False)
                yield seed, route, ways, min(set(range(_PASSES)) - set(ways))


def _gaps(ends, way):
    return np.linalg.norm(ends[:, None] - way, axis=2).min(axis=1)


def _fork_clips(route, clips):
    """Those before the fork that drive well past it, each with both ways' centre lines in its own frame."""
    (fork,) = route.forks
    roads = route.road, route.road_by(fork)
    for clip in clips:
        lines = [to_ego_frame(road.points * route.scale, clip.pose) for road in roads]
        here, end = [np.linalg.norm(line, axis=1).argmin() for line in lines], clip.future[-1:, :2]
        is_before = max(here) <= route.road.index(fork.station)
        if is_before and np.ptp([_gaps(end, line)[0] for line in lines]) > _PARTED * np.linalg.norm(end):
            yield clip, [line[start:] for line, start in zip(lines, here, strict=True)]


def _way_of(trajectory, lines):
    """The number of the line that it ends on, or None if it ends between them."""
    gaps = np.array([_gaps(trajectory[-1:, :2], line)[0] for line in lines])
    return int(gaps.argmin()) if gaps.min() < gaps.max() / 2 else None


def _commands_for(lines, reach):
    """What a navigator would say for each way. Where both bend to one side, it says which side of the fork."""
    ends = [line[np.abs(np.linalg.norm(line[: int(4 * reach) + 2], axis=1) - reach).argmin()] for line in lines]
    words = [command_of(end[None]) for end in ends]
    bearings = [np.arctan2(y, x) for x, y in ends]
    return words if len(set(words)) == 2 else ["left", "right"][:: 1 if bearings[0] > bearings[1] else -1]


def forks(bench, first_seed=0, routes=_FORKS):
    results = defaultdict(list)
    for seed, route, ways, today in islice(_forked_routes(first_seed), routes):
        memory = Data(tuple(f"sim:route{seed}/{number}" for number in ways), stride=0.25)
        chosen = list(_fork_clips(route, bench.clips(Data((f"sim:route{seed}/{today}",)))))
        planner = chosen and KeptPlanner(bench.model, bench.retriever(memory))
        for clip, lines in chosen:
            reach = np.linalg.norm(clip.future[-1, :2]) / route.scale
            commands = _commands_for([line / route.scale for line in lines], reach)
            plan, *told = planner.plan([clip, *(replace(clip, command=command) for command in commands)])
            offered = {_way_of(candidate.trajectory, lines) for candidate in plan.candidates}
            results["both_ways_offered"].append(offered >= {0, 1})
            results["plan_on_one_way"].append(_way_of(plan.trajectory, lines) is not None)
            results["command_obeyed"] += [_way_of(each.trajectory, lines) == way for way, each in enumerate(told)]
    means = {name: float(np.mean(values)) for name, values in results.items()}
    yield {"case": "forks", "routes": routes, "clips": len(results["both_ways_offered"])} | means


def open_loop(bench, name, drives, tracks):
    file = Path(tempfile.mkdtemp(dir=bench.scratch)) / "forecasts.jsonl"
    rag_tp.predict(tracks, out=file)
    for forecasts in (None, file):
        scores = kept.evaluate(drives, model=bench.model, forecasts=forecasts)
        figures = {key: scores[key]["temavg"]["avg"] for key in ("l2", "collision")}
        yield {"case": name, "forecasts": bool(forecasts), "clips": scores["samples"]} | figures


class _Watchful(kept.Driver):
    """Has RAG-TP forecast the road users that it has seen, from their past positions."""

    def watch(self, world, forecaster):
        self._forecaster, self._tracks = forecaster, defaultdict(partial(deque, maxlen=_SEEN_STEPS))

        def opened(taught):
            self._env = world.open(taught)
            return self._env

        return replace(world, open=opened)

    def step(self, frame, time, pose, clearance=None):
        world = self._env.world
        boxes, pose_now = world.road_users(world.now).boxes, world.now.pose
        boxes = boxes[np.linalg.norm(boxes[:, :2] - pose_now[:2], axis=1) < _SEEN_WITHIN_M]
        for gone in self._tracks.keys() - set(boxes[:, Column.TRACK]):
            del self._tracks[gone]
        for box in boxes:
            self._tracks[box[Column.TRACK]].append(box[:2])
        seen = [
            {
                "history": to_ego_frame(np.array(self._tracks[box[Column.TRACK]]), pose_now),
                "heading": box[Column.YAW] - pose_now[2],
                "size": box[[Column.LENGTH, Column.WIDTH]],
            }
            for box in boxes
            if len(self._tracks[box[Column.TRACK]]) > 1
        ]
        forecasts = [each | forecast for each, forecast in zip(seen, self._forecaster(seen, 32), strict=True)]
        return super().step(frame, time, pose, forecasts=forecasts)


def streets_with_a_car_ahead(first_seed):
    for seed in count(first_seed):
        route = build_route(seed)
        if route.is_street and np.isfinite(PassWorld(route, route_rng(seed, 1)).now.lead_station):
            yield f"sim:route{seed}"


def closed_loop(bench, first_seed=0, streets=_STREETS):
    rag_tp.register()
    forecaster, runs = pipeline("motion-forecasting"), defaultdict(list)
    for world in open_worlds(list(islice(streets_with_a_car_ahead(first_seed), streets))):
        taught = kept.build_knowledge_base(cut_clips(world.teach()), tempfile.mkdtemp(dir=bench.scratch), bench.model)
        runs[False].append(drive_world(world, kept.Driver(taught, bench.model, wait=None), Faults()))
        watchful = _Watchful(taught, bench.model, wait=None)
        runs[True].append(drive_world(watchful.watch(world, forecaster), watchful, Faults()))
    for forecasts, each in runs.items():
        totals = summarise(each)
        worlds = totals.pop("worlds")
        totals["unfinished"] = {run["world"]: round(run["progress"], 2) for run in worlds if not run["finished"]}
        yield {"case": "closed loop", "forecasts": forecasts} | totals


def rows(data, model):
    with tempfile.TemporaryDirectory() as scratch:
        bench, nuscenes = Bench(data / "drives", model, scratch), data / "drives" / "nuscenes-mini"
        yield from radii(bench)
        yield from forks(bench)
        yield from open_loop(bench, "simulated streets", "sim:0-39", "sim:street0-39")
        yield from open_loop(bench, "nuscenes-mini", nuscenes, nuscenes)
        yield from closed_loop(bench)
