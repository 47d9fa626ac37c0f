"""Greedy decoding of a text answer under a grammar, so that any Qwen writes a whole trajectory."""

from typing import Any

import torch
from torch import Tensor

from data_builders.errors import InputError
from kept.modeling import KeptModel
from prompts.answer import BEFORE_NUMBERS, CLOSING

_MAX_WHOLE_DIGITS = 3


class Continuation:
    """One prompt's key-value cache. Tokens wait until a choice needs logits, so fixed text costs one pass."""

    def __init__(self, model: KeptModel, batch: dict[str, Tensor]) -> None:
        output = model(**batch, use_cache=True, logits_to_keep=1)
        self.model, self.cache, self.position = model, output.cache, int(output.next_position)
        self.tokens: list[int] = []
        self._logits, self._fed = output.logits[0, -1], 0

    def logits(self) -> Tensor:
        """For the token after `tokens`."""
        if waiting := self.tokens[self._fed :]:
            device = self._logits.device
            positions = self.position + torch.arange(self._fed, len(self.tokens), device=device)
            output = self.model(
                torch.tensor([waiting], device=device),
                position_ids=positions.expand(3, 1, -1),
                cache=self.cache,
                use_cache=True,
                logits_to_keep=1,
            )
            self._logits, self._fed = output.logits[0, -1], len(self.tokens)
        return self._logits

    def choose(self, allowed: list[int]) -> int:
        self.tokens.append(allowed[0] if len(allowed) == 1 else allowed[int(self.logits()[allowed].argmax())])
        return self.tokens[-1]


class AnswerGrammar:
    """The answer's fixed text, with a number such as " -12.3" at each gap. Tokens split as Qwen's tokenizer does."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self._fixed = [self._encode(text) for text in BEFORE_NUMBERS]
        singles = [self._encode(text) for text in (" ", " -", ".", *"0123456789")]
        if any(len(tokens) != 1 for tokens in singles):
            raise InputError("This model's tokenizer does not split numbers as Qwen's does. Use head decoding.")
        self._plus, self._minus, self._point, *self._digits = (tokens[0] for tokens in singles)

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False)

    def _write_number(self, text: Continuation, signed: bool) -> None:
        text.choose([self._plus, self._minus] if signed else [self._plus])
        last, digits = text.choose(self._digits), 1
        leading_zero = last == self._digits[0]  # JSON allows no digit after it
        while last != self._point:
            more = digits < _MAX_WHOLE_DIGITS and not leading_zero
            last, digits = text.choose([*self._digits, self._point] if more else [self._point]), digits + 1
        text.choose(self._digits)

    def _reason(self, text: Continuation, limit: int) -> None:
        """Free words, until the model opens its JSON, ends its turn or runs out of tokens."""
        for _ in range(limit):
            token = int(text.logits()[: len(self.tokenizer)].argmax())
            if token in self.tokenizer.added_tokens_decoder or "{" in self.tokenizer.decode([token]):
                break
            text.tokens.append(token)
        if text.tokens and not self.tokenizer.decode(text.tokens[-1:]).endswith("\n"):
            text.tokens += self._encode("\n")

    def write(self, model: KeptModel, batch: dict[str, Tensor], reasoning_tokens: int = 0) -> str:
        """The answer to the one prompt in `batch`."""
        text = Continuation(model, batch)
        self._reason(text, reasoning_tokens)
        for index, fixed in enumerate(self._fixed):
            text.tokens += fixed
            self._write_number(text, signed=index % 3 < 2)
        return self.tokenizer.decode(text.tokens) + CLOSING
