"""The bundled model on simulated roads that it has not seen."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import constant_velocity
from data_builders.drives.sources import read_clips
from data_builders.report.page import write_page
from data_builders.report.picture import write_picture
from kept.baselines import ConstantTurnRate, ConstantVelocity, RetrievalOnly
from kept.evaluation.predictions import path_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.loading import load_model
from kept.planner import KeptPlanner
from kept.plans import Planner, PlanOptions
from kept.report import comparison, plan_report
from kept.retrieval import open_retriever

SOURCE = "sim:0-7"  # the bundled recipe trains on seeds from 1000
_CAPTION = "Means over 1, 2 and 3 s on eight simulated drives that the model has not seen. Collision rule: exact."


def run_demo(out: Path) -> dict[str, Any]:
    """Write `plans.jsonl`, `report.html` and `demo.png` to `out`, and return each planner's scores."""
    clips = read_clips([SOURCE]).with_future().clips
    model = load_model(None)
    retriever = open_retriever(model.folder, None, None, model.device)
    assert retriever is not None
    planner = KeptPlanner(model, retriever)
    plans = plan_all(planner, clips, 16, out / "plans.jsonl")
    scores = {"kept": score(clips, list(map(path_of, plans)))}
    baselines: list[Planner] = [ConstantVelocity(), ConstantTurnRate(), RetrievalOnly(retriever, PlanOptions())]
    for baseline in baselines:
        scores[baseline.settings()["planner"]] = score(clips, list(map(path_of, plan_all(baseline, clips, 64))))

    # A clip with a bend ahead, chosen by what was driven and not by how well it was planned.
    bends = [abs(c.future - constant_velocity(c.history))[-1, 1] for c in clips if c.future is not None]
    shown = int(np.argsort(bends)[len(bends) * 9 // 10])
    report = replace(plan_report(clips, plans, planner, planner.settings()), figures=comparison(scores, _CAPTION))
    write_page(report, out / "report.html")
    write_picture(report.detail(shown), out / "demo.png")
    files = {"picture": str(out / "demo.png"), "report": str(out / "report.html")}
    return {"planners": scores, "samples": len(clips), "collision_rule": "exact"} | files
