"""What `drive` does for any model: teach each world if asked, drive it, and report."""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from data_builders.closed_loop.report import PICTURES_A_SECOND, runs_report
from data_builders.closed_loop.runs import Faults, Rollout, drive_world, summarise
from data_builders.closed_loop.worlds import WorldSpec
from data_builders.control.driver import Driver
from data_builders.drives.record import Drive
from data_builders.progress import track
from data_builders.report.files import ReportFiles
from data_builders.sources import PathName


def drive_worlds(
    worlds: Sequence[WorldSpec],
    new_driver: Callable[[PathName | None, WorldSpec], Driver],
    knowledge_base: PathName | None,
    learn: Callable[[list[Drive], Path], Any] | None,
    goal: str | None = None,
    keeps_frames: bool = False,
) -> tuple[list[Rollout], dict[str, Any]]:
    """The runs, and their settings. `learn` stores the expert's drives through each world as a knowledge base."""
    faults, runs = Faults(), []

    for world in track(worlds, "Driving", "world"):
        with TemporaryDirectory() as scratch:
            memory = Path(scratch) / "route" if learn else knowledge_base
            if learn:
                learn(world.taught_drives(), Path(scratch) / "route")
            driver = new_driver(memory, world)
            if goal is not None:
                driver.go_to(goal)
            runs.append(drive_world(world, driver, faults, keeps_frames))
    settings = driver.settings() | {
        "teach": bool(learn),
        "scale_error": faults.scale_error,
        "gyro_bias": faults.gyro_bias,
    }
    if learn:
        settings |= {"knowledge_base": None}
    return runs, settings


def results_of(runs: Sequence[Rollout], settings: dict[str, Any], files: ReportFiles) -> dict[str, Any]:
    """Writes the files too."""
    return (
        summarise(runs) | {"settings": settings} | files.write(lambda: runs_report(runs, settings), PICTURES_A_SECOND)
    )
