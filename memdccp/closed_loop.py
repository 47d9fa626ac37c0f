"""Closed-loop runs as laps: their figures, and a film of what the camera saw."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from data_builders.closed_loop.runs import Faults, Rollout, RolloutStep, drive_world, expert
from data_builders.closed_loop.worlds import circuit_world
from data_builders.control.driver import Command
from data_builders.files.frames import decode
from data_builders.report.video import MAX_GIF_FRAMES, write_video
from data_builders.simulator.circuits import Circuit, Conditions
from data_builders.simulator.driver import TICK_S

_ZOOM = 2


def _shown(step: RolloutStep) -> Image.Image:
    assert step.frame is not None
    image = decode(step.frame)
    image = image.resize((_ZOOM * image.width, _ZOOM * image.height), Image.Resampling.NEAREST)
    caption = f"{step.info['time']:.1f} s   v {step.command.v:.1f}   w {step.command.w:+.2f}"
    ImageDraw.Draw(image).text((4, 2), caption, "white", stroke_width=1, stroke_fill="black")
    return image


def write_gif(runs: Sequence[Rollout], path: Path) -> None:
    steps = [step for run in runs for step in run.steps]
    write_video(map(_shown, steps[:: -(-len(steps) // MAX_GIF_FRAMES)]), path, 1 / TICK_S)


def lap_figures(run: Rollout) -> dict[str, Any]:
    summary = run.summary()
    return {
        "circuit": run.world,
        "completed": summary["finished"],
        "completion": summary["progress"],
        "lap_time": summary["seconds"] if summary["finished"] else None,
        "mean_distance": summary["mean_offset"],
        "max_distance": summary["max_offset"],
    }


def drive_lap(
    control: Callable[[np.ndarray], dict[str, Any]] | None,
    circuit: Circuit,
    conditions: Conditions,
    seed: int = 0,
    gif: Path | None = None,
) -> dict[str, Any]:
    """One lap from the start line, by a fresh `stream()` or, with None, by the expert.

    It ends early if the car leaves the road, or after three times as long as the slowest speed would take.
    """

    def by_stream(frame: np.ndarray, *_: Any) -> Command:
        assert control is not None
        result = control(frame)
        return Command(result["v"], result["w"], "driving")

    world = circuit_world(circuit, conditions, seed)
    run = drive_world(world, expert if control is None else by_stream, Faults(), keeps_frames=bool(gif))
    if gif:
        write_gif([run], gif)
    return lap_figures(run)
