"""One plan as a picture: the camera frame, the view from above, and the exemplars."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_builders.drives.boxes import boxes_in_frame, footprints
from data_builders.drives.clip import Clip, constant_velocity
from data_builders.drives.record import FRONT
from data_builders.files.frames import decode
from data_builders.files.outputs import staged
from data_builders.geometry import FloatArray, to_world_frame

_PLAN, _TRUTH, _EXEMPLARS = "#e8590c", "#1c7ed6", ("#2f9e44", "#9c36b5")


def _show_frame(axes: Axes, clip: Clip, title: str, colour: str = "black") -> None:
    if clip.frames:
        image = decode(clip.frames[-1])
        axes.imshow(image, extent=(0, 1, 1, 0), aspect=image.height / image.width, interpolation="lanczos")
    axes.set(xlim=(0, 1), ylim=(1, 0))
    axes.set_title(title, color=colour, fontsize=10, parse_math=False)
    axes.set_axis_off()


def _draw_on_road(axes: Axes, clip: Clip, trajectory: FloatArray, colour: str) -> None:
    view = clip.views.get(FRONT)
    if view is None or view.projection is None:
        return
    ground = to_world_frame(trajectory[:, :2], clip.pose)
    points = ground @ view.projection[:, :2].T + view.projection[:, 3]
    points = points[points[:, 2] > 0.5]
    axes.plot(*(points[:, :2] / points[:, 2:]).T, "o-", color=colour, markersize=4)


def _draw_from_above(axes: Axes, clip: Clip, plan: FloatArray, exemplars: Sequence[Clip]) -> None:
    def line(rows: FloatArray, style: str, colour: str, label: str) -> None:
        axes.plot(*np.vstack([np.zeros(2), rows[:, 1::-1]]).T, style, color=colour, label=label, markersize=4)

    line(clip.history[::-1], ".-", "grey", "past")
    line(constant_velocity(clip.history), ":", "grey", "constant velocity")
    for number, (exemplar, colour) in enumerate(zip(exemplars, _EXEMPLARS, strict=False), start=1):
        if exemplar.future is not None:
            line(exemplar.future, "--", colour, f"exemplar {number}")
    if clip.future is not None:
        line(clip.future, "o-", _TRUTH, "driven")
    line(plan, "o-", _PLAN, "plan")
    for outline in footprints(boxes_in_frame(clip.boxes[0], clip.pose)) if clip.boxes else ():
        axes.fill(outline[:, 1], outline[:, 0], color="#ced4da")
    reach = max(12.0, 1.25 * abs(plan[:, :2]).max())
    axes.set(xlim=(0.6 * reach, -0.6 * reach), ylim=(-0.45 * reach, reach), aspect="equal")
    axes.set(xlabel="left (m)", ylabel="forward (m)")
    axes.legend(loc="lower left", fontsize=8, frameon=False)


def draw_plan(clip: Clip, plan: FloatArray, exemplars: Sequence[tuple[Clip, float]], path: Path) -> None:
    """Write a PNG. `exemplars` are clips with their similarity; the first two are shown."""
    figure = Figure(figsize=(10.5, 5.2), dpi=100, layout="constrained")
    grid = figure.add_gridspec(2, 3, height_ratios=(2, 1), width_ratios=(1, 1, 1.45))
    camera = figure.add_subplot(grid[0, :2])
    if clip.future is not None:
        _draw_on_road(camera, clip, clip.future, _TRUTH)
    _draw_on_road(camera, clip, plan, _PLAN)
    _show_frame(camera, clip, f"{clip.id}, front camera")
    for column, ((exemplar, similarity), colour) in enumerate(zip(exemplars, _EXEMPLARS, strict=False)):
        title = f"exemplar {column + 1}: {exemplar.id}, similarity {similarity:.2f}"
        _show_frame(figure.add_subplot(grid[1, column]), exemplar, title, colour)
    _draw_from_above(figure.add_subplot(grid[:, 2]), clip, plan, [exemplar for exemplar, _ in exemplars])
    with staged(path) as scratch:
        figure.savefig(scratch, format="png")
