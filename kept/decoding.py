"""Greedy decoding of a text answer under a grammar, so that any model writes a whole trajectory.

A pass also feeds a guess at what follows. Guesses only save passes: every token is the model's own choice.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from data_builders.drives.clip import STEP_S
from data_builders.drives.timed_points import KMH_PER_MPS
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.acceleration.prefix import PrefixCache
from prompts.answer import BEFORE_NUMBERS, CLOSING, numbers_of_answer, one_decimal
from prompts.reasoning import PHRASES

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


@dataclass(frozen=True, eq=False)
class Reach:
    """Holds each point of an answer to where the vehicle can get from the two before it."""

    history: FloatArray
    acceleration: float

    def numbers(self, written: list[float]) -> list[str]:
        """Those that may follow the numbers that are `written`. A velocity follows from the positions."""
        points, axis = divmod(len(written), 3)
        before, last = np.vstack([self.history[-2:], np.reshape(written[: 3 * points], (-1, 3))])[-2:, :2]
        if axis == 2:
            return [one_decimal(np.linalg.norm(written[-2:] - last) / STEP_S * KMH_PER_MPS)]
        steady, radius = 2 * last - before, self.acceleration * STEP_S**2 - 0.01
        # x leaves y some room, since both are rounded.
        room = math.sqrt(max(radius**2 - (written[-1] - steady[0]) ** 2, 0)) if axis else 0.98 * radius
        tenths = range(math.ceil(10 * (steady[axis] - room)), math.floor(10 * (steady[axis] + room)) + 1)
        return [one_decimal(tenth / 10) for tenth in tenths] or [one_decimal(steady[axis])]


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

    def _tokens_of(self, number: str) -> list[int]:
        digits = [self._point if each == "." else self._digits[int(each)] for each in number.removeprefix("-")]
        return [self._minus if number.startswith("-") else self._plus, *digits]

    def _guess(self, drafted: list[list[int]], index: int, number: list[int]) -> Iterator[int]:
        """The rest of the draft, after these tokens of the number at `index`."""
        own = drafted[index]
        yield from own[-1:] if self._point in number else own[min(len(number), len(own) - 2) :]
        for fixed, later in zip(self._fixed[index + 1 :], drafted[index + 1 :], strict=True):
            yield from (*fixed, *later)

    def _ends_reasoning(self, token: int) -> bool:
        piece = self.tokenizer.decode([token])
        return "{" in piece or (token in self.tokenizer.added_tokens_decoder and piece not in PHRASES)

    def reason(self, text: Continuation, limit: int, draft: str = "") -> str:
        """Free words, until the model opens its JSON, ends its turn or runs out of tokens. `draft` is a guess."""
        drafted = self._encode(draft)
        for _ in range(limit):
            hidden = text.hidden(lambda: iter(drafted[len(text.tokens) :]))
            token = int(text.prefix.model.logits_of(hidden)[: len(self.tokenizer)].argmax())
            if self._ends_reasoning(token):
                break
            text.tokens.append(token)
        if text.tokens and not self.tokenizer.decode(text.tokens[-1:]).endswith("\n"):
            text.tokens += self._encode("\n")
        return self.tokenizer.decode(text.tokens)

    def write(self, text: Continuation, draft: FloatArray, reach: Reach | None = None) -> str:
        """The answer, after any reasoning. `draft` is a trajectory that it is likely to resemble."""
        drafted = [self._tokens_of(number) for number in numbers_of_answer(np.nan_to_num(draft).clip(-250, 250))]
        start, written = len(text.tokens), list[float]()
        for index, fixed in enumerate(self._fixed):
            text.tokens += fixed
            number: list[int] = []
            allowed_after = partial(self._allowed, signed=index % 3 < 2)
            if reach is not None:
                allowed_after = partial(_following, [self._tokens_of(each) for each in reach.numbers(written)])
            while allowed := allowed_after(number):
                number.append(text.choose(allowed, partial(self._guess, drafted, index, number)))
            written.append(float(self.tokenizer.decode(number)))
        return self.tokenizer.decode(text.tokens[start:]) + CLOSING


def _following(choices: list[list[int]], begun: list[int]) -> list[int]:
    return sorted({each[len(begun)] for each in choices if each[: len(begun)] == begun and each != begun})
