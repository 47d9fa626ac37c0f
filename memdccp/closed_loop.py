"""Driving a lap of the simulator, with the controller in the loop."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from data_builders.report.video import MAX_GIF_FRAMES, write_video
from data_builders.simulator.circuits import RACING, SLOWEST, Circuit, Conditions, racing_action
from data_builders.simulator.driver import TICK_S
from data_builders.simulator.env import DrivingEnv

_ZOOM = 2


def _shown(picture: np.ndarray, caption: str) -> Image.Image:
    image = Image.fromarray(picture.repeat(_ZOOM, axis=0).repeat(_ZOOM, axis=1))
    ImageDraw.Draw(image).text((4, 2), caption, "white", stroke_width=1, stroke_fill="black")
    return image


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
    env = DrivingEnv(circuit.road, *conditions.scene(seed), manner=RACING)
    picture, info = env.reset(options={"world": circuit.seed})
    offsets, pictures, ended = [], [], False
    while not ended and info["time"] < 3 * circuit.road.length / SLOWEST:
        v, w = racing_action(env.world) if control is None else map(control(picture).get, "vw")
        if gif:
            pictures.append((picture, f"{info['time']:.1f} s   v {v:.1f}   w {w:+.2f}"))
        picture, _, ended, _, info = env.step(np.array([v, w]))
        offsets.append(abs(info["offset"]))
    if gif:
        write_video((_shown(*pair) for pair in pictures[:: -(-len(pictures) // MAX_GIF_FRAMES)]), gif, 1 / TICK_S)
    return {
        "circuit": circuit.name,
        "completed": bool(info["finished"]),
        "completion": 1.0 if info["finished"] else max(0.0, info["station"] / circuit.road.length),
        "lap_time": round(info["time"], 1) if info["finished"] else None,
        "mean_distance": float(np.mean(offsets)),
        "max_distance": float(np.max(offsets)),
    }
