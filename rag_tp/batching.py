"""From samples to the tensors that RagTpModel takes."""

import numpy as np
import torch
from torch import Tensor

from data_builders.scenarios.samples import AgentSamples


def tensors_of(samples: AgentSamples, device: torch.device | str = "cpu") -> dict[str, Tensor]:
    """`history`, `lanes` and `is_lane`, padded to the most lanes in the batch."""
    counts = samples["lane_count"]
    most = max(1, int(counts.max()))
    arrays = {
        "history": samples["history"],
        "lanes": samples["lanes"][:, :most],
        "is_lane": np.arange(most) < counts[:, None],
    }
    return {name: torch.from_numpy(array.copy()).to(device) for name, array in arrays.items()}


def futures_of(samples: AgentSamples, device: torch.device | str = "cpu") -> Tensor:
    return torch.from_numpy(samples["future"].copy()).to(device)
