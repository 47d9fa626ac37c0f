"""Driving in a simulator."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, TypedDict, Unpack

from data_builders.arguments import require_one_of, require_suffix
from data_builders.closed_loop import runs as closed_loop
from data_builders.closed_loop.trials import drive_worlds, results_of
from data_builders.closed_loop.worlds import WorldNames, WorldSpec, circuit_world, open_worlds, world_names
from data_builders.control.driver import require_baseline
from data_builders.drives.record import Drive
from data_builders.drives.windows import cut_windows
from data_builders.files.outputs import require_apart
from data_builders.hub.pretrained import ModelName
from data_builders.report.files import ReportFiles
from data_builders.simulator.circuits import Circuit, Conditions
from data_builders.sources import PathName, optional_path
from memdccp.api.knowledge import build_knowledge_base
from memdccp.closed_loop import lap_figures, write_gif
from memdccp.driver import Driver
from memdccp.loading import load_model


class RetrievalKeywords(TypedDict, total=False):
    """These are the retrieval settings that `predict` describes."""

    key: str | None
    k: int | None
    alpha: float | None
    reach: float | None
    residual: bool | None
    by_situation: bool | None
    same_circuit: bool | None


def drive(
    worlds: WorldNames,
    *,
    model: ModelName = None,
    knowledge_base: PathName | None = None,
    teach: bool = False,
    goal: str | None = None,
    baseline: str | None = None,
    expert: bool = False,
    max_speed: float | None = None,
    changes: bool = True,
    detector: str | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    gif: PathName | None = None,
    device: str | None = None,
    reverse: bool = False,
    scale: float = 1.0,
    look: str = "standard",
    shift: float = 0.0,
    tilt: float = 0.0,
    noise: float = 0.0,
    seed: int = 0,
    **retrieval: Unpack[RetrievalKeywords],
) -> dict[str, Any]:
    """Drive each world in closed loop. Here `sim:<seed>` is a circuit.

    The arguments that are not listed here do what they do in `kept.drive`.

    A single world's figures are also given as a lap's. Retrieval settings are as in `predict`.

    Args:
        expert: let the simulator's expert drive.
        gif: FILE.gif, of what the camera saw.
        reverse: drive a circuit the other way round. It and the next six apply to circuits alone.
        scale: multiplies its size.
        look: "standard", "no-line", "white", "desert", "night" or "random".
        shift: metres by which the camera sits to the left.
        tilt: radians by which it points further down.
        noise: the share of pixels that turn black or white.
        seed: of a random look, and of the teacher's wobble.
    """
    require_one_of(knowledge_base=knowledge_base is not None, teach=teach)
    require_one_of(expert=expert, baseline=baseline)
    require_one_of(expert=expert, goal=goal)
    require_one_of(expert=expert, detector=detector)
    require_baseline(baseline, teach or knowledge_base is not None)
    names = world_names(worlds)
    files = ReportFiles.named(report, video)
    gif, conditions = optional_path(gif), Conditions(look, shift, tilt, noise)
    files.check(*names)
    require_suffix(gif, "gif", ".gif")
    require_apart(gif, *names)

    def circuit(name: str) -> WorldSpec:
        return circuit_world(Circuit.load(name, scale, reverse), conditions, seed)

    opened = open_worlds([re.sub(r"^sim:(?=\d)", "sim:circuit", name) for name in names], circuit)
    shows = bool(report or video or gif)
    if expert:
        runs = [closed_loop.drive_world(world, closed_loop.expert, closed_loop.Faults(), shows) for world in opened]
        settings: dict[str, Any] = {"controller": "expert"}
    else:
        loaded = load_model(model, device)
        searching: dict[str, Any] = {"key": None, **retrieval}
        if baseline:
            searching["key"] = "place"

        def learn(taught: list[Drive], folder: Path) -> None:
            windows = [window for each in taught for window in cut_windows(each, (0, 1), 1, Counter())]
            build_knowledge_base(windows, folder, loaded)

        def new_driver(memory: PathName | None, world: WorldSpec) -> Driver:
            vehicle: dict[str, Any] = {"max_speed": max_speed, "changes": changes, "detector": detector, "wait": None}
            return Driver(memory, loaded, baseline=baseline, circuit=world.name, **vehicle, **searching)

        runs, settings = drive_worlds(opened, new_driver, knowledge_base, learn if teach else None, goal, shows)
    if gif:
        write_gif(runs, gif)
    lap = {"reverse": reverse, "scale": scale, "seed": seed} | vars(conditions)
    return (lap_figures(runs[0]) if len(runs) == 1 else {}) | results_of(runs, lap | settings, files)
