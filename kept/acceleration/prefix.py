"""A key-value cache that outlives a prompt, so that the next one pays only for where it differs."""

from typing import Any

import torch
from torch import Tensor

from data_builders.models.weights import weights_state
from kept.acceleration.attention import after_prefix
from kept.acceleration.linear import LinearKernels
from kept.modeling import KeptModel


class PrefixCache:
    """Holds one sequence: the last prompt, and whatever was fed after it."""

    def __init__(self, model: KeptModel) -> None:
        self.model, self.passes, self.reused = model, 0, 0
        self._cache: Any = None
        self._state: Any = None
        self._kernels, self._int8 = LinearKernels(), False
        self._embeddings = self._positions = torch.empty(0)

    def _run(self, embeddings: Tensor, positions: Tensor, keep: int) -> Tensor:
        cache, self._cache = self._cache, None  # an interrupted pass leaves its layers at different lengths
        if cache is not None and (extra := cache.get_seq_length() - keep) > 0:
            cache.crop(-extra)
        vlm, backbone = self.model.vlm, self.model.backbone
        language = backbone.language_model(vlm)
        with after_prefix(language), self._kernels.of(language, self._state, self._int8):
            output = backbone.run(vlm, embeddings, positions, cache=cache if keep else None, use_cache=True)
        self._cache, self.passes = output.cache, self.passes + 1
        return output.last_hidden_state[0]

    def read(self, batch: dict[str, Any], int8: bool = False) -> tuple[Tensor, Tensor]:
        """The hidden states (1, hidden) at the `readout` and at the last token of the one prompt in `batch`."""
        embeddings, positions = self.model.embed(**batch)
        state = weights_state(self.model), self.model.device, self.model.dtype, int8
        readout, self.reused, self._int8 = int(batch["readout"]), 0, int8
        if self._cache is not None and state == self._state and embeddings.shape[2] == self._embeddings.shape[2]:
            # Embeddings hold the frames and the numbers, so they differ wherever anything that the model sees does.
            most = min(readout, self._embeddings.shape[1])
            same = (embeddings[0, :most] == self._embeddings[0, :most]).all(dim=1)
            self.reused = int(
                (same & (positions[:, 0, :most] == self._positions[:, 0, :most]).all(dim=0)).cumprod(0).sum()
            )
        self._state, self._embeddings, self._positions = state, embeddings, positions
        hidden = self._run(embeddings[:, self.reused :], positions[..., self.reused :], self.reused)
        return hidden[None, readout - self.reused], hidden[-1:]

    def feed(self, tokens: list[int], after: int) -> Tensor:
        """The hidden states of `tokens`, which follow the prompt and the first `after` tokens fed so far."""
        ids = torch.tensor([tokens], device=self._positions.device)
        positions = self._positions.max() + 1 + after + torch.arange(len(tokens), device=ids.device)
        return self._run(
            self.model.get_input_embeddings()(ids),
            positions.expand(len(self._positions), 1, -1),
            self._embeddings.shape[1] + after,
        )
