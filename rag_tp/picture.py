"""One forecast as a picture: the lanes and the modes, beside the experiences that were retrieved."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_builders.files.outputs import staged
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.scenarios.samples import AgentSamples
from rag_tp.forecasts import Forecast
from rag_tp.retrieval import StoredRetriever

_MODE, _TRUTH, _EXEMPLAR = "#e8590c", "#1c7ed6", "#2f9e44"
_SHOWN = 8


def _draw_sample(axes: Axes, samples: AgentSamples, row: int, colour: str, extent: FloatArray) -> None:
    for lane in samples["lanes"][row, : samples["lane_count"][row]]:
        axes.plot(*lane.T[::-1], color="#ced4da", linewidth=1)
    axes.plot(*samples["history"][row].T[::-1], color="#495057", label="past")
    if samples.has_future()[row]:
        axes.plot(*samples["future"][row].T[::-1], color=colour, linewidth=2, label="driven", zorder=3)
    axes.plot(0, 0, "ko", markersize=4, zorder=4)
    (forward, left), reach = extent.mean(axis=0), max(8.0, 0.6 * np.ptp(extent, axis=0).max())
    axes.set(xlim=(left + reach, left - reach), ylim=(forward - reach, forward + reach), aspect="equal")


def draw_forecast(sample: AgentSamples, forecast: Forecast, retriever: StoredRetriever | None, path: Path) -> None:
    """Write a PNG of the one sample in `sample`."""
    modes = to_ego_frame(forecast.trajectories, sample["pose"][0])
    points = np.vstack([*modes, sample["history"][0], sample["future"][0]])
    extent = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
    figure = Figure(figsize=(13, 5.2), dpi=100, layout="constrained")
    grid = figure.add_gridspec(2, 5, width_ratios=(2.3, 1, 1, 1, 1))
    main = figure.add_subplot(grid[:, 0])
    _draw_sample(main, sample, 0, _TRUTH, extent)
    for rank, (mode, probability) in enumerate(zip(modes, forecast.probabilities, strict=True)):
        main.plot(
            *mode.T[::-1],
            "-o",
            color=_MODE,
            markevery=[-1],
            markersize=4,
            linewidth=0.7 + 3 * probability,
            label=None if rank else "modes",
        )
        main.annotate(f" {probability:.0%}", mode[-1, ::-1], fontsize=8, color=_MODE)
    main.set(xlabel="left (m)", ylabel="forward (m)")
    main.set_title(sample["id"][0][-60:], fontsize=10, parse_math=False)
    main.legend(loc="lower left", fontsize=8, frameon=False)
    if retriever is not None and (shown := forecast.exemplars[:_SHOWN]):
        entries = retriever.entries([retriever.base.ids.index(exemplar["id"]) for exemplar in shown])
        for row, exemplar in enumerate(shown):
            axes = figure.add_subplot(grid[row // 4, 1 + row % 4])
            _draw_sample(axes, entries, row, _EXEMPLAR, extent)
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"weight {exemplar['weight']:.2f}\n{exemplar['id'][-30:]}", fontsize=8, parse_math=False)
    with staged(path) as scratch:
        figure.savefig(scratch, format="png")
