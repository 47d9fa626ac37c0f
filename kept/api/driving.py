"""Driving in a simulator."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_builders.arguments import require_one_of
from data_builders.closed_loop.trials import drive_worlds, results_of
from data_builders.closed_loop.worlds import WorldNames, WorldSpec, open_worlds, world_names
from data_builders.control.driver import require_baseline
from data_builders.drives.cutting import cut_clips
from data_builders.drives.record import Drive
from data_builders.report.files import ReportFiles
from data_builders.sources import PathName
from kept.api.knowledge import build_knowledge_base
from kept.driver import Driver, DriverWithLatency
from kept.planning.loading import ServerOptions, open_model

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def drive(
    worlds: WorldNames,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    server: str | None = None,
    server_model: str | None = None,
    server_timeout: float | None = None,
    teach: bool = False,
    goal: str | None = None,
    baseline: str | None = None,
    max_speed: float | None = None,
    changes: bool = True,
    detector: str | None = None,
    charge_planning: bool = False,
    report: PathName | None = None,
    video: PathName | None = None,
    device: str | None = None,
) -> dict[str, Any]:
    """Drive each world in closed loop, with odometry that has a scale error of 3% and a gyro bias of 0.01 rad/s.

    Returns the totals, and each run's figures under `worlds`.

    Args:
        worlds: such as "sim:course3", "sim:route0-9/2", "sim:rooms3", "metadrive:4", or a centre line's file.
        knowledge_base: the taught route. With none, and without `teach`, the model drives on its own plan.
        server, server_model, server_timeout: as in `predict`.
        teach: record the expert's pass of each world, and then repeat it.
        goal: the taught drive to whose end the vehicle is sent.
        baseline: "repeat", the teach-and-repeat rule, in place of the model.
        max_speed: in m/s. None is the most that the teacher did.
        changes: stop for what is in the path and was not there when the route was taught.
        detector: an object detector's folder or Hub id. The vehicle also stops for what that finds in its path.
        charge_planning: the vehicle drives on while a plan is made. Without it, the simulator waits for each.
        report: FILE.html, one page that works offline.
        video: FILE.mp4 or FILE.gif.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    require_one_of(knowledge_base=knowledge_base is not None, teach=teach)
    require_baseline(baseline, teach or knowledge_base is not None)
    names = world_names(worlds)
    files = ReportFiles.named(report, video)
    files.check(*names)
    require_one_of(server=server, baseline=baseline)
    opened = open_worlds(names)
    loaded = open_model(model, ServerOptions(server, server_model, server_timeout), device)

    def learn(taught: list[Drive], folder: Path) -> None:
        clips = [clip for each in taught for clip in cut_clips(each)]
        build_knowledge_base(clips, folder, None if server else loaded, device=device)

    def new_driver(memory: PathName | None, _: WorldSpec) -> Driver:
        kind = DriverWithLatency if charge_planning else Driver
        return kind(
            memory, loaded, max_speed=max_speed, baseline=baseline, changes=changes, detector=detector, wait=None
        )

    shows = bool(report or video)
    runs, settings = drive_worlds(opened, new_driver, knowledge_base, learn if teach else None, goal, shows)
    return results_of(runs, settings, files)
