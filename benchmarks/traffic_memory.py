"""What remembered traffic is worth to RAG-TP: python -m benchmarks.traffic_memory INTERACTION [--model M] [--place P]

INTERACTION holds train/ and val/. `train` is the memory, and `val` is scored. Each row is a line of JSON.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from data_builders.scenarios.record import TRACK_STEP_S
from rag_tp.forecaster import RagTpForecaster
from rag_tp.forecasts import forecast_all
from rag_tp.index import Clustering
from rag_tp.knowledge import build_knowledge_base
from rag_tp.loading import load_model
from rag_tp.metrics import errors_of
from rag_tp.retrieval import StoredRetriever, open_retriever

MINUTES = (1, 2, 5, 10, 20)


def show(name, forecaster, test):
    """The interval is from resampling whole recordings."""
    forecasts = forecast_all(forecaster, test)
    errors = [errors_of(forecast, test.in_world(row, test["future"][row])) for row, forecast in enumerate(forecasts)]
    final, recording = np.array([e["min_fde"] for e in errors]), np.unique(test["scenario"], return_inverse=True)[1]
    draws = np.random.default_rng(0).integers(recording.max() + 1, size=(2000, recording.max() + 1))
    resampled = np.bincount(recording, final)[draws].sum(axis=1) / np.bincount(recording)[draws].sum(axis=1)
    row = {name: round(float(np.mean([e[name] for e in errors])), 3) for name in ("min_ade", "min_fde", "miss_rate")}
    row["interval"] = np.percentile(resampled, [2.5, 97.5]).round(2).tolist()
    row["fallbacks"] = round(float(np.mean([bool(forecast.fallback) for forecast in forecasts])), 3)
    print(json.dumps({"memory": name, "samples": len(test)} | row), flush=True)


def minutes_until(samples):
    """For each sample, how long its place had been recorded when its future ended."""
    ends = np.array([int(name.rpartition("/")[2]) for name in samples["id"]]) + samples.shape.future
    for place in set(samples["place"]):
        before = 0
        for scenario in sorted(set(samples["scenario"][samples["place"] == place])):
            rows = samples["scenario"] == scenario
            ends[rows] += before
            before = ends[rows].max()
    return ends * TRACK_STEP_S / 60


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("interaction", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--memory", help="`train`, prepared at --stride 0.5, which is quicker to read.")
    parser.add_argument("--place", action="append", help="Score only this place. May be repeated.")
    parser.add_argument("--by-minutes", action="store_true", help="Also remember only each place's first minutes.")
    arguments = parser.parse_args()
    model = load_model(arguments.model)
    shape = model.config.sample_shape
    if arguments.memory:
        known = read_samples([arguments.memory], TrackCut(shape))
    else:
        known = read_samples([arguments.interaction / "train"], TrackCut(shape, stride=5))
    test = read_samples([arguments.interaction / "val"], TrackCut(shape))
    places = arguments.place or sorted(set(test["place"]))
    test, is_here = test.take(np.isin(test["place"], places)), np.isin(known["place"], places)

    def remembering(name, rows, scored=test):
        with tempfile.TemporaryDirectory() as scratch:
            base = build_knowledge_base(model, known.take(rows), Path(scratch) / "kb", Clustering(), by_position=True)
            show(name, RagTpForecaster(model, StoredRetriever(base, model)), scored)

    own = RagTpForecaster(model, open_retriever(model, None))
    show("the model's own", own, test)
    remembering("train, by position", is_here)
    minutes = minutes_until(known)
    for most in MINUTES if arguments.by_minutes else ():
        remembering(f"the first {most} minutes", is_here & (minutes <= most))
    lacking = test.take(np.isin(test["place"], places[::2]))
    show("the model's own, on every other place", own, lacking)
    remembering("train less those places, on those places", ~np.isin(known["place"], places[::2]), lacking)


if __name__ == "__main__":
    main()
