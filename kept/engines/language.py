"""The language model on one sequence with its KV cache, in PyTorch or in OpenVINO."""

from typing import Any, Protocol

import torch
from torch import Tensor
from transformers import DynamicCache

from data_builders.runtime.compiled import CompiledNetwork, compile_network, is_worth_compiling
from data_builders.runtime.sharding import send
from kept.engines.attention import after_prefix
from kept.modeling import KeptModel

_USUAL_CACHED, _USUAL_NEW = 128, 64  # tokens, of the pass by which the fastest form is chosen
_SPARE_TOKENS = 512  # in the cache, so that an answer does not copy it at every pass
_HIDDEN = -1e9  # in an attention mask


class LanguageEngine(Protocol):
    name: str
    is_compiled: bool

    def __call__(self, embeddings: Tensor, positions: Tensor, cache: Any, keep: int) -> tuple[Tensor, Any]:
        """Return the states (tokens, hidden) of tokens that follow the first `keep` in `cache`, and the new cache."""


class _InPyTorch:
    name, is_compiled = "PyTorch", False

    def __init__(self, model: KeptModel) -> None:
        self._model = model

    def __call__(self, embeddings: Tensor, positions: Tensor, cache: Any, keep: int) -> tuple[Tensor, Any]:
        if keep and (extra := cache.get_seq_length() - keep) > 0:
            cache.crop(-extra)
        vlm, backbone, positions = self._model.vlm, self._model.backbone, send(positions, embeddings.device)
        with after_prefix(backbone.language_model(vlm)):
            output = backbone.run(vlm, embeddings, positions, cache=cache if keep else None, use_cache=True)
        return output.last_hidden_state[0], output.cache


def _causal_mask(cached: int, new: int) -> Tensor:
    return torch.full((1, 1, new, cached + new), _HIDDEN).triu(cached + 1)


class _InOpenVino:
    """Its cache is one tensor: (tokens, layers, keys and values, 1, heads, head size)."""

    is_compiled = True

    def __init__(self, network: CompiledNetwork, empty_cache: Tensor) -> None:
        self._network, self._empty_cache, self.name = network, empty_cache, f"OpenVINO, {network.precision}"

    def __call__(self, embeddings: Tensor, positions: Tensor, cache: Any, keep: int) -> tuple[Tensor, Any]:
        cache, length = self._empty_cache if cache is None else cache, keep + embeddings.shape[1]
        hidden, added = self._network(embeddings.float(), positions, _causal_mask(keep, length - keep), cache[:keep])
        if length > len(cache):
            cache = torch.cat([cache[:keep], cache.new_empty(length - keep + _SPARE_TOKENS, *cache.shape[1:])])
        cache[keep:length] = added
        return hidden[0].to(embeddings.dtype), cache


def _in_openvino(model: KeptModel, int8: bool) -> _InOpenVino | None:
    vlm, backbone, dtype = model.vlm, model.backbone, model.dtype
    language = backbone.language_model(vlm)

    def run(embeddings: Tensor, positions: Tensor, mask: Tensor, cached: Tensor) -> tuple[Tensor, Tensor]:
        cache = DynamicCache([tuple(layer.permute(1, 2, 3, 0, 4)) for layer in cached.unbind(1)])
        output = backbone.run(vlm, embeddings, positions, attention_mask=mask, cache=cache)
        added = [torch.stack([layer.keys, layer.values])[..., cached.shape[0] :, :] for layer in cache.layers]
        return output.last_hidden_state, torch.stack(added).permute(4, 0, 1, 2, 3, 5)

    tokens = torch.zeros(1, _USUAL_NEW, dtype=torch.long)
    embeddings, positions = model.get_input_embeddings()(tokens).float(), backbone.positions(vlm, tokens, None, None)
    layer_shape = 2, 1, language.config.num_key_value_heads, language.layers[0].self_attn.head_dim
    cached = torch.zeros(_USUAL_CACHED, len(language.layers), *layer_shape)
    example = embeddings, positions, _causal_mask(_USUAL_CACHED, _USUAL_NEW), cached
    shapes = [1, -1, embeddings.shape[2]], [len(positions), 1, -1], [1, 1, -1, -1], [-1, *cached.shape[1:]]
    options = {"shapes": shapes, "bfloat16": dtype == torch.bfloat16, "int8": int8}
    network = compile_network(run, language, example, ("language model", language.config.to_json_string()), **options)
    return None if network is None else _InOpenVino(network, cached[:0])


class LanguageEngines:
    """Holds the engine for the model's weights as they last were."""

    def __init__(self, model: KeptModel) -> None:
        self._model = model
        self._state: Any = None
        self.last: LanguageEngine = _InPyTorch(model)

    def _suits_openvino(self) -> bool:
        language = self._model.backbone.language_model(self._model.vlm)
        is_simple = "run" in self._model.backbone.traceable and not getattr(language, "has_sliding_layers", False)
        return is_simple and not language.training and is_worth_compiling(language)

    def of(self, weights: Any, int8: bool) -> LanguageEngine:
        """Return the engine for the state `weights`. It is made anew when that is not the last one."""
        if (weights, int8) != self._state:
            self._state, self.last = None, _InPyTorch(self._model)  # frees the old copy first
            if self._suits_openvino():
                self.last = _in_openvino(self._model, int8) or self.last
            self._state = weights, int8
        return self.last
