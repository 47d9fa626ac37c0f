"""Four things that papers mean by collision rate. docs/metrics.md defines them."""

from collections.abc import Callable, Sequence

import numpy as np
import shapely

from data_builders.arguments import setting
from data_builders.drives.boxes import VEHICLES, Column, boxes_in_frame, footprints, of_categories
from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, rectangle_corners
from kept.evaluation.frames import NOMINAL_MOUNT, ego_to_lidar, headings
from kept.evaluation.metrics import Protocols, by_protocol
from kept.planning.conflicts import CENTRE_AHEAD_M, EGO_LENGTH_M, EGO_WIDTH_M

_CELL_M, _GRID_M = 0.5, 50.0
_ROAD_USERS = (*VEHICLES, "pedestrian")
_OBSTACLES = (*_ROAD_USERS, "animal", "traffic cone", "barrier", "movable object")


def _others(clip: Clip, categories: tuple[str, ...]) -> list[FloatArray]:
    """Boxes now and at each future step, in the ego's present frame."""
    assert clip.boxes is not None
    pose = np.nan_to_num(clip.pose)  # a clip with no pose has its boxes in its own frame
    return [boxes_in_frame(of_categories(boxes, categories), pose) for boxes in clip.boxes]


def _overlaps(ego: FloatArray, others: Sequence[FloatArray], margin: float = 0.0) -> FloatArray:
    """How many boxes touch the ego's outline (6, 4, 2) at each step."""
    outlines = (shapely.polygons(footprints(boxes, margin)) for boxes in others)
    return np.array([shapely.intersects(*pair).sum() for pair in zip(shapely.polygons(ego), outlines, strict=True)])


def _exact(clip: Clip, path: FloatArray) -> FloatArray:
    yaw = headings(path)
    centre = path + CENTRE_AHEAD_M * np.column_stack([np.cos(yaw), np.sin(yaw)])
    ego = rectangle_corners(centre, yaw, EGO_LENGTH_M, EGO_WIDTH_M)
    return np.minimum(_overlaps(ego, _others(clip, _ROAD_USERS)[1:]), 1)


def _occupied(corners: FloatArray, cells: FloatArray) -> bool:
    """Whether any of `cells` is drawn when boxes with these whole-numbered `corners` (n, 4, 2) are rasterised."""
    near = corners[(abs(corners.mean(axis=1) - cells.mean(axis=0)) < np.ptp(corners, axis=1) + 8).all(axis=1)]
    if shapely.intersects_xy(shapely.polygons(near)[:, None], *cells.T).any():
        return True
    # An outline is drawn too: a cell for each step along its longer axis.
    for start, end in zip(near.reshape(-1, 2), np.roll(near, 1, axis=1).reshape(-1, 2), strict=True):
        line = np.linspace(start, end, int(abs(end - start).max()) + 1).round()
        if (line[:, None] == cells).all(axis=2).any():
            return True
    return False


def _grid_hits(lidar_path: FloatArray, others: Sequence[FloatArray], rounds_up: bool) -> np.ndarray:
    """Whether a cell under the unturned ego box is occupied, at each step. All is in the lidar's frame.

    The ego's position is rounded down, or with `rounds_up` up in the forward direction, as in VAD's flipped grid.
    """
    across = np.arange(-round(EGO_WIDTH_M / 2 / _CELL_M), round(EGO_WIDTH_M / 2 / _CELL_M))
    along = np.arange(round((0.5 - EGO_LENGTH_M / 2) / _CELL_M), round((0.5 + EGO_LENGTH_M / 2) / _CELL_M))
    ego_cells = np.stack(np.meshgrid(across, along), axis=-1).reshape(-1, 2)
    hits = []
    for (right, forward), boxes in zip(lidar_path / _CELL_M, others, strict=True):
        cells = ego_cells + np.array([np.floor(right), np.ceil(forward) if rounds_up else np.floor(forward)])
        cells = cells.clip(-_GRID_M / _CELL_M, _GRID_M / _CELL_M - 1)
        hits.append(_occupied(np.round(footprints(boxes) / _CELL_M), cells))
    return np.array(hits)


