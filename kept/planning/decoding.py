"""Decoding a text answer under a grammar, so that any model writes a whole trajectory.

Decoding is greedy, but a model that has learnt to reason writes the median of its belief for each coordinate. A pass
also feeds a guess at what follows. Guesses only save passes: every token comes from the model's own logits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from data_builders.drives.clip import HORIZON_S, STEP_S, constant_velocity
from data_builders.drives.timed_points import KMH_PER_MPS
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.engines.prefix import PrefixCache
from prompts.answer import BEFORE_NUMBERS, CLOSING, numbers_of_answer, one_decimal
from prompts.reasoning import PHRASES, axis_to_follow, named_end

_MAX_WHOLE_DIGITS = 3
_SHORTEST_GUESS, _FIRST_GUESS, _LONGEST_GUESS = 2, 32, 64
Guess = Callable[[list[int]], Iterator[int]]
"""Gives the tokens that are likely to follow those of a number that was begun."""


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

    def choose_median(self, numbers: dict[tuple[int, ...], float], near: float, guess: Guess) -> float:
        """Write the median of the model's belief over `numbers`, which are values under their tokens.

        The likeliest digits would be the mode of a flat and rough distribution, which misses by more. A first digit
        such as 1 may start 1.5 or 15.0, and is ranked by whichever of its numbers is nearest to `near`.
        """
        begun, share = list[int](), 0.5
        rest = sorted(numbers, key=lambda tokens: abs(numbers[tokens] - near), reverse=True)
        while len(begun) < len(rest[0]):
            ranks = {tokens[len(begun)]: numbers[tokens] for tokens in rest}
            allowed, chosen = sorted(ranks, key=ranks.__getitem__), 0
            if len(allowed) > 1:
                logits = self.prefix.model.logits_of(self.hidden(partial(guess, begun)), allowed)
                chances = logits.float().softmax(dim=0).cpu().numpy()
                chosen = min(int(np.searchsorted(chances.cumsum(), share)), len(allowed) - 1)
                share = float((share - chances[:chosen].sum()) / max(chances[chosen], 1e-9))
            rest = [tokens for tokens in rest if tokens[len(begun)] == allowed[chosen]]
            begun.append(allowed[chosen])
            self.tokens.append(allowed[chosen])
        return numbers[rest[0]]


def _numbers_around(centre: float, room: float) -> list[str]:
    tenths = range(math.ceil(10 * (centre - room)), math.floor(10 * (centre + room)) + 1)
    return [one_decimal(tenth / 10) for tenth in tenths] or [one_decimal(centre)]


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
        return _numbers_around(steady[axis], room)

    def ends(self, axis: int) -> list[str]:
        """Those that the last point may have as its x (0) or y (1)."""
        return _numbers_around(constant_velocity(self.history)[-1, axis], self.acceleration * HORIZON_S**2 / 2)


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

    def _by_tokens(self, numbers: list[str]) -> dict[tuple[int, ...], float]:
        return {tuple(self._tokens_of(number)): float(number) for number in numbers}

    def reason(self, text: Continuation, limit: int, draft: str = "", reach: Reach | None = None) -> str:
        """Free words, until the model opens its JSON, ends its turn or runs out of tokens. `draft` is a guess.

        With `reach`, the end point that the words name is a median too. The draft must then name one.
        """
        drafted = self._encode(draft)

        def guess(*_: Any) -> Iterator[int]:
            return iter(drafted[len(text.tokens) :])

        for _ in range(limit):
            token = int(text.prefix.model.logits_of(text.hidden(guess))[: len(self.tokenizer)].argmax())
            if self._ends_reasoning(token):
                break
            text.tokens.append(token)
            if reach is not None and (axis := axis_to_follow(self.tokenizer.decode(text.tokens))) is not None:
                text.choose_median(self._by_tokens(reach.ends(axis)), named_end(draft)[axis], guess)
        if text.tokens and not self.tokenizer.decode(text.tokens[-1:]).endswith("\n"):
            text.tokens += self._encode("\n")
        return self.tokenizer.decode(text.tokens)

    def write(self, text: Continuation, draft: FloatArray, reach: Reach | None = None) -> str:
        """The answer, after any reasoning. `draft` is a trajectory that it is likely to resemble."""
        expected = numbers_of_answer(np.nan_to_num(draft).clip(-250, 250))
        drafted, start, written = list(map(self._tokens_of, expected)), len(text.tokens), list[float]()
        for index, fixed in enumerate(self._fixed):
            text.tokens += fixed
            guess = partial(self._guess, drafted, index)
            if reach is not None:
                numbers = self._by_tokens(reach.numbers(written))
                written.append(text.choose_median(numbers, float(expected[index]), guess))
                continue
            number: list[int] = []
            while allowed := self._allowed(number, signed=index % 3 < 2):
                number.append(text.choose(allowed, partial(guess, number)))
        return self.tokenizer.decode(text.tokens[start:]) + CLOSING
