"""The bundled model on simulated roads that it has not seen."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.report.page import write_page
from data_builders.report.picture import write_picture
from data_builders.scenarios.cutting import TrackCut
from data_builders.scenarios.sources import read_samples
from rag_tp.baselines import ConstantVelocity, NearestNeighbours
from rag_tp.forecasts import Forecaster, forecast_all
from rag_tp.loading import load_forecaster
from rag_tp.metrics import score
from rag_tp.predictions import write_predictions
from rag_tp.report import comparison, forecast_report

SOURCE = "sim:0-39"  # the bundled recipe trains on seeds from 1000


def run_demo(out: Path) -> dict[str, Any]:
    """Write `forecasts.jsonl`, `report.html` and `demo.png` to `out`, and return each forecaster's scores."""
    model = load_forecaster(None)
    assert model.retriever is not None
    samples = read_samples([SOURCE], TrackCut(model.model.config.sample_shape))
    forecasts = forecast_all(model, samples)
    write_predictions(out / "forecasts.jsonl", samples, forecasts)
    scores = {"rag-tp": score(samples, forecasts)}
    baselines: list[Forecaster] = [ConstantVelocity(), NearestNeighbours(model.retriever.entries())]
    for baseline in baselines:
        scores[baseline.settings()["forecaster"]] = score(samples, forecast_all(baseline, samples))

    # A sample with a bend ahead, chosen by what was driven and not by how well it was forecast.
    shown = int(np.argsort(abs(samples["future"][:, -1, 1]))[len(samples) * 9 // 10])
    figures = comparison(scores, "On forty simulated roads that the model has not seen. A miss is over 2 m.")
    report = replace(forecast_report(samples, forecasts, model, model.settings()), figures=figures)
    write_page(report, out / "report.html")
    write_picture(report.detail(shown), out / "demo.png")
    files = {"picture": str(out / "demo.png"), "report": str(out / "report.html")}
    return {"forecasters": scores, "samples": len(samples)} | files
