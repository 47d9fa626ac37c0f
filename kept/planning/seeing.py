"""The see step for a clip: the obstacles in its present frame, and which of them are on a path."""

from dataclasses import dataclass, field, replace

import numpy as np

from data_builders.drives.clip import STEP_S, Clip
from data_builders.drives.obstacles import Obstacle
from data_builders.drives.record import FRONT
from data_builders.files.frames import decode
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.perception.following import CONFIRMATION, Glance, nearest_ahead
from data_builders.perception.ground import Ground
from data_builders.perception.sight import Detect, Look, Sight
from data_builders.places.axis import Axis
from kept.retrieval.keyframes import travelled_in
from kept.trajectories.paths import headings_along

_STEPS_BACK = round(CONFIRMATION.speed_over_s / STEP_S)


def calibrated_ground(clip: Clip) -> Ground | None:
    """Return the ground of the clip's own front camera, if its recording tells where that is."""
    projection = clip.views[FRONT].projection if FRONT in clip.views else None
    if projection is None or not np.isfinite(projection).all() or not np.isfinite(clip.pose).all():
        return None
    ground = Ground.calibrated(projection, clip.pose)
    return ground if ground.height > 0 and ground.standoff > 0 else None


@dataclass(frozen=True, eq=False)
class Scene:
    """A clip that has frames, with all that is needed to look at them. Each frame is looked at once at most."""

    clip: Clip
    sight: Sight
    detect: Detect | None
    place: tuple[Axis, float] | None
    """The map's axis and the clip's position on it, if its frames are to be compared with the taught ones."""
    _looks: dict[int, Look | None] = field(default_factory=dict, init=False)

    def _look(self, steps_back: int) -> Look | None:
        if steps_back not in self._looks:
            self._looks[steps_back] = self._first_look(steps_back)
        return self._looks[steps_back]

    def _first_look(self, steps_back: int) -> Look | None:
        position, clip = None, self.clip
        if self.place is not None:
            axis, position = self.place
            earlier = axis.at(np.array([position])) - travelled_in(clip, steps_back * STEP_S)
            position = float(axis.positions(earlier)[0][0])
        return self.sight.look(decode(clip.frames[-1 - steps_back]), position, self.detect, calibrated_ground(clip))

    @property
    def present(self) -> Look | None:
        """What the present frame shows, if anything."""
        return self._look(0)

    def _glance(self, steps_back: int, path: FloatArray) -> Glance:
        """Return what an earlier frame showed, on the way that was driven since and then on `path`."""
        history, look, seconds = self.clip.history[:, :2], self._look(steps_back), steps_back * STEP_S
        past, headings = history[-1 - steps_back :], headings_along(history[1:] - history[0])
        path_then = to_ego_frame(np.vstack([past[1:], path]), np.append(past[0], headings[-1 - steps_back]))
        return Glance(-seconds, -travelled_in(self.clip, seconds), () if look is None else look.along(path_then))

    def obstacles_on(self, path: FloatArray) -> tuple[Obstacle, ...]:
        """Return the obstacles for a vehicle on `path` (n, 2).

        Earlier frames tell how fast they move on, and whether a change is really there. A clip that has only one
        picture is taken at its word.
        """
        obstacles, frames = () if self.present is None else self.present.along(path), self.clip.frames
        earlier = [
            steps for steps in range(min(_STEPS_BACK, len(frames) - 1), 0, -1) if frames[-1 - steps] != frames[-1]
        ]
        if not earlier or not any(each.in_path for each in obstacles):
            return obstacles
        glances = [*(self._glance(steps, path) for steps in earlier), Glance(0.0, 0.0, obstacles)]
        if (nearest := nearest_ahead(glances, 0.0, 0.0)) is None:
            return tuple(each for each in obstacles if each.name is not None or not each.in_path)
        # What lies beyond the nearest one must move on at least as fast, or be run into by that.
        return tuple(replace(each, speed=nearest.speed) if each.in_path else each for each in obstacles)
