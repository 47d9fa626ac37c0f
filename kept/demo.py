"""The bundled model on simulated roads that it has not seen: with no memory, and after one earlier pass."""

from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import kept
from data_builders.closed_loop.report import EVERY, outcome, runs_report
from data_builders.closed_loop.runs import Faults, drive_world
from data_builders.closed_loop.worlds import open_worlds
from data_builders.drives.clip import Clip
from data_builders.drives.cutting import Cut
from data_builders.reading.clips import read_clips
from data_builders.report.page import write_page
from data_builders.report.picture import write_picture
from data_builders.simulator.courses import build_course
from data_builders.simulator.routes import build_route
from kept.driver import Driver
from kept.evaluation.baselines import ConstantTurnRate, ConstantVelocity
from kept.evaluation.predictions import Result, path_of
from kept.evaluation.report import TERMS, comparison, in_a_sentence, plan_report
from kept.evaluation.retrieval_rules import RetrievalOnly
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import Planner, PlanOptions
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever

_COURSES, _ROUTES = 6, 2
_FORGETFUL = "kept, no memory"
_CAPTION = (
    "The model has not been trained on these eight simulated roads. It remembers one earlier pass of each, by another "
    "driver in other light. Collisions are counted by the rule exact."
)


def _routes() -> list[str]:
    """The first full-size courses and routes, whatever their results. The bundled recipe trains on seeds from 1000."""
    courses = (f"sim:course{seed}" for seed in count() if build_course(seed).route.scale == 1)
    routes = (f"sim:route{seed}" for seed in count() if build_route(seed).scale == 1)
    return [*islice(courses, _COURSES), *islice(routes, _ROUTES)]


def _much_changed(plans: list[Result], unaided: list[Result]) -> int:
    """A clip whose plan the memory moved far, whether or not for the better."""
    ends = np.array([[result["trajectory"][-1][:2] for result in each] for each in (plans, unaided)])
    return int(np.argsort(np.linalg.norm(ends[0] - ends[1], axis=1))[len(plans) * 19 // 20])


def _show(clips: list[Clip], retriever: Retriever, out: Path) -> dict[str, Any]:
    model = load_model(None)
    planner = KeptPlanner(model, retriever)
    plans, unaided = plan_all(planner, clips, 16, out / "plans.jsonl"), plan_all(KeptPlanner(model, None), clips, 16)
    results = {"kept": plans, _FORGETFUL: unaided}
    baselines: list[Planner] = [ConstantVelocity(), ConstantTurnRate(), RetrievalOnly(retriever, PlanOptions())]
    for baseline in baselines:
        results[baseline.settings()["planner"]] = plan_all(baseline, clips, 64)
    scores = {name: score(clips, list(map(path_of, lines))) for name, lines in results.items()}

    shown = {"kept": "with the memory", _FORGETFUL: "without the memory"}
    named = {shown.get(name, name): each for name, each in scores.items()}
    settings = planner.settings() | {"knowledge_base": "pass 0 of each road"}
    report = replace(plan_report(clips, plans, planner, settings), figures=comparison(named, f"{_CAPTION} {TERMS}"))
    report = replace(report, summary=in_a_sentence(named, len(clips)))
    write_page(report, out / "report.html")
    write_picture(report.detail(_much_changed(plans, unaided)), out / "demo.png")
    return scores


def _drive(road: str, out: Path) -> dict[str, Any]:
    """Teach a road and drive it. The picture is of its sharpest turn."""
    (world,) = open_worlds([road])
    with TemporaryDirectory() as scratch:
        driver = Driver(kept.build_knowledge_base(f"{road}/0", scratch), wait=None)
        run = drive_world(world, driver, Faults(), keeps_frames=True)
        report = runs_report([run], driver.settings() | {"knowledge_base": "pass 0 of this road"})
    write_page(report, out / "drive.html")
    sharpest = int(np.argmax([abs(step.command.w) for step in run.steps]))
    write_picture(report.detail(max(0, sharpest - 6) // EVERY), out / "drive.png")
    return run.summary()


def run_demo(out: Path) -> dict[str, Any]:
    """Write plans, reports and pictures to `out`. Returns each planner's scores, and the closed-loop run's."""
    routes = _routes()
    earlier = read_clips([f"{route}/0" for route in routes], Cut(stride=0.25)).with_future().clips
    clips, keys = read_clips([f"{route}/1" for route in routes]).with_future().clips, PlaceKeys()
    with TemporaryDirectory() as scratch:
        scores = _show(clips, Retriever.of(build_knowledge_base(earlier, Path(scratch) / "memory", keys), keys), out)
    before, after = (scores[name]["l2"]["temavg"]["avg"] for name in (_FORGETFUL, "kept"))
    run = _drive(routes[0], out)
    return {
        "planners": scores,
        "samples": len(clips),
        "collision_rule": "exact",
        "memory": f"one earlier pass of each road takes L2 TemAvg from {before:.2f} m to {after:.2f} m",
        "picture": str(out / "demo.png"),
        "report": str(out / "report.html"),
        "drive": f"{run['world']} after one taught pass: {outcome(run)}, mean offset {run['mean_offset']:.2f} m",
        "drive_report": str(out / "drive.html"),
    }
