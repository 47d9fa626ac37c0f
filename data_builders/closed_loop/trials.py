"""What `drive` does for any model: teach each world if asked, drive it, and report."""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from data_builders.arguments import setting
from data_builders.closed_loop.report import PICTURES_A_SECOND, runs_report
from data_builders.closed_loop.runs import Faults, Rollout, drive_world, summarise
from data_builders.closed_loop.worlds import WorldSpec
from data_builders.control.driver import Driver
from data_builders.control.repeat import RepeatDriver
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.progress import track
from data_builders.report.files import ReportFiles
from data_builders.sources import PathName


def require_baseline(baseline: str | None, has_route: bool) -> None:
    if baseline not in (None, "repeat"):
        raise InputError(f"{setting('baseline')} is {baseline!r}. The one that drives is repeat.")
    if baseline and not has_route:
        raise InputError(f"repeat needs a taught route. Give {setting('knowledge_base')} or {setting('teach')}.")


def drive_worlds(
    worlds: Sequence[WorldSpec],
    new_driver: Callable[[PathName | None, WorldSpec], Driver],
    knowledge_base: PathName | None,
    learn: Callable[[Drive, Path], Any] | None,
    baseline: str | None = None,
    keeps_frames: bool = False,
) -> tuple[list[Rollout], dict[str, Any]]:
    """The runs, and their settings. `learn` stores the expert's pass of each world as a knowledge base."""
    faults, runs = Faults(), []

    for world in track(worlds, "Driving", "world"):
        with TemporaryDirectory() as scratch:
            memory = Path(scratch) / "route" if learn else knowledge_base
            if learn:
                learn(world.teach(), Path(scratch) / "route")
            driver = new_driver(memory, world)
            if baseline:
                driver = RepeatDriver(driver.route, driver.max_speed)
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
