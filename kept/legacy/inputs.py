"""What models of format versions 1 to 4 read of their exemplars. Their weights depend on these layouts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from data_builders.drives.clip import STEP_S, Clip
from data_builders.drives.manoeuvres import COMMANDS
from data_builders.geometry import FloatArray, rotation
from kept.configuration import KeptConfig
from kept.retrieval.alignment import PATH_POINTS, level_paths
from kept.retrieval.exemplars import Exemplar, reach_of
from kept.trajectories.kinematics import scene_vector
from prompts.messages import AlignedFuture

EVIDENCE_SIZE = 13
_GUIDANCE_SIZE = 31
_BELIEVED = 0.2
_RECOGNISED = 0.5


def is_believed(exemplar: Exemplar) -> bool:
    return (exemplar.belief() or 0.0) >= _BELIEVED


def in_the_prompt(config: KeptConfig, best: Sequence[Exemplar], has_gate: bool) -> list[Exemplar]:
    """Return those of the `best` exemplars that such a model is shown. Some leave the doubtful ones to their gate."""
    if not config.exemplars_in_prompt:
        return []
    return [each for each in best if is_believed(each) or not (has_gate and config.unrecognised_share < 1)]


def for_the_gate(config: KeptConfig, retrieved: Sequence[Exemplar]) -> list[Exemplar]:
    """Return the exemplars that the gate weighs. That of format version 2 cannot tell that the localizer is lost."""
    return [
        each
        for each in retrieved
        if config.gate_reads_place or each.recognition is None or max(each.on_map, each.recognition) >= _RECOGNISED
    ]


def marker_numbers(scene: Clip, target: Clip, aligned: AlignedFuture | None) -> FloatArray:
    """Return a scene's numbers. Format version 4 adds an exemplar's aligned future, or the target's command."""
    guidance = np.zeros(_GUIDANCE_SIZE, np.float32)
    if aligned is None:
        guidance[-len(COMMANDS) :] = [2.0 * (target.command == command) for command in COMMANDS]
    else:
        path = np.vstack([target.history[-2:, :2], aligned.carried[:, :2]])
        accelerations = np.arcsinh(np.diff(path, n=2, axis=0) / STEP_S**2)
        positions = (aligned.carried[:, :2] / [12.0, 5.0]).clip(-8, 8)
        belief = [aligned.belief is not None, 3 * (aligned.belief or 0.0)]
        likeness = [2 * aligned.similarity, 2 * min(aligned.mismatch, 1.5)]
        guidance[: -len(COMMANDS)] = [*accelerations.ravel(), *positions.ravel(), *belief, *likeness]
    return np.concatenate([scene_vector(scene), guidance])


def _evidence(exemplar: Exemplar, misalignment: float) -> list[float]:
    appearance, position, belief = [0.0] * 3, [0.0] * 4, [0.0] * 2
    if exemplar.recognition is not None:
        appearance = [1.0, exemplar.recognition, math.log10(exemplar.entries) / 4]
    if exemplar.query_pose is not None:
        along, across, yaw = abs(exemplar.query_pose).tolist()
        reach = float(reach_of(exemplar.recorded()))
        position = [1.0, min(along / reach, 2.0), min(across / reach, 2.0), yaw]
    if exemplar.probability is not None:
        belief = [1.0, 1 + math.log(exemplar.probability + 1e-5) / 6]
    familiar = min(max(3 * exemplar.familiarity - 2, -1.0), 1.2)
    return [*appearance, *position, *belief, exemplar.on_map, familiar, exemplar.yaw is not None, misalignment]


def gate_tensors(targets: Sequence[Clip], candidates: Sequence[Sequence[Exemplar]]) -> dict[str, Tensor]:
    """Return what the memory gate reads of each row's target and exemplars."""
    shape = len(candidates), max(1, *map(len, candidates))
    paths, evidence = np.zeros((*shape, PATH_POINTS, 2), np.float32), np.zeros((*shape, EVIDENCE_SIZE), np.float32)
    mask = np.zeros(shape, bool)
    for row, exemplars in enumerate(candidates):
        for place, (exemplar, path, angle) in enumerate(zip(exemplars, *level_paths(exemplars), strict=True)):
            paths[row, place], evidence[row, place] = path @ rotation(angle), _evidence(exemplar, angle)
            mask[row, place] = True
    history = np.array([target.history[:, :2] for target in targets], np.float32)
    arrays = {"history": history, "exemplar_paths": paths, "exemplar_evidence": evidence, "exemplar_mask": mask}
    return {name: torch.from_numpy(array) for name, array in arrays.items()}
