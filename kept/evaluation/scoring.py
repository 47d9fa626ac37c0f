"""From clips and their predicted paths to the figures that `kept evaluate` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from data_builders.drives.clip import Clip, constant_velocity
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.evaluation.collisions import collision_rates, require_rule
from kept.evaluation.frames import ego_to_lidar, lidar_to_ego, require_lidar
from kept.evaluation.metrics import MANOEUVRES, bootstrap_interval, by_protocol, manoeuvre


def score(
    clips: Sequence[Clip],
    paths: Sequence[FloatArray | None],
    collision: str = "exact",
    frame: str = "ego",
    incomplete: int = 0,
) -> dict[str, Any]:
    """Score `paths` (6, 2 or more) in the `ego` or `lidar` frame. None is a failure, scored as constant velocity.

    `incomplete` counts the clips that were left out for lack of a whole future, which the `uniad` rule divides by.
    """
    require_rule(collision)
    ego_paths, offsets = [], []
    for clip, path in zip(clips, paths, strict=True):
        if clip.future is None:
            raise InputError(f"{clip.id}: has no recorded future, so it cannot be scored. Leave it out.")
        coasting = constant_velocity(clip.history)[:, :2]
        if frame == "lidar":
            mount = require_lidar(clip)
            ego_paths.append(coasting if path is None else lidar_to_ego(path[:, :2], mount))
            assert clip.lidar_future is not None
            offsets.append((ego_to_lidar(coasting, mount) if path is None else path[:, :2]) - clip.lidar_future)
        else:
            ego_paths.append(coasting if path is None else path[:, :2])
            offsets.append(ego_paths[-1] - clip.future[:, :2])
    errors = np.linalg.norm(offsets, axis=2)

    boxed = [row for row, clip in enumerate(clips) if clip.boxes is not None]
    among_boxes = [clips[row] for row in boxed], np.array(ego_paths)[boxed]
    kinds = np.array([manoeuvre(clip) for clip in clips])
    return {
        "samples": len(clips),
        "failed": sum(path is None for path in paths),
        "l2": by_protocol(errors.mean(axis=0)),
        "l2_interval": bootstrap_interval(errors, [clip.drive for clip in clips]),
        "collision": collision_rates(collision, *among_boxes, incomplete) if boxed else None,
        "collision_samples": len(boxed),
        "breakdown": {
            kind: {
                "samples": int(chosen.sum()),
                "l2": by_protocol(errors[chosen].mean(axis=0)) if chosen.any() else None,
            }
            for kind, chosen in ((kind, kinds == kind) for kind in MANOEUVRES)
        },
    }


def score_choices(clips: Sequence[Clip], results: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """How well the radii hold, and the error of each clip's best candidate. Empty for a planner that gives neither."""
    if not all("uncertainty" in result for result in results):
        return {}
    driven = np.array([clip.future for clip in clips])[..., :2]
    errors = np.linalg.norm(np.array([result["trajectory"] for result in results])[..., :2] - driven, axis=2)
    radii, best = np.array([result["uncertainty"] for result in results]), []
    for result, truth in zip(results, driven, strict=True):
        each = np.linalg.norm(np.array([c["trajectory"] for c in result["candidates"]])[..., :2] - truth, axis=2)
        best.append(each[each[:, -1].argmin()])
    does_vary = len(clips) > 2 and np.ptp(radii[:, -1]) and np.ptp(errors[:, -1])
    return {
        "coverage": by_protocol((errors <= radii).mean(axis=0))["noavg"],
        "radius": by_protocol(radii.mean(axis=0))["noavg"],
        "rank_correlation": float(spearmanr(radii[:, -1], errors[:, -1]).statistic) if does_vary else None,
        "best_candidate_l2": by_protocol(np.mean(best, axis=0)),
    }
