"""KEPT on the NAVSIM benchmark, which gives four frames and a route command, and wants eight poses over 4 s."""

import pickle
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import yaml

from data_builders.arguments import setting
from data_builders.drives.clip import STEP_S, Clip
from data_builders.drives.formats import find_recordings
from data_builders.drives.readers.navsim import command_from, read_navsim
from data_builders.drives.record import FRONT
from data_builders.errors import InputError
from data_builders.files.frames import as_frame
from data_builders.files.outputs import require_apart, staged
from data_builders.files.text import read_text
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.progress import track
from data_builders.sources import PathName, optional_path
from kept.planning.loading import load_planner
from kept.planning.plans import Plan, PlanOptions
from kept.trajectories.kinematics import whole_history
from kept.trajectories.paths import continued, directions_along

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_FRAMES, _POSES = 4, 8
_THEIR_CLASS = b"cnavsim.common.dataclasses\nTrajectory\n"

_Agent: Any = torch.nn.Module
if find_spec("navsim"):
    from navsim.agents.abstract_agent import AbstractAgent

    _Agent = AbstractAgent


def poses_of(plan: Plan) -> FloatArray:
    """(8, 3): x, y and heading. The last second goes on at the plan's last speed and rate of turn."""
    positions = continued(plan.trajectory[:, :2], _POSES + 1)
    directions = directions_along(positions)
    forward, left = (directions[:-1] + directions[1:]).T  # a pose heads between the steps to it and from it
    return np.column_stack([positions[:-1], np.arctan2(left, forward)]).astype(np.float32)


class KeptAgent(_Agent):
    """NAVSIM's `AbstractAgent`. It needs the `navsim` package, and reads the front camera alone."""

    def __init__(
        self, model: "ModelName" = None, knowledge_base: PathName | None = None, device: str | None = None, **base: Any
    ) -> None:
        """`base` is for `AbstractAgent`, which from NAVSIM 2 on takes a `trajectory_sampling`."""
        super().__init__(**base)
        self._named = model, knowledge_base, device

    def name(self) -> str:
        return type(self).__name__

    def initialize(self) -> None:
        model, knowledge_base, device = self._named
        self._planner = load_planner(model, knowledge_base, PlanOptions(), device=device)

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
        clip = Clip("the scene", history, frames, command=command_from(agent_input.ego_statuses[-1].driving_command))
        return Trajectory(poses_of(self._planner.plan([clip])[0]))


def _read_tokens(path: Path) -> set[str]:
    try:
        tokens = yaml.load(read_text(path), yaml.BaseLoader)["tokens"]  # as text: a token may look like a number
        if isinstance(tokens, list) and tokens:
            return set(tokens)
    except (yaml.YAMLError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path}: lists no `tokens`. Give one of NAVSIM's scene filters, such as navtest.yaml.")


def _scenes(log: Path, image_root: Path | None, wanted: set[str] | None) -> Iterator[Clip]:
    drive, commands = read_navsim(log, image_root)
    assert drive.ids is not None
    for row in range(_FRAMES - 1, len(drive.time)):
        rows, token = slice(row + 1 - _FRAMES, row + 1), drive.ids[row]
        is_whole = np.ptp(drive.time[rows]) == (_FRAMES - 1) * STEP_S
        if is_whole if wanted is None else token in wanted:
            history = whole_history(to_ego_frame(drive.poses[rows, :2], drive.poses[row]))
            frames = tuple(frame for frame in drive.cameras[FRONT].frames[rows] if frame)
            yield Clip(token, history, frames, drive=drive.name, time=float(drive.time[row]), command=commands[row])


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
    """
    if Path(out).exists():
        raise InputError(f"{out}: exists. Remove it, or choose another {setting('out')}.")
    require_apart(Path(out), logs, tokens)
    wanted = None if tokens is None else _read_tokens(Path(tokens))
    files = [path for name, path in find_recordings(Path(logs)) if name == "navsim"] if Path(logs).exists() else []
    scenes = [scene for file in files for scene in _scenes(file, optional_path(image_root), wanted)]
    if missing := sorted((wanted or set()) - {scene.id for scene in scenes}):
        raise InputError(f"{logs}: lacks {len(missing)} scenes of {tokens}, such as {missing[0]}. Give that split.")
    if not scenes:
        raise InputError(f"{logs}: holds no NAVSIM log with four frames. Give a folder such as navsim_logs/test.")
    planner = load_planner(model, knowledge_base, PlanOptions(), device=device)
    plans = {scene.id: planner.plan([scene])[0] for scene in track(scenes, "Planning", "scene")}
    submission: dict[str, Any] = {
        "predictions": [{token: _Trajectory(poses_of(plan)) for token, plan in plans.items()}]
    }
    submission |= zip(("team_name", "authors", "email", "institution", "country / region"), team, strict=True)
    ours = f"c{__name__}\n{_Trajectory.__name__}\n".encode()
    with staged(Path(out)) as scratch:
        scratch.write_bytes(pickle.dumps(submission, protocol=2).replace(ours, _THEIR_CLASS, 1))
    return {"scenes": len(plans), "fallbacks": sum(bool(plan.fallback) for plan in plans.values()), "out": str(out)}
