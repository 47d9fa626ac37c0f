"""The memory gate that drives. It has the same form as the one that predicts, but other weights.

To predict a person, it pays to trust that the last turn will go on, and to doubt a shifted view. A driver that did so
would repeat its own mistakes. So this one is trained in closed loop, by `kept.training.dagger`.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.batching import candidate_tensors
from kept.folders import BUNDLED, DRIVING
from kept.legacy.gate import MemoryGate
from kept.retrieval.exemplars import Exemplar

FILE = Path(DRIVING) / "gate.safetensors"
CANDIDATES = 9
INPUTS = "own", "hidden", "history", "exemplar_paths", "exemplar_evidence", "exemplar_mask"


class DrivingGate:
    """`reads_hidden` is False if it was trained with another model, whose hidden state is another thing."""

    def __init__(self, gate: MemoryGate, reads_hidden: bool) -> None:
        self.gate, self._reads_hidden = gate, reads_hidden

    @classmethod
    def of_model(cls, folder: Path | None) -> "DrivingGate":
        """The model's own, or else the bundled model's."""
        is_own = folder is not None and (folder / FILE).is_file()
        path = (folder if folder and is_own else BUNDLED) / FILE
        try:
            weights = load_file(path)
            gate = MemoryGate(weights["context.weight"].shape[1], drives=True)
            gate.load_state_dict(weights)
        except (SafetensorError, KeyError, RuntimeError) as error:
            raise InputError(f"{path}: is no driving gate. Restore it from a copy, or delete it.") from error
        return cls(gate.eval(), is_own)

    def inputs(
        self, history: FloatArray, own: FloatArray, hidden: FloatArray | None, exemplars: Sequence[Exemplar]
    ) -> dict[str, Tensor]:
        """A batch of one. `own` is the model's plan with no gate, and `hidden` the state that it was read from."""
        if hidden is None or not self._reads_hidden:
            hidden = np.zeros(self.gate.context.in_features)
        arrays = {"own": own, "hidden": hidden, "history": history[:, :2]}
        tensors = {name: torch.tensor(array[None], dtype=torch.float32) for name, array in arrays.items()}
        return tensors | candidate_tensors([exemplars])

    @torch.no_grad()
    def __call__(self, inputs: dict[str, Tensor]) -> FloatArray:
        """The planned positions (6, 2)."""
        plan, _ = self.gate(*(inputs[name] for name in INPUTS))
        return plan[0, :, :2].double().numpy()