def _on_grid(clip: Clip, path: FloatArray, categories: tuple[str, ...], as_vad: bool) -> FloatArray:
    assert clip.future is not None
    mount = NOMINAL_MOUNT if clip.lidar_mount is None else clip.lidar_mount
    now, *later = (boxes_in_frame(boxes, mount) for boxes in _others(clip, categories))
    if clip.lidar_pose is not None:  # its tilt moves a box by centimetres, which decides a cell now and then
        for boxes, in_world in zip((now, *later), clip.boxes or (), strict=True):
            centres = of_categories(in_world, categories)[:, :3]
            boxes[:, :3] = (centres - clip.lidar_pose[:3, 3]) @ clip.lidar_pose[:3, :3]
    if as_vad:
        tracks = now[(abs(now[:, :2]) <= [15.0, 30.0]).all(axis=1), Column.TRACK]
        later = [boxes[np.isin(boxes[:, Column.TRACK], tracks)] for boxes in later]
    planned, recorded = (
        _grid_hits(ego_to_lidar(points, mount), later, as_vad) for points in (path, clip.future[:, :2])
    )
    if clip.lidar_future is not None:  # the conversion is a few centimetres off what the lidar did
        recorded |= _grid_hits(clip.lidar_future, later, as_vad)
    return (planned & ~recorded).astype(float)


def _share_of_samples(hits: Callable[[Clip, FloatArray], FloatArray], count_incomplete: bool = False) -> "Rule":
    def rule(clips: Sequence[Clip], paths: FloatArray, incomplete: int) -> FloatArray:
        total = np.sum([hits(clip, path) for clip, path in zip(clips, paths, strict=True)], axis=0)
        return total / (len(clips) + incomplete * count_incomplete)

    return rule


def _share_of_pairs(clips: Sequence[Clip], paths: FloatArray, incomplete: int) -> FloatArray:
    collisions, pairs = np.zeros((2, paths.shape[1]))
    for clip, path in zip(clips, paths, strict=True):
        steps = np.diff(path, axis=0, prepend=np.zeros((1, 2)))
        ego = rectangle_corners(path, np.arctan2(steps[:, 1], steps[:, 0]), EGO_LENGTH_M + 0.2, EGO_WIDTH_M + 0.2)
        others = _others(clip, _OBSTACLES)[1:]
        collisions += _overlaps(ego, others, margin=0.1)
        pairs += [len(boxes) for boxes in others]
    return collisions.cumsum() / pairs.cumsum().clip(1)


Rule = Callable[[Sequence[Clip], FloatArray, int], FloatArray]
"""From clips, their planned paths (clips, 6, 2) and the number of clips with no whole future, to a rate a step."""

RULES: dict[str, Rule] = {
    "exact": _share_of_samples(_exact),
    "uniad": _share_of_samples(lambda clip, path: _on_grid(clip, path, VEHICLES, False), count_incomplete=True),
    "vad": _share_of_samples(lambda clip, path: _on_grid(clip, path, _ROAD_USERS, True)),
    "kept-release": _share_of_pairs,
}
_BY_PROTOCOL = {"paper": {"noavg": "uniad", "temavg": "vad"}}
"""The KEPT paper takes NoAvg from UniAD, and TemAvg from ST-P3, whose rule VAD kept."""
CUMULATIVE = "kept-release"


def rule_under(name: str, protocol: str) -> str:
    """Return the rule of `RULES` that `name` stands for under a protocol."""
    return _BY_PROTOCOL[name][protocol] if name in _BY_PROTOCOL else name


def collision_rates(name: str, clips: Sequence[Clip], paths: FloatArray, incomplete: int) -> Protocols:
    """Return the rates in per cent. A cumulative one holds all earlier steps already, so it is not averaged again."""
    rules = {protocol: rule_under(name, protocol) for protocol in ("noavg", "temavg")}
    rates = {rule: by_protocol(100 * RULES[rule](clips, paths, incomplete)) for rule in set(rules.values())}
    return {protocol: rates[rule]["noavg" if rule == CUMULATIVE else protocol] for protocol, rule in rules.items()}


def require_rule(name: str) -> Rule:
    """Return the rule of that name, or the one that it stands for under NoAvg."""
    if name not in (*RULES, *_BY_PROTOCOL):
        raise InputError(f"{setting('collision')} is {name!r}. Choose from {', '.join([*RULES, *_BY_PROTOCOL])}.")
    return RULES[rule_under(name, "noavg")]
