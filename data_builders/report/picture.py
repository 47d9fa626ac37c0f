"""One sample as a picture: the camera frame, the view from above, and the retrieved experiences."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from data_builders.files.frames import decode
from data_builders.files.outputs import staged
from data_builders.report.content import COLOURS, Detail, Line, SceneView

_MOST_WITH_FRAMES, _MOST_WITHOUT = 3, 8


def _style(line: Line) -> dict:
    width = 0.8 if line.kind in ("lane", "box") else 0.8 + 3 * line.weight
    return {
        "color": line.colour or COLOURS[line.kind],
        "linewidth": width,
        "zorder": 2 + list(COLOURS).index(line.kind),
    }


def _has_frame(scene: SceneView) -> bool:
    return scene.frame is not None and scene.frame.exists()


def _title(axes: Axes, text: str, size: int, length: int) -> None:
    axes.set_title("\n".join(part[-length:] for part in text.split("\n")), fontsize=size, parse_math=False)


def _draw_frame(axes: Axes, scene: SceneView) -> None:
    assert scene.frame is not None
    image = decode(scene.frame)
    axes.imshow(image, extent=(0, 1, 1, 0), aspect=image.height / image.width, interpolation="lanczos")
    for line in scene.on_frame:
        axes.plot(*line.points.T, **_style(line))
    axes.set(xlim=(0, 1), ylim=(1, 0), xticks=[], yticks=[])


def _draw_from_above(axes: Axes, scene: SceneView) -> None:
    for line in scene.from_above:
        axes.plot(
            *line.points.T[::-1],
            "-o" if line.kind == "result" else "-",
            markevery=[-1],
            markersize=4,
            label=line.label or None,
            **_style(line),
        )
    axes.plot(0, 0, "ko", markersize=4, zorder=20)
    forward, left, reach = scene.extent()
    axes.set(xlim=(left + reach, left - reach), ylim=(forward - reach, forward + reach), aspect="equal")


def draw(detail: Detail) -> Image.Image:
    figure, scene = Figure(figsize=(11.2, 4.8), dpi=100), detail.scene
    above = figure.add_axes((0.6, 0.1, 0.39, 0.84))
    _draw_from_above(above, scene)
    above.set(xlabel="left (m)", ylabel="forward (m)")
    above.legend(loc="lower left", fontsize=8, frameon=False)
    shown: Sequence[SceneView]
    if _has_frame(scene) and detail.before is not None:
        camera, shown, places = figure.add_axes((0.28, 0.1, 0.265, 0.8)), [detail.before], [(0.005, 0.1, 0.265, 0.8)]
        _draw_frame(camera, scene)
    elif _has_frame(scene):
        shown = detail.exemplars[:_MOST_WITH_FRAMES]
        camera = figure.add_axes((0.01, 0.36, 0.54, 0.58))
        _draw_frame(camera, scene)
        places = [(0.01 + 0.55 * n / len(shown), 0.01, 0.55 / len(shown) - 0.01, 0.26) for n in range(len(shown))]
    else:
        camera, shown = above, detail.exemplars[:_MOST_WITHOUT]
        places = [(0.01 + 0.138 * (n % 4), 0.52 - 0.45 * (n // 4), 0.13, 0.34) for n in range(len(shown))]
    _title(camera, scene.title, 8 if detail.before else 10, 55)
    for exemplar, place in zip(shown, places, strict=True):
        axes = figure.add_axes(place, xticks=[], yticks=[])
        (_draw_frame if _has_frame(exemplar) else _draw_from_above)(axes, exemplar)
        _title(axes, exemplar.title, 8, 24 if camera is above else 44 if detail.before else 34)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB")


def write_picture(detail: Detail, path: Path) -> None:
    with staged(path) as scratch:
        draw(detail).save(scratch, "PNG")
