"""KEPT at the wheel: it plans in a thread of its own, and a tracker follows the latest plan."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import asdict, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from data_builders.control import driver
from data_builders.control.driver import Command, Setpoint, Situation
from data_builders.control.follower import Branch, RouteFollower
from data_builders.control.repeat import taught_motion
from data_builders.control.tracker import Tracker
from data_builders.drives.clip import PAST_TIMES, STEP_S, Clip, history_from_positions
from data_builders.drives.manoeuvres import STOP, require_command
from data_builders.drives.road_users import RoadUser, road_users_from
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.progress import notices
from data_builders.runtime.turns import turn_at
from data_builders.sources import PathName
from kept.engines.served import ServerError
from kept.planning.loading import ServerOptions, open_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import Plan, PlanOptions
from kept.planning.trust import Trust
from kept.retrieval.retriever import Retriever, open_retriever
from kept.retrieval.route_following import FollowerLocalizer, commanded_branch
from kept.retrieval.route_rows import RouteRows
from kept.retrieval.stored_rows import StoredRows

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_REPLAN_S = 0.19
_FIRST_WAIT_S = 0.25
_USUAL_STEP_S = 0.01  # a step that has taken longer to localize waits that much less for its plan
_LEAST_TRUST = 0.5  # with less, half of any braking is lost, and the user is told
_MOST_OVER_TAUGHT = 1.1  # of the teacher's speed at this place
_LEAST_LIMIT = 0.3  # of the top speed, to pass where the teacher waited


class Planned(NamedTuple):
    plan: Plan
    branch: Branch | None = None
    """The way that a command chose at a fork."""


class Driver(driver.Driver):
    """This driver follows the route that `knowledge_base` was taught. With none, it drives on the model's own plan.

    Args:
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        max_speed: in m/s. None is the most that the taught vehicle did.
        footprint: the vehicle's length and width in metres. None is a road car's, for `forecasts`.
        baseline: "repeat" drives by the teach-and-repeat rule, with no model.
        changes: stop for what is in the path and was not there when the route was taught.
        detector: an object detector's folder or Hub id. The vehicle also stops for what that finds in its path.
        server, server_model, server_timeout: as in `kept.predict`. While a server fails, the vehicle is "lost".
        wait: the seconds for which a step waits for a plan that is being made, before it goes on with the last one.
            None waits until it is ready, and for each look at a frame too, which makes a simulation repeatable.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        dtype: the precision of the weights. "auto" chooses the one that suits the device.
    """

    def __init__(
        self,
        knowledge_base: PathName | None = None,
        model: "ModelName" = None,
        *,
        max_speed: float | None = None,
        footprint: tuple[float, float] | None = None,
        baseline: str | None = None,
        changes: bool = True,
        detector: str | None = None,
        server: str | None = None,
        server_model: str | None = None,
        server_timeout: float | None = None,
        device: str | None = None,
        dtype: Any = "auto",
        wait: float | None = 0.025,
    ) -> None:
        loaded = open_model(model, ServerOptions(server, server_model, server_timeout), device, dtype)
        self._retriever = rows = None
        rotate = 0
        if knowledge_base is not None:
            known = open_retriever(loaded.folder, knowledge_base, None, loaded.device, **loaded.hub_access or {})
            assert known is not None
            assert isinstance(known.rows, StoredRows)
            rows = RouteRows(known.rows)
            rotate = known.base.conventions.rotate
            self._retriever = Retriever(rows)
        self._planner = KeptPlanner(loaded, self._retriever, PlanOptions(changes=False), drives=True)
        self._wait = wait
        self._worker = ThreadPoolExecutor(1, "kept-planner")
        self._trust: Trust | None = None
        if rows is not None and not baseline:  # the first plan calibrates the model, which must not hold up a step
            self._trust = self._worker.submit(self._plan, rows.clip(0), None).result().plan.trust
        is_misled = self._trust is not None and self._trust.along < _LEAST_TRUST
        # A model that reads the camera sees for itself whether to stop where the teacher did.
        repeats_stops = is_misled or bool(baseline) or not loaded.config.plans_with_head
        route, patience = None if rows is None else rows.route(), None if wait is None else 0.0
        seeing: dict[str, Any] = {"changes": changes, "detector": detector, "device": loaded.device, "wait": patience}
        super().__init__(route, max_speed, footprint, baseline, repeats_stops, rotate=rotate, **seeing)
        if is_misled:
            notices.warning(
                "%s: this model adds little to its memory on these frames, so it keeps near the taught speed and path. "
                "It will not stop for signals. Fine-tune it on this camera.",
                self._planner.settings()["knowledge_base"],
            )

    def reset(self) -> None:
        super().reset()
        self._started_at = np.inf
        self._failure: str | None = None
        self._told: tuple[str | None, tuple[RoadUser, ...] | None] = None, None

    def _forget_plan(self) -> None:
        self._tracker: Tracker | None = None
        self._pending: tuple[Future[Planned], FloatArray] | None = None
        self._asked_at = -np.inf
        self._waits_for: str | None = None

    def _wants_a_plan(self, now: Situation) -> bool:
        age = now.time - self._asked_at
        if self._pending is not None or now.is_lost or age < _REPLAN_S:
            return False
        if self._follower is not None and self._follower.is_confirmed:
            return True
        return now.sighting is not None and not now.sighting.is_repeated

    def _plan(self, clip: Clip, follower: RouteFollower | None) -> Planned:
        """Plan in the worker, on a copy of the follower."""
        with turn_at(self._planner.model):
            if self._retriever is None or follower is None:
                return Planned(self._planner.plan([clip])[0])
            # On a route, a command chooses the taught drive to follow. Away from a fork it asks for nothing.
            branch = commanded_branch(self._retriever, clip)
            if branch is not None:
                follower.take(branch, clip.time)
            (plan,) = self._planner.plan([replace(clip, command=None)], FollowerLocalizer(follower))
            return Planned(plan, branch)

    def step(
        self,
        frame: Any,
        time: float,
        pose: Any = None,
        *,
        speed: float | None = None,
        yaw_rate: float | None = None,
        clearance: float | tuple[float, float] | None = None,
        command: str | None = None,
        forecasts: Any = None,
    ) -> Command:
        """Return the command from this moment on. Input that is refused changes nothing, so the next step can follow.

        Args:
            frame: a path, a PIL image or a uint8 RGB array.
            time: in seconds. Steps may come at any rate.
            pose: (x, y, yaw) by odometry, in any fixed frame. Or else give `speed` and `yaw_rate`.
            clearance: the free metres in the direction of travel, from any range sensor. A pair gives them ahead
                and behind.
            command: "left", "straight" or "right": the way to take where the route forks, if there is no goal.
                "stop" brakes, and the vehicle is then "blocked" for as long as the command is given.
            forecasts: of other road users, as for the pipeline, in the vehicle's present frame. It brakes for them.
        """
        with self._alone:
            self._step_began = perf_counter()
            stops = require_command(command) == STOP
            command = None if stops else command
            self._told = command, road_users_from(forecasts)
            if command is not None and self.goal is not None:
                raise InputError(
                    f"command is {command!r}, but the goal {self.goal.name} chooses the way. Leave it out."
                )
            if self._baseline and (command is not None or forecasts is not None):
                raise InputError("The rule takes neither a command nor forecasts. Leave them out, or use the model.")
            return self._step(frame, time, pose, speed, yaw_rate, clearance, stops)

    def _ask(self, now: Situation) -> None:
        self._started_at = min(self._started_at, now.time)
        moments = np.maximum(now.time + PAST_TIMES, self._started_at)  # before its first step, the vehicle stood
        history = history_from_positions(to_ego_frame(self._trail.poses_at(moments)[:, :2], now.pose))
        (command, forecasts), frames = self._told, self._trail.frames_at(moments)
        told: dict[str, Any] = {"command": command, "forecasts": forecasts, "footprint": self.footprint}
        ahead = self._lookout.ahead
        clip = Clip("the vehicle", history, frames, pose=now.pose, obstacles=() if ahead is None else (ahead,), **told)
        self._pending = self._worker.submit(self._plan, clip, self._follower and self._follower.copy()), now.pose
        self._asked_at = now.time

    def _collect(self, now: Situation) -> None:
        assert self._pending is not None
        future, pose = self._pending
        is_first = now.time == self._started_at  # the vehicle stands, so waiting is safe
        overrun = max(0.0, perf_counter() - self._step_began - _USUAL_STEP_S)
        wait([future], None if self._wait is None else max(self._wait - overrun, _FIRST_WAIT_S if is_first else 0))
        if not future.done():
            return
        self._pending = None
        try:
            plan, branch = future.result()
        except ServerError as error:
            self._failure = str(error)
            return
        self._failure = None
        if not plan.is_constant_velocity:  # that is no way to take a bend, so the last plan is left to run out
            self._tracker = Tracker(plan.trajectory[:, :2], pose, now.time)
        self._waits_for = next((f"the road user {each.id}" for each in (*plan.avoided, *(plan.conflicts or ()))), None)
        if branch is not None and self._follower is not None:
            self._follower.take(branch, now.time, float(np.linalg.norm(now.pose[:2] - pose[:2])))

    def _steer(self, now: Situation) -> Setpoint:
        if self._wants_a_plan(now):
            self._ask(now)
        if self._pending is not None:
            self._collect(now)
        if self._tracker is None:
            return Setpoint(0.0, 0.0, failure=self._failure)
        speed, curvature = self._tracker.steer(now.pose, now.time, self._governor.speed, now.interval)
        if (follower := self._follower) is not None:  # the teacher may have slowed for what no camera sees
            taught, _ = taught_motion(follower, STEP_S)
            limit = _MOST_OVER_TAUGHT * taught
            speed = min(speed, max(limit, _LEAST_LIMIT * follower.route.top_speed))
            if self._repeats_stops and self._waits_for is None and self._tracker.is_current(now.time):
                speed = max(speed, follower.route.crawl)  # the draft alone would stay where the teacher stood
        return Setpoint(self._governor.command_for(speed), curvature, self._waits_for, self._failure)

    def planned_path(self) -> FloatArray | None:
        return None if self._tracker is None else self._tracker.path

    def settings(self) -> dict[str, Any]:
        if self._baseline:
            return {"driver": self._baseline} | super().settings()
        planning = {name: value for name, value in self._planner.settings().items() if name != "planner"}
        trust = None if self._trust is None else asdict(self._trust)
        return {"driver": "kept"} | planning | {"model_reads_frames": True, "trust": trust} | super().settings()


class DriverWithLatency(Driver):
    """For a simulator whose clock stands during a step: a plan arrives as much later as it took to make."""

    _took = 0.0

    def _plan(self, clip: Clip, follower: RouteFollower | None) -> Planned:
        started = perf_counter()
        planned = super()._plan(clip, follower)
        self._took = perf_counter() - started
        return planned

    def _collect(self, now: Situation) -> None:
        assert self._pending is not None
        wait([self._pending[0]])
        if now.time >= self._asked_at + self._took:
            super()._collect(now)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"last_plan_seconds": round(self._took, 3)}
