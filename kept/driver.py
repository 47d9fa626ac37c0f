"""KEPT at the wheel: it plans in a thread of its own, and a tracker follows the latest plan."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from data_builders.control import driver
from data_builders.control.driver import Command, Situation
from data_builders.control.follower import Branch, RouteFollower
from data_builders.control.tracker import Tracker
from data_builders.drives.clip import HORIZON_S, PAST_TIMES, STEP_S, Clip, history_from_positions
from data_builders.drives.manoeuvres import require_command
from data_builders.drives.road_users import RoadUser, road_users_from
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.progress import notices
from data_builders.sources import PathName
from kept.driving_gate import CANDIDATES, DrivingGate
from kept.planning.conflicts import give_way
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.planning.uncertainty import UNCALIBRATED, spread_of
from kept.retrieval.branches import ways_of
from kept.retrieval.exemplars import Recalled
from kept.retrieval.retriever import open_retriever
from kept.retrieval.route_memory import RouteMemory

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_REPLAN_S = 0.19
_FIRST_WAIT_S = 0.25
_TRIAL_CLIPS, _MISLED = 16, 2.0
_MOST_OVER_TAUGHT, _LEAST_LIMIT = 1.1, 0.3  # the latter of the top speed, to pass where the teacher waited
_SURE_TO_UNSURE, _UNSURE_PACE = (0.4, 0.8), 0.6  # radii, as shares of 3 s at the top speed


class Intent(NamedTuple):
    positions: FloatArray
    """(6, 2) to pass."""
    pace: float = 1.0
    branch: Branch | None = None


class Driver(driver.Driver):
    """Drives the route that `knowledge_base` was taught. With none, it drives on the model's own plan.

    Args:
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        max_speed: in m/s. None is the most that the taught vehicle did.
        wait: the seconds for which a step waits for a plan that is being made, before it goes on with the last one.
            None waits until it is ready, which makes a simulation repeatable.
    """

    def __init__(
        self,
        knowledge_base: PathName | None = None,
        model: "ModelName" = None,
        *,
        max_speed: float | None = None,
        device: str | None = None,
        dtype: Any = "auto",
        wait: float | None = 0.025,
    ) -> None:
        loaded, self._memory = load_model(model, device, dtype), None
        if knowledge_base is not None:
            known = open_retriever(loaded.folder, knowledge_base, None, loaded.device, **loaded.hub_access or {})
            assert known is not None
            self._memory = RouteMemory(known)
        self._planner, self._wait = KeptPlanner(loaded, None, PlanOptions(), remembered=self._memory), wait
        self._gate = DrivingGate.of_model(loaded.folder)
        self._worker = ThreadPoolExecutor(1, "kept-planner")
        super().__init__(None if self._memory is None else self._memory.route(), max_speed)
        self._reads_frames = self._memory is None or not self._is_misled_by_frames(self._memory)
        if self._memory is not None:  # the first plan of a thread is slow
            self._worker.submit(self._plan, self._memory.clip(0), self._follower).result()

    def _is_misled_by_frames(self, memory: RouteMemory) -> bool:
        """Whether it plans the taught drive much worse with its frames, as a small model may on a strange camera."""
        count = len(memory.known)
        clips = [memory.clip(row) for row in range(0, count, -(-count // _TRIAL_CLIPS))]

        def error(clip: Clip) -> float:
            assert clip.future is not None
            plan, _ = self._planner.own_plan(clip)
            return float(np.linalg.norm(plan.trajectory[:3, :2] - clip.future[:3, :2], axis=1).mean())

        is_misled = sum(map(error, clips)) > _MISLED * sum(error(replace(clip, frames=())) for clip in clips)
        if is_misled:
            notices.warning(
                "%s: this model misreads these frames, so it plans from motion and its memory. "
                "It will see neither signals nor traffic. Fine-tune it on this camera.",
                memory.known.base.folder,
            )
        return is_misled

    def reset(self) -> None:
        super().reset()
        self._tracker: Tracker | None = None
        self._pending: tuple[Future[Intent | None], FloatArray] | None = None
        self._asked_at, self._started_at, self._pace = -np.inf, np.inf, 1.0
        self._told: tuple[str | None, tuple[RoadUser, ...] | None] = None, None

    def _wants_a_plan(self, now: Situation) -> bool:
        age = now.time - self._asked_at
        if self._pending is not None or now.is_lost or age < _REPLAN_S:
            return False
        if self._follower is not None and self._follower.is_confirmed:
            return True
        return now.sighting is not None and not now.sighting.is_repeated

    def _caution(self, clip: Clip, positions: FloatArray, recalled: Recalled) -> float:
        """The share of the taught speed to drive at, by the radius at 3 s. One pass is too little to calibrate on."""
        assert self.route is not None
        radius = UNCALIBRATED.factors[-1] * spread_of(clip.history, positions, recalled, 1.0)[-1]
        return float(np.interp(radius / (HORIZON_S * self.route.top_speed), _SURE_TO_UNSURE, [1.0, _UNSURE_PACE]))

    def _plan(self, clip: Clip, follower: RouteFollower | None) -> Intent | None:
        """It runs in the worker, on a copy of the follower."""
        if self._memory is None or follower is None:
            plan, _ = self._planner.own_plan(clip)
            if plan.fallback:  # constant velocity is no way to take a bend, so the last plan is left to run out
                return None
            positions, pace, branch = plan.trajectory[:, :2], 1.0, None
        else:
            branch = self._memory.branch_for(clip) if clip.command else None
            if branch is not None:
                follower.take(branch, clip.time)
            recalled = ways_of(self._memory.ahead_of(follower, clip, CANDIDATES))[0].recalled
            plan, hidden = self._planner.own_plan(
                replace(clip, frames=clip.frames if self._reads_frames else (), command=None)
            )
            hidden = hidden if self._reads_frames else None
            positions = self._gate(self._gate.inputs(clip.history, plan.trajectory, hidden, recalled))
            pace = self._caution(clip, positions, recalled)
        if not np.isfinite(positions).all():
            return None
        return Intent(give_way(positions, [], clip.forecasts) if clip.forecasts else positions, pace, branch)

    def step(
        self,
        frame: Any,
        time: float,
        pose: Any = None,
        *,
        speed: float | None = None,
        yaw_rate: float | None = None,
        command: str | None = None,
        forecasts: Any = None,
    ) -> Command:
        """The command from this moment on. Input that is refused changes nothing, so the next step can follow.

        Args:
            frame: a path, a PIL image or a uint8 RGB array.
            time: in seconds. Steps may come at any rate.
            pose: (x, y, yaw) by odometry, in any fixed frame. Or else give `speed` and `yaw_rate`.
            command: "left", "straight" or "right": the way to take where the route forks.
            forecasts: of other road users, as for the pipeline, in the vehicle's present frame. It brakes for them.
        """
        with self._alone:
            self._told = require_command(command), road_users_from(forecasts)
            return self._step(frame, time, pose, speed, yaw_rate)

    def _ask(self, now: Situation) -> None:
        self._started_at = min(self._started_at, now.time)
        moments = np.maximum(now.time + PAST_TIMES, self._started_at)  # before its first step, the vehicle stood
        history = history_from_positions(to_ego_frame(self._trail.poses_at(moments)[:, :2], now.pose))
        (command, forecasts), frames = self._told, self._trail.frames_at(moments)
        clip = Clip("the vehicle", history, frames, pose=now.pose, command=command, forecasts=forecasts)
        self._pending = self._worker.submit(self._plan, clip, self._follower and self._follower.copy()), now.pose
        self._asked_at = now.time

    def _collect(self, now: Situation) -> None:
        assert self._pending is not None
        future, pose = self._pending
        is_first = now.time == self._started_at  # the vehicle stands, so waiting is safe
        wait([future], None if self._wait is None else max(self._wait, _FIRST_WAIT_S if is_first else 0))
        if future.done():
            self._pending = None
            if (intent := future.result()) is not None:
                self._tracker, self._pace = Tracker(intent.positions, pose, now.time), intent.pace
                if intent.branch is not None and self._follower is not None:
                    self._follower.take(intent.branch, now.time, float(np.linalg.norm(now.pose[:2] - pose[:2])))

    def _steer(self, now: Situation) -> tuple[float, float]:
        if len(self._trail.times) == 1:  # after a pause or a jump, old plans are in another frame
            self._tracker = self._pending = None
            self._asked_at = -np.inf
        if self._wants_a_plan(now):
            self._ask(now)
        if self._pending is not None:
            self._collect(now)
        if self._tracker is None:
            return 0.0, 0.0
        speed, curvature = self._tracker.steer(now.pose, now.time, self._governor.speed, now.interval)
        if (follower := self._follower) is not None:  # the teacher may have slowed for what no camera sees
            taught, _ = follower.route.motion_ahead(follower.position, STEP_S)
            limit = _MOST_OVER_TAUGHT * self._pace * taught
            speed = min(speed, max(limit, _LEAST_LIMIT * follower.route.top_speed))
        return self._governor.command_for(speed), curvature

    def planned_path(self) -> FloatArray | None:
        return None if self._tracker is None else self._tracker.path

    def settings(self) -> dict[str, Any]:
        folder = None if self._memory is None else str(self._memory.known.base.folder)
        planning = {name: value for name, value in self._planner.settings().items() if name != "planner"}
        planning["model_reads_frames"] = self._reads_frames
        return (
            {"driver": "kept"}
            | planning
            | {"knowledge_base": folder, "candidates": CANDIDATES if folder else 0}
            | super().settings()
        )


class ChargedDriver(Driver):
    """For a simulator whose clock stands during a step: a plan arrives as much later as it took to make."""

    _took = 0.0

    def _plan(self, clip: Clip, follower: RouteFollower | None) -> Intent | None:
        started = perf_counter()
        intent = super()._plan(clip, follower)
        self._took = perf_counter() - started
        return intent

    def _collect(self, now: Situation) -> None:
        assert self._pending is not None
        wait([self._pending[0]])
        if now.time >= self._asked_at + self._took:
            super()._collect(now)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"last_plan_seconds": round(self._took, 3)}
