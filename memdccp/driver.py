"""memDCCP at the wheel."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from data_builders.control import driver
from data_builders.control.driver import Setpoint, Situation
from data_builders.control.envelope import Envelope
from data_builders.control.legs import with_gears
from data_builders.control.repeat import steer_back, taught_motion
from data_builders.control.route import Route
from data_builders.control.watch import WATCH
from data_builders.drives.windows import FRAMES, SPACING, Window
from data_builders.files.frames import decode
from data_builders.knowledge.own_answer import Moments
from data_builders.places.place_map import PlaceMap, describe_frames
from data_builders.places.shift import changed_share, thumbnail
from data_builders.runtime.turns import turn_at
from data_builders.sources import PathName
from memdccp.controller import Located
from memdccp.loading import controller_of, load_network
from memdccp.place_memory import PlaceMemory, keyframes_of
from memdccp.retrieval import WindowMemory
from memdccp.window_reader import FRAME_S, WindowReader

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_STANDING = 1e-3  # m/s


def _lead_in(first: Window, second: Window) -> list[Window]:
    """Windows for the earlier frames of a drive's first one, so that a route starts at its first frame.

    Their commands were not stored. They are taken to be the first one's, or none while the picture stood still.
    """
    assert first.time is not None
    assert second.time is not None
    frame_s = (second.time - first.time) / (second.frame - first.frame) if second.drive == first.drive else FRAME_S
    backs = range((FRAMES - 1) * SPACING, 0, -SPACING)
    pictures, windows = [thumbnail(decode(frame)) for frame in first.frames], []
    for number, back in enumerate(backs):
        has_moved = changed_share(pictures[0], pictures[max(number, 1)]) > WATCH.least_change
        moment: dict[str, Any] = {"frame": first.frame - back, "time": first.time - back * frame_s}
        target = first.target if has_moved else (0.0, 0.0)
        windows.append(replace(first, frames=first.frames[number : number + 1], target=target, **moment))
    return windows


def route_memory(known: WindowMemory, top_speed: float) -> PlaceMemory:
    """A knowledge base of an earlier release has no times, and is taken to be at 10 Hz."""
    stored, vectors, stored_rows = known.in_order()
    stored = [replace(each, time=each.frame * FRAME_S) if each.time is None else each for each in stored]
    windows, rows, described = [], list[int](), []
    for number, window in enumerate(stored):
        if number + 1 < len(stored) and (not number or stored[number - 1].drive != window.drive):
            early = _lead_in(window, stored[number + 1])
            windows += early
            described += list(describe_frames(known.descriptor, [each.frames[-1] for each in early])[:, 0])
        windows.append(window)
        described.append(vectors[number])
        rows += [stored_rows[number]] * (len(windows) - len(rows))
    keyframes = with_gears(keyframes_of(windows), top_speed, {window.origin for window in windows})
    places = PlaceMap(known.descriptor, keyframes, np.array(described))
    return PlaceMemory(places, windows, known.keys.prediction[rows], known.targets[rows], Moments())


class Driver(driver.Driver):
    """This driver follows the route that `knowledge_base` was taught, by the commands of each place.

    With no knowledge base, or with a `key` other than "place", it gives the pipeline's controls and has no route.

    Args:
        model: a folder, a Hub id, a loaded model, or FILE.onnx, which needs no torch. None is the bundled one.
        max_speed: in m/s. None is the most that the taught vehicle did.
        footprint: the vehicle's length and width in metres.
        baseline: "repeat" drives by the teach-and-repeat rule, with no model.
        changes: stop for what is in the path and was not there when the route was taught.
        detector: an object detector's folder or Hub id. The vehicle also stops for what that finds in its path.
        wait: the seconds for which a step waits for its frame to be checked for obstacles, before it goes on with the
            last check. None waits until that is done, which makes a simulation repeatable.
        retrieval: settings as for `predict`, such as `k` and `alpha`.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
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
        device: str | None = None,
        wait: float | None = 0.0,
        **retrieval: Any,
    ) -> None:
        if knowledge_base is not None:
            retrieval.setdefault("key", "place")
        controller = self._controller = controller_of(load_network(model, device), knowledge_base, **retrieval)
        self._read, self._memory, route = WindowReader(controller.model), None, None
        if knowledge_base is not None and controller.memory is not None and controller.blending.key == "place":
            envelope = Envelope.of_commands(controller.memory.base.vectors("target", 2))
            self._memory = route_memory(controller.memory, envelope.top_speed)
            route = Route(self._memory.places, envelope)
        seeing: dict[str, Any] = {"changes": changes, "detector": detector, "device": device, "wait": wait}
        super().__init__(route, max_speed, footprint, baseline, rotate=controller.conventions.rotate, **seeing)

    def reset(self) -> None:
        super().reset()
        self._curvature = 0.0

    def _steer(self, now: Situation) -> Setpoint:
        with turn_at(self._controller.model):
            frames, readings = self._read(self._trail)
        follower = self._follower
        if follower is None or self._memory is None:
            if now.is_lost:
                return Setpoint(0.0, self._curvature)
            v, w = self._controller.correct(readings, frames=[frames])[0].corrected.tolist()
            self._curvature = w / max(v, _STANDING)
            return Setpoint(max(v, 0.0), self._curvature)
        if not follower.is_confirmed or now.sighting is None:  # the network has nothing to go by either
            return Setpoint(*taught_motion(follower, 2 * now.interval))
        located = Located(self._memory, follower.belief_on_the_way(), follower.fix, now.sighting.views[0])
        v, w = self._controller.at_place(readings.prediction[0], located).corrected.tolist()
        speed = max(v, follower.route.crawl)
        # A remembered command stood for one frame. This one may stand for longer, in which the teacher steered on.
        _, onward = np.subtract(taught_motion(follower, now.interval), taught_motion(follower, 0.0))
        return Setpoint(speed, w / speed + onward + steer_back(follower, speed, now.interval))

    def settings(self) -> dict[str, Any]:
        model = {} if self._baseline else self._controller.settings()
        return {"driver": self._baseline or "memdccp"} | model | super().settings()
