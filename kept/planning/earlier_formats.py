"""The prompt and model steps for format versions 1 to 4. Their results go on to the same check as any other."""

from collections.abc import Sequence
from dataclasses import replace

from data_builders.geometry import FloatArray
from kept.configuration import KeptConfig
from kept.legacy.blending import as_draft, gate_share
from kept.legacy.inputs import for_the_gate, in_the_prompt
from kept.planning.checks import fault_of
from kept.planning.plans import Answer
from kept.planning.settings import PlannerSettings
from kept.retrieval.alignment import align
from kept.retrieval.draft import Draft, without_draft
from kept.retrieval.exemplars import Exemplar, Retrieved


def legacy_exemplars(
    config: KeptConfig, settings: PlannerSettings, history: FloatArray, retrieved: Retrieved
) -> tuple[Draft, list[Exemplar] | None]:
    """Return the exemplars for the prompt, and those for the memory gate if that is used."""
    shown = in_the_prompt(config, retrieved[: settings.top_k], bool(settings.candidates))
    weighed = for_the_gate(config, retrieved) if settings.candidates else None
    return without_draft(history, align(history, shown), retrieved.certainty), weighed


def legacy_answer(
    config: KeptConfig,
    settings: PlannerSettings,
    history: FloatArray,
    retrieved: Retrieved,
    weighed: Sequence[Exemplar] | None,
    answer: Answer,
) -> tuple[Draft, Answer]:
    """Temper the gate's plan where no place is recognised. One that cannot be driven gives way to the model's own."""
    trajectory, own, share = answer.trajectory, answer.own, gate_share(config, retrieved.probability)
    if trajectory is not None and own is not None:
        trajectory = own + share * (trajectory - own)
    draft = as_draft(history, retrieved, settings.top_k, weighed, share * answer.weights)
    if fault_of(trajectory, config, history, draft):
        if own is not None and not fault_of(own, config, history, draft):
            trajectory = own
        draft = as_draft(history, retrieved, settings.top_k, weighed, 0 * answer.weights)
    return draft, replace(answer, trajectory=trajectory, weights=draft.weights)
