"""Greedy decoding of a text answer under a grammar, so that any model writes a whole trajectory.

A pass also feeds a guess at what follows. Guesses only save passes: every token is the model's own choice.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.acceleration.prefix import PrefixCache
from prompts.answer import BEFORE_NUMBERS, CLOSING, numbers_of_answer

_MAX_WHOLE_DIGITS = 3
_SHORTEST_GUESS, _FIRST_GUESS, _LONGEST_GUESS = 2, 32, 64


class Continuation:
    """The tokens after a prompt. They wait until a choice needs the model, so fixed text costs no pass of its own."""

    def __init__(self, prefix: PrefixCache, last: Tensor) -> None:
        self.prefix = prefix
        self.tokens: list[int] = []
        self._fed: list[int] = []
        self._hidden = list(last)  # the state after each number of fed tokens, from none
        self._guess, self._saved = _FIRST_GUESS // 2, True

    def hidden(self, guess: Callable[[], Iterator[int]] = lambda: iter(())) -> Tensor:
        """The state that predicts the token after `tokens`."""
        agreed = next((n for n, (a, b) in enumerate(zip(self.tokens, self._fed, strict=False)) if a != b), None)
        agreed = min(len(self.tokens), len(self._fed)) if agreed is None else agreed
        if agreed == len(self.tokens):
            self._saved = True
        else:
            # Wrong guesses cost time too, so they shrink while they save nothing.
            self._guess = (
                min(2 * self._guess, _LONGEST_GUESS) if self._saved else max(self._guess // 2, _SHORTEST_GUESS)
            )
            self._fed, self._saved = [*self.tokens, *islice(guess(), self._guess)], False
            self._hidden[agreed + 1 :] = self.prefix.feed(self._fed[agreed:], agreed)
        return self._hidden[len(self.tokens)]

    def choose(self, allowed: list[int], guess: Callable[[], Iterator[int]]) -> int:
        best = int(self.prefix.model.logits_of(self.hidden(guess), allowed).argmax()) if len(allowed) > 1 else 0
        self.tokens.append(allowed[best])
        return allowed[best]


class AnswerGrammar:
    """The answer's fixed text, with a number such as " -12.3" at each gap. Each digit must be a token."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self._fixed = [self._encode(text) for text in BEFORE_NUMBERS]
        singles = [self._encode(text) for text in (" ", " -", ".", *"0123456789")]
        if any(len(tokens) != 1 for tokens in singles):
            raise InputError("This model's tokenizer does not split numbers into digits. Use head decoding.")
        self._plus, self._minus, self._point, *self._digits = (tokens[0] for tokens in singles)

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False)

    def _allowed(self, number: list[int], signed: bool) -> list[int]:
        """What may follow these tokens of a number; nothing if it is whole."""
        if not number:
            return [self._plus, self._minus] if signed else [self._plus]
        if len(number) == 1 or number[-1] == self._point:
            return self._digits
        if self._point in number:
            return []
        # JSON allows no digit after a leading zero.
        return (
            [*self._digits, self._point]
            if len(number) <= _MAX_WHOLE_DIGITS and number[1] != self._digits[0]
            else [self._point]
        )

    def _guess(self, drafted: list[list[int]], index: int, number: list[int]) -> Iterator[int]:
        """The rest of the draft, after these tokens of the number at `index`."""
        own = drafted[index]
        yield from own[-1:] if self._point in number else own[min(len(number), len(own) - 2) :]
        for fixed, later in zip(self._fixed[index + 1 :], drafted[index + 1 :], strict=True):
            yield from (*fixed, *later)

    def _reason(self, text: Continuation, limit: int) -> None:
        """Free words, until the model opens its JSON, ends its turn or runs out of tokens."""
        for _ in range(limit):
            token = int(text.prefix.model.logits_of(text.hidden())[: len(self.tokenizer)].argmax())
            if token in self.tokenizer.added_tokens_decoder or "{" in self.tokenizer.decode([token]):
                break
            text.tokens.append(token)
        if text.tokens and not self.tokenizer.decode(text.tokens[-1:]).endswith("\n"):
            text.tokens += self._encode("\n")

    def write(self, text: Continuation, draft: FloatArray, reasoning_tokens: int = 0) -> str:
        """The answer. `draft` is a trajectory that it is likely to resemble."""
        self._reason(text, reasoning_tokens)
        drafted = [self._encode(f" {number}") for number in numbers_of_answer(np.nan_to_num(draft).clip(-250, 250))]
        for index, fixed in enumerate(self._fixed):
            text.tokens += fixed
            number: list[int] = []
            while allowed := self._allowed(number, signed=index % 3 < 2):
                number.append(text.choose(allowed, partial(self._guess, drafted, index, number)))
        return self.tokenizer.decode(text.tokens) + CLOSING
