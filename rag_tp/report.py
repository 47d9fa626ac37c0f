"""RAG-TP's part of a report: what a forecast looks like, and the figures beside it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from data_builders.geometry import to_ego_frame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.clusters import cluster_report
from data_builders.report.content import Detail, Entry, Figures, Line, Report, Scene, flags_of
from data_builders.scenarios.samples import AgentSamples, Shape
from rag_tp.baselines import ConstantVelocity
from rag_tp.forecasts import Forecast, Forecaster, forecast_all
from rag_tp.metrics import MISS_M, errors_of, score

METRICS = {"min_ade": "minADE (m)", "min_fde": "minFDE (m)", "miss_rate": "miss rate", "brier_min_fde": "Brier-minFDE"}
_THINNED = np.r_[0:19:3, 19]  # of a lane's points


def comparison(forecasters: Mapping[str, Mapping[str, Any]], caption: str = "") -> Figures:
    rows = [[name, *(f"{scores[metric]:.3f}" for metric in METRICS)] for name, scores in forecasters.items()]
    return Figures(caption, ["", *METRICS.values()], rows)


def scene_of(samples: AgentSamples, row: int, title: str, extra: Sequence[Line] = (), truth: str = "truth") -> Scene:
    lines = [Line("lane", lane[_THINNED].astype(float)) for lane in samples["lanes"][row, : samples["lane_count"][row]]]
    lines.append(Line("past", samples["history"][row], "past", 0.2))
    if np.isfinite(future := samples["future"][row]).all():
        lines.append(Line(truth, future, "driven", 0.7))
    return Scene(title, from_above=[*lines, *extra])


def forecast_detail(samples: AgentSamples, row: int, forecast: Forecast, forecaster: Forecaster | None) -> Detail:
    modes = to_ego_frame(forecast.trajectories, samples["pose"][row])
    label = "modes: " + ", ".join(f"{probability:.0%}" for probability in forecast.probabilities)
    lines = [Line("result", mode, "" if n else label, float(forecast.probabilities[n])) for n, mode in enumerate(modes)]
    exemplars = []
    if forecast.exemplars and forecaster is not None and hasattr(forecaster, "experiences"):
        entries = forecaster.experiences([exemplar["id"] for exemplar in forecast.exemplars])
        titles = (f"{exemplar['id']}\nweight {exemplar['weight']:.2f}" for exemplar in forecast.exemplars)
        exemplars = [scene_of(entries, n, title, truth="exemplar") for n, title in enumerate(titles)]
    return Detail(scene_of(samples, row, samples["id"][row], lines), exemplars)


def forecast_report(
    samples: AgentSamples, given: Sequence[Forecast | None], forecaster: Forecaster | None, settings: dict[str, Any]
) -> Report:
    """None in `given` is a missing forecast, which is shown as constant velocity."""
    coasting, has_future = forecast_all(ConstantVelocity(), samples), samples.has_future()
    forecasts, entries, figures = [own or other for own, other in zip(given, coasting, strict=True)], [], None
    for row, name in enumerate(samples["id"]):
        error = (
            errors_of(forecasts[row], samples.in_world(row, samples["future"][row]))["min_fde"]
            if has_future[row]
            else None
        )
        flags = flags_of(miss=error and error > MISS_M, fallback=given[row] is None)
        entries.append(Entry(name, name.rsplit("/", 1)[0], error, flags))
    if len(known := np.flatnonzero(has_future)):
        both = {settings["forecaster"]: forecasts, "constant-velocity": coasting}
        scores = {name: score(samples.take(known), [each[row] for row in known]) for name, each in both.items()}
        figures = comparison(
            scores, f"On {len(known):,} samples, by the mode with the least final error. A miss is over 2 m."
        )
    return Report(
        "RAG-TP: motion forecasting",
        entries,
        lambda row: forecast_detail(samples, row, forecasts[row], forecaster),
        figures,
        "minFDE (m)",
        settings,
        ("miss", "fallback"),
    )


def knowledge_report(base: KnowledgeBase) -> Report:
    shape = Shape(*(len(base.table[name][0]) for name in ("history", "future")))
    cells = (base.keys @ np.array(base.manifest.index_settings["centroids"]).T).argmax(axis=1)

    def scene(row: int) -> Scene:
        return scene_of(AgentSamples.from_table(base.table.slice(row, 1), shape), 0, base.ids[row])

    return cluster_report(base, [f"Cluster {cell}" for cell in cells], scene)
