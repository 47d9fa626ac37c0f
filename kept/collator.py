"""Batches for training KEPT with a stock `Trainer` or a loop of your own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.errors import InputError
from data_builders.hub.pipelines import require_columns
from data_builders.live_knowledge import up_to_date
from data_builders.sources import PathName
from kept.modeling import KeptModel
from kept.planning.inputs import clip_from_input
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.planning.prompting import with_answer
from kept.retrieval.branches import nearest_branch
from kept.retrieval.retriever import Retriever, open_retriever


class KeptCollator:
    """This collator turns clips, or stored rows, into a batch for which `model(**batch).loss` scores the plan.

    Each clip is given its exemplars, and never one that shares a moment with it.

    Args:
        knowledge_base: in place of the model's own.
        text: whether the model also learns to write the plan as text.
        options: `top_k`, `frames`, `ego_status` and `waypoint`, as for the pipeline.
    """

    def __init__(
        self, model: KeptModel, knowledge_base: PathName | None = None, text: bool = True, **options: Any
    ) -> None:
        self.model, self.text, self.options = model, text, PlanOptions(**options)
        # On the CPU, since a data loader's workers cannot use the GPU.
        self._retriever = open_retriever(model.folder, knowledge_base, None, "cpu", **model.hub_access or {})

    def _refreshed(self, old: Retriever) -> Retriever | None:
        return up_to_date(old, lambda base: Retriever.of(base, old.rows.keys))

    def __call__(self, items: Sequence[Any]) -> dict[str, Tensor]:
        require_columns(items, "frames", "future")
        if self._retriever is not None:
            self._retriever = self._refreshed(self._retriever)
        planner = KeptPlanner(self.model, self._retriever, self.options, training=True)
        clips = [clip_from_input(item, planner.uses_position(), future=True) for item in items]
        examples, futures = [], []
        for clip, query in zip(clips, planner.retrieve(clips), strict=True):
            if clip.future is None:
                raise InputError(f"{clip.id}: has no recorded future. Train on read_clips(...).with_future().")
            # At a fork, it learns the branch that the clip went on to take.
            example = planner.prompt(query.clip, nearest_branch(query.branches, clip.future))
            examples.append(with_answer(example, clip, self.model.config.reasons) if self.text else example)
            futures.append(clip.future)
        return planner.batcher(examples) | {"trajectory_labels": torch.tensor(np.array(futures), dtype=torch.float32)}
