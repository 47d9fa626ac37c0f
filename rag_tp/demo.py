"""The bundled model at simulated junctions that it has not seen: with no memory of them, and with their traffic."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from data_builders.reading.tracks import read_samples
from data_builders.report.page import write_page
from data_builders.report.picture import write_picture
from data_builders.scenarios.cutting import TrackCut
from data_builders.scenarios.samples import AgentSamples
from rag_tp.baselines import ConstantVelocityForecaster, NearestNeighbours
from rag_tp.forecaster import RagTpForecaster
from rag_tp.forecasts import Forecaster, forecast_all
from rag_tp.index import Clustering
from rag_tp.knowledge import build_knowledge_base
from rag_tp.loading import load_forecaster
from rag_tp.metrics import score
from rag_tp.predictions import write_predictions
from rag_tp.report import TERMS, comparison, forecast_report
from rag_tp.retrieval import StoredRetriever

SOURCE = "sim:junction0-5/0"  # the bundled recipe trains on seeds from 1000
_EARLIER = "sim:junction0-5/1-3"
_ALSO_ON_THE_PAGE = {
    "rag-tp, no memory of the place": "with the bundled knowledge base, which lacks these junctions",
    "nearest-neighbours": "nearest-neighbours",
}
_CAPTION = (
    "The model has not been trained on these six simulated junctions, and has no map of them. Its memory holds 120 "
    "earlier vehicles at each, and is searched by position."
)


def _show(samples: AgentSamples, model: RagTpForecaster, others: dict[str, Forecaster], out: Path) -> dict[str, Any]:
    forecasts = forecast_all(model, samples)
    write_predictions(out / "forecasts.jsonl", samples, forecasts)
    scores = {"rag-tp": score(samples, forecasts)}
    scores |= {name: score(samples, forecast_all(other, samples)) for name, other in others.items()}
    # A sample with a bend ahead, chosen by what was driven and not by how well it was forecast.
    shown = int(np.argsort(abs(samples["future"][:, -1, 1]))[len(samples) * 9 // 10])
    settings = model.settings() | {"knowledge_base": _EARLIER}
    report = forecast_report(samples, forecasts, model, settings)
    assert report.figures is not None
    more = comparison({label: scores[name] for name, label in _ALSO_ON_THE_PAGE.items()}).rows
    figures = replace(report.figures, caption=f"{_CAPTION} {TERMS}", rows=report.figures.rows + more)
    report = replace(report, figures=figures)
    write_page(report, out / "report.html")
    write_picture(report.detail(shown), out / "demo.png")
    return scores


def run_demo(out: Path) -> dict[str, Any]:
    """Write `forecasts.jsonl`, `report.html` and `demo.png` to `out`, and return each forecaster's scores."""
    forgetful = load_forecaster(None)
    model, shape = forgetful.model, forgetful.model.config.sample_shape
    mapless = replace(shape, lanes=0)
    samples = read_samples([SOURCE], TrackCut(mapless)).fitted_to(shape)
    earlier = read_samples([_EARLIER], TrackCut(mapless, stride=10)).fitted_to(shape)
    others: dict[str, Forecaster] = {
        "rag-tp, no memory of the place": forgetful,
        "constant-velocity": ConstantVelocityForecaster(),
        "nearest-neighbours": NearestNeighbours(earlier),
    }
    with TemporaryDirectory() as scratch:
        base = build_knowledge_base(model, earlier, Path(scratch) / "memory", Clustering(), by_position=True)
        scores = _show(samples, RagTpForecaster(model, StoredRetriever(base, model)), others, out)
    files = {"picture": str(out / "demo.png"), "report": str(out / "report.html")}
    return {"forecasters": scores, "samples": len(samples)} | files
