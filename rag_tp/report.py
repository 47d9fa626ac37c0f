"""RAG-TP's part of a report: what a forecast looks like, and the figures beside it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from data_builders.geometry import to_ego_frame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.clusters import cluster_report
from data_builders.report.content import (
    MODE_COLOURS,
    Detail,
    Entry,
    Figures,
    Line,
    Report,
    SceneView,
    counted,
    flags_of,
)
from data_builders.scenarios.record import TRACK_STEP_S
from data_builders.scenarios.samples import AgentSamples, Shape
from rag_tp.baselines import ConstantVelocityForecaster
from rag_tp.forecasts import AgentForecast, Forecaster, forecast_all
from rag_tp.metrics import MISS_M, errors_of, score

METRICS = {
    "min_ade": "minADE (m)",
    "min_fde": "minFDE (m)",
    "miss_rate": "miss rate (0 to 1)",
    "brier_min_fde": "Brier-minFDE (m)",
}
_THINNED = np.r_[0:19:3, 19]  # of a lane's points
_TRACK_POINTS = slice(None, None, 4)
_MOST_EXEMPLARS = 8
UNAIDED = "with the memory searched by embeddings alone"
TERMS = (
    "Of a forecast's six modes, the best is the one that ends nearest to where the vehicle did. minFDE is its error at "
    "the end, and minADE its mean error. A miss is a minFDE over 2 m."
)


def comparison(forecasters: Mapping[str, Mapping[str, Any]], caption: str = "") -> Figures:
    rows = [[name, *(f"{scores[metric]:.3f}" for metric in METRICS)] for name, scores in forecasters.items()]
    return Figures(caption, ["", *METRICS.values()], rows)


def scene_of(
    samples: AgentSamples, row: int, title: str, extra: Sequence[Line] = (), truth: str = "truth"
) -> SceneView:
    lines = [Line("lane", lane[_THINNED].astype(float)) for lane in samples["lanes"][row, : samples["lane_count"][row]]]
    lines.append(Line("past", samples["history"][row], "past", 0.2))
    if np.isfinite(future := samples["future"][row]).all():
        lines.append(Line(truth, future, "driven", 0.4, on_top=True))
    return SceneView(title, from_above=[*lines, *extra])


def _seconds(name: str) -> float | None:
    """The present of a sample, which its id ends with."""
    step = name.rpartition("/")[2]
    return int(step) * TRACK_STEP_S if step.isdecimal() else None


def forecast_detail(samples: AgentSamples, row: int, forecast: AgentForecast, forecaster: Forecaster | None) -> Detail:
    pose, lines, exemplars = samples["pose"][row], [], []
    if forecast.exemplars and forecaster is not None and hasattr(forecaster, "experiences"):
        entries = forecaster.experiences([exemplar["id"] for exemplar in forecast.exemplars])
        for n, exemplar in enumerate(forecast.exemplars[:_MOST_EXEMPLARS]):
            moment = f"{entries['scenario'][n]}, track {entries['track'][n]} at {_seconds(exemplar['id']) or 0:.1f} s"
            exemplars.append(scene_of(entries, n, f"{moment}\nweight {exemplar['weight']:.0%}", truth="exemplar"))
        if forecast.by_position and not forecast.fallback:
            for n, future in enumerate(entries["future"]):
                path = to_ego_frame(entries.in_world(n, future[_TRACK_POINTS]), pose)
                lines.append(Line("exemplar", path, "" if n else "remembered tracks", 0.0))
    for n, (mode, probability) in enumerate(zip(forecast.trajectories, forecast.probabilities.tolist(), strict=True)):
        colour = MODE_COLOURS[n % len(MODE_COLOURS)]
        lines.append(Line("result", to_ego_frame(mode, pose), f"mode {n + 1}: {probability:.0%}", probability, colour))
    texts = {"Not from remembered traffic": forecast.fallback} if forecast.fallback else {}
    return Detail(scene_of(samples, row, samples["id"][row], lines), exemplars, texts)


def forecast_report(
    samples: AgentSamples,
    given: Sequence[AgentForecast | None],
    forecaster: Forecaster | None,
    settings: dict[str, Any],
) -> Report:
    """None in `given` is a missing forecast, which is shown as constant velocity."""
    coasting, has_future = forecast_all(ConstantVelocityForecaster(), samples), samples.has_future()
    forecasts = [own or other for own, other in zip(given, coasting, strict=True)]
    compared, unaided = {settings["forecaster"]: forecasts}, None
    if forecaster is not None and hasattr(forecaster, "without_traffic") and (plain := forecaster.without_traffic()):
        unaided = forecast_all(plain, samples)
        compared = {"with the memory": forecasts, UNAIDED: unaided}
    compared["constant-velocity"] = coasting

    def error(each: Sequence[AgentForecast] | None, row: int) -> float | None:
        if each is None or not has_future[row]:
            return None
        return errors_of(each[row], samples.in_world(row, samples["future"][row]))["min_fde"]

    def entry(row: int) -> Entry:
        name, own, fallback = samples["id"][row], error(forecasts, row), forecasts[row].fallback
        return Entry(
            name,
            samples["scenario"][row],
            own,
            flags_of(miss=own and own > MISS_M, fallback=given[row] is None or fallback),
            time=_seconds(name),
            position=samples["pose"][row, :2].tolist(),
            error_without_memory=error(unaided, row),
            memory_weight=None if unaided is None else float(not fallback),
        )

    figures = None
    summary = f"{counted(len(samples), 'sample')} were forecast. None has a recorded future to compare that with."
    if len(known := np.flatnonzero(has_future)):
        scores = {name: score(samples.take(known), [each[row] for row in known]) for name, each in compared.items()}
        figures = comparison(scores, TERMS)
        own, *_, steady = (each["min_fde"] for each in [*scores.values(), scores["constant-velocity"]])
        summary = (
            f"On {counted(len(known), 'sample')}, the best mode ended {own:.2f} m from where the vehicle did on "
            f"average. Constant velocity ended {steady:.2f} m from there."
        )
    return Report(
        "RAG-TP: motion forecasting",
        [entry(row) for row in range(len(samples))],
        lambda row: forecast_detail(samples, row, forecasts[row], forecaster),
        figures,
        "minFDE (m)",
        settings,
        ("miss", "fallback"),
        "m",
        summary=summary,
        unaided_name=UNAIDED,
    )


def knowledge_report(base: KnowledgeBase) -> Report:
    shape = Shape(*(len(base.table[name][0]) for name in ("history", "future")))
    cells = (base.keys @ np.array(base.manifest.index_settings["centroids"]).T).argmax(axis=1)

    def scene(row: int) -> SceneView:
        return scene_of(AgentSamples.from_table(base.table.slice(row, 1), shape), 0, base.ids[row])

    return cluster_report(base, [f"Cluster {cell}" for cell in cells], scene)
