"""The bundled model on simulated roads that it has not seen."""

from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import constant_velocity
from data_builders.drives.sources import read_clips
from kept.baselines import ConstantTurnRate, ConstantVelocity, RetrievalOnly
from kept.evaluation.predictions import path_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.loading import load_model
from kept.picture import draw_plan
from kept.planner import KeptPlanner
from kept.plans import Planner, PlanOptions
from kept.retrieval import open_retriever

SOURCE = "sim:0-7"  # the bundled recipe trains on seeds from 1000


def run_demo(out: Path) -> dict[str, Any]:
    """Write `plans.jsonl` and `demo.png` to `out`, and return each planner's scores."""
    clips = read_clips([SOURCE]).with_future().clips
    model = load_model(None)
    retriever = open_retriever(model.folder, None, None, model.device)
    assert retriever is not None
    plans = plan_all(KeptPlanner(model, retriever), clips, 16, out / "plans.jsonl")
    scores = {"kept": score(clips, list(map(path_of, plans)))}
    baselines: list[Planner] = [ConstantVelocity(), ConstantTurnRate(), RetrievalOnly(retriever, PlanOptions())]
    for baseline in baselines:
        scores[baseline.settings()["planner"]] = score(clips, list(map(path_of, plan_all(baseline, clips, 64))))

    # A clip with a bend ahead, chosen by what was driven and not by how well it was planned.
    bends = [abs(c.future - constant_velocity(c.history))[-1, 1] for c in clips if c.future is not None]
    shown = int(np.argsort(bends)[len(bends) * 9 // 10])
    exemplars = [(retriever.clip(retriever.rows[e["id"]]), e["similarity"]) for e in plans[shown]["exemplars"]]
    draw_plan(clips[shown], np.array(plans[shown]["trajectory"]), exemplars, out / "demo.png")
    return {"planners": scores, "samples": len(clips), "collision_rule": "exact", "picture": str(out / "demo.png")}
