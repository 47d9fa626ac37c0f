"""Batches for training memDCCP with a stock `Trainer` or a loop of your own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.drives.windows import Window
from data_builders.hub.pipelines import numbers_of, require_columns
from memdccp.batching import pictures_from_input
from memdccp.modeling import MemDCCPModel, to_pixel_values


class MemDCCPCollator:
    """This collator turns windows, or stored rows, into a batch whose `model(**batch).loss` is the squared error."""

    def __init__(self, model: MemDCCPModel) -> None:
        self.config = model.config

    def __call__(self, items: Sequence[Any]) -> dict[str, Tensor]:
        require_columns(items, "frames", "target")
        pictures = np.array([pictures_from_input(item, self.config) for item in items])
        targets = [
            item.target if isinstance(item, Window) else numbers_of(item, "target", [(2,)], "v in m/s and w in rad/s")
            for item in items
        ]
        labels = torch.from_numpy(self.config.normalised(targets)).float()
        return {"pixel_values": to_pixel_values(torch.from_numpy(pictures)), "labels": labels}
