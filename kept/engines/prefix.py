"""A key-value cache that outlives a prompt, so that the next one pays only for where it differs."""

from typing import Any

import torch
from torch import Tensor

from data_builders.runtime.sharding import send
from data_builders.runtime.weights import WeightWatch
from kept.engines.language import LanguageEngines
from kept.modeling import KeptModel


def _contents(batch: dict[str, Any], positions: Tensor, image_token: int) -> list[tuple[Any, ...]]:
    """For each token of the one prompt in `batch`, all that its embedding and its position are made from.

    A frame stands there as the address of its visual tokens, so that two prompts are compared without the device.
    """
    ids = batch["input_ids"][0].tolist()
    added: dict[int, Any] = {}
    if "scenes" in batch:
        added.update(zip(batch["scene_places"][:, 1].tolist(), batch["scenes"].tolist(), strict=True))
    starts = [place for place, token in enumerate(ids) if token == image_token and ids[place - 1] != image_token]
    for image, start in enumerate(starts):
        address = batch["image_tokens"][image].data_ptr() if "image_tokens" in batch else object()
        added[start] = address, int(batch["frame_steps"][image])
    places = positions[:, 0].T.tolist()
    return [(token, places[place], added.get(place)) for place, token in enumerate(ids)]


class PrefixCache:
    """Holds one sequence: the last prompt, and whatever was fed after it."""

    def __init__(self, model: KeptModel, engines: LanguageEngines | None = None) -> None:
        self.model, self.passes, self.reused = model, 0, 0
        self._cache: Any = None
        self._state: Any = None
        self._watch = WeightWatch()
        self.engines = engines or LanguageEngines(model)
        self.prompt: list[tuple[Any, ...]] = []
        self._images: Any = None  # held, so that no other frame's tokens come to lie at their addresses
        self._positions = torch.empty(0)
        self._width = 0
        self._hidden = torch.empty(0)

    def weights(self) -> tuple[Any, ...]:
        """What the cache is valid for. It is read from the device, so it is best read before that is given work."""
        return self._watch.state(self.model), self.model.device, self.model.dtype

    def _run(self, embeddings: Tensor, positions: Tensor, keep: int) -> Tensor:
        cache, self._cache = self._cache, None  # an interrupted pass leaves its layers at different lengths
        hidden, self._cache = self.engines.of(*self._state)(embeddings, positions, cache, keep)
        self.passes += 1
        return hidden

    def read(self, batch: dict[str, Any], int8: bool = False, weights: Any = None) -> Tensor:
        """Return the hidden states (tokens, hidden) of the one prompt in `batch`."""
        state = weights or self.weights(), int8
        embeddings, positions = self.model.embed(**batch, device=self.model.device)
        prompt = _contents(batch, positions, self.model.config.vlm_config.image_token_id)
        readout, self.reused = int(batch["readout"]), 0
        if self._cache is not None and state == self._state and embeddings.shape[2] == self._width:
            most = min(readout, len(self.prompt))
            self.reused = next((place for place in range(most) if prompt[place] != self.prompt[place]), most)
        if state != self._state:
            self._state, self._cache = state, None
        self.prompt, self._images = prompt, batch.get("image_tokens")
        self._positions, self._width = positions, embeddings.shape[2]
        hidden = self._run(embeddings[:, self.reused :], positions[..., self.reused :], self.reused)
        self._hidden = torch.cat([self._hidden[: self.reused], hidden]) if self.reused else hidden
        return self._hidden

    def feed(self, tokens: list[int], after: int) -> Tensor:
        """The hidden states of `tokens`, which follow the prompt and the first `after` tokens fed so far."""
        ids = send(torch.tensor([tokens]), self.model.device)
        positions = self._positions.max() + 1 + after + torch.arange(len(tokens))
        return self._run(
            self.model.get_input_embeddings()(ids),
            positions.expand(len(self._positions), 1, -1),
            len(self.prompt) + after,
        )
