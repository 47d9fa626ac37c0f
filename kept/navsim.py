"""KEPT on the NAVSIM benchmark, which gives four frames and a route command, and wants eight poses over 4 s."""

import pickle
from collections.abc import Iterator, Sequence
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from data_builders.arguments import setting
from data_builders.drives.clip import STEP_S, Clip
from data_builders.drives.formats import find_recordings
from data_builders.drives.readers.navsim import SCENE_FRAMES, command_from, read_navsim, read_tokens
from data_builders.drives.record import FRONT
from data_builders.errors import InputError
from data_builders.files.frames import as_frame
from data_builders.files.outputs import require_apart, staged
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.progress import track
from data_builders.sources import PathName, optional_path
from kept.planning.loading import load_planner
from kept.planning.plans import Plan, PlanOptions
from kept.trajectories.kinematics import whole_history
from kept.trajectories.paths import headings_along

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_POSES = 8
_INPUTS = PlanOptions(ego_status=True)
_THEIR_CLASS = b"cnavsim.common.dataclasses\nTrajectory\n"

_Agent: Any
try:
    from navsim.agents.abstract_agent import AbstractAgent

    _Agent = AbstractAgent
except ImportError:  # also in NAVSIM's workspace, where a folder of that name is not the package
    _Agent = torch.nn.Module


def poses_of(plan: Plan) -> FloatArray:
    """(8, 3): x, y and heading. The last second goes on at the plan's last speed and rate of turn."""
    positions = plan.reaching(_POSES).trajectory[:, :2]
    return np.column_stack([positions, headings_along(positions)]).astype(np.float32)


def _status(speed: float, acceleration: Any) -> FloatArray:
    """An agent is not told its yaw in the world."""
    return np.array([speed, *acceleration, 0.0], float)


class KeptAgent(_Agent):
    """This is NAVSIM's `AbstractAgent`, for an environment that has both packages. It reads the front camera alone.

    NAVSIM's own pins rule that out. There, use `navsim_agent.py`, which asks `kept serve`.

    Args:
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        knowledge_base: a folder or a Hub dataset id, in place of the model's own knowledge base.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """

    def __init__(
        self, model: "ModelName" = None, knowledge_base: PathName | None = None, device: str | None = None, **base: Any
    ) -> None:
        """`base` is for `AbstractAgent`, which from NAVSIM 2 on takes a `trajectory_sampling`."""
        if "trajectory_sampling" in signature(_Agent.__init__).parameters and "trajectory_sampling" not in base:
            from nuplan.planning.simulation.trajectory.trajectory_sampling import TrajectorySampling

            base["trajectory_sampling"] = TrajectorySampling(time_horizon=_POSES * STEP_S, interval_length=STEP_S)
        super().__init__(**base)
        self._named = model, knowledge_base, device

    def name(self) -> str:
        return type(self).__name__

    def initialize(self) -> None:
        model, knowledge_base, device = self._named
        self._planner = load_planner(model, knowledge_base, _INPUTS, device=device)

    def get_sensor_config(self) -> Any:
        from navsim.common.dataclasses import SensorConfig

        config = SensorConfig.build_no_sensors()
        config.cam_f0 = True
        return config

    def compute_trajectory(self, agent_input: Any) -> Any:
        from navsim.common.dataclasses import Trajectory

        poses = np.array([status.ego_pose for status in agent_input.ego_statuses], float)
        history = whole_history(to_ego_frame(poses[:, :2], poses[-1]))
        frames = tuple(as_frame(cameras.cam_f0.image) for cameras in agent_input.cameras)
        now = agent_input.ego_statuses[-1]
        status = _status(np.hypot(*now.ego_velocity), now.ego_acceleration)
        clip = Clip("the scene", history, frames, status=status, command=command_from(now.driving_command))
        return Trajectory(poses_of(self._planner.plan([clip])[0]))


def _scenes(log: Path, image_root: Path | None, wanted: set[str] | None) -> Iterator[Clip]:
    drive = read_navsim(log, image_root)
    assert drive.ids is not None
    assert drive.commands is not None
    assert drive.acceleration is not None
    for row in range(SCENE_FRAMES - 1, len(drive.time)):
        rows, token = slice(row + 1 - SCENE_FRAMES, row + 1), drive.ids[row]
        is_whole = np.ptp(drive.time[rows]) == (SCENE_FRAMES - 1) * STEP_S
        if is_whole if wanted is None else token in wanted:
            yield Clip(
                token,
                whole_history(to_ego_frame(drive.poses[rows, :2], drive.poses[row])),
                tuple(frame for frame in drive.cameras[FRONT].frames[rows] if frame),
                drive=drive.name,
                time=float(drive.time[row]),
                status=_status(drive.speed[row], drive.acceleration[row]),
                command=drive.commands[row],
            )


class _Float32:
    """Pickles as a call that every NumPy has. An array from NumPy 2 would not load beside NAVSIM's NumPy 1."""

    def __init__(self, values: FloatArray) -> None:
        self.values = values

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (self.values.tolist(), "float32")


class _Trajectory(_Float32):
    """Pickles as a call of itself, which is then renamed to NAVSIM's class."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Trajectory, (_Float32(self.values),)


def write_submission(
    logs: PathName,
    out: PathName,
    *,
    team: Sequence[str] = ("", "", "", "", ""),
    tokens: PathName | None = None,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    image_root: PathName | None = None,
    device: str | None = None,
) -> dict[str, Any]:
    """Plan NAVSIM's scenes and write NAVSIM 1's `submission.pkl`. The `navsim` package is not needed.

    Args:
        logs: a log, or a folder of them.
        team: its name, authors, email, institution and country.
        tokens: a scene filter, such as navtest.yaml. None takes every frame with three before it.
        image_root: where the images are, if not in `sensor_blobs` beside `navsim_logs`.
        out: the file to write.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        knowledge_base: a folder or a Hub dataset id, in place of the model's own knowledge base.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    if Path(out).exists():
        raise InputError(f"{out}: exists. Remove it, or choose another {setting('out')}.")
    require_apart(Path(out), logs, tokens)
    wanted = None if tokens is None else read_tokens(Path(tokens))
    files = [path for name, path in find_recordings(Path(logs)) if name == "navsim"] if Path(logs).exists() else []
    scenes = [scene for file in files for scene in _scenes(file, optional_path(image_root), wanted)]
    if missing := sorted((wanted or set()) - {scene.id for scene in scenes}):
        raise InputError(f"{logs}: lacks {len(missing)} scenes of {tokens}, such as {missing[0]}. Give that split.")
    if not scenes:
        raise InputError(f"{logs}: holds no NAVSIM log with four frames. Give a folder such as navsim_logs/test.")
    planner = load_planner(model, knowledge_base, _INPUTS, device=device)
    plans = {scene.id: planner.plan([scene])[0] for scene in track(scenes, "Planning", "scene")}
    submission: dict[str, Any] = {
        "predictions": [{token: _Trajectory(poses_of(plan)) for token, plan in plans.items()}]
    }
    submission |= zip(("team_name", "authors", "email", "institution", "country / region"), team, strict=True)
    ours = f"c{__name__}\n{_Trajectory.__name__}\n".encode()
    with staged(Path(out)) as scratch:
        scratch.write_bytes(pickle.dumps(submission, protocol=2).replace(ours, _THEIR_CLASS, 1))
    return {"scenes": len(plans), "fallbacks": sum(bool(plan.fallback) for plan in plans.values()), "out": str(out)}
