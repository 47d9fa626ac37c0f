"""Requests to an OpenAI-compatible server, through the official client."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from multiprocessing.pool import ThreadPool
from typing import Any
from urllib.parse import urlsplit

import openai

from data_builders.arguments import require_counts, setting
from data_builders.errors import InputError
from data_builders.progress import notices
from data_builders.serving.hosts import is_loopback
from kept.engines.served import ServerError

KEY_VARIABLE = "OPENAI_API_KEY"
_RETRIES = 3  # after a timeout, a lost connection, or a status such as 429 or 503. The client waits longer each time.
_CONNECTING_S = 10.0
_SHORTEST_SECRET = 4  # a shorter key, such as "x" or "1", is a placeholder, and is also a part of every answer
_NOT_UNDERSTOOD = openai.BadRequestError, openai.UnprocessableEntityError

Messages = list[dict[str, Any]]


def _require_url(url: Any) -> str:
    """The URL is repeated in results and errors, so it may hold no secret."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except (ValueError, TypeError, AttributeError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{setting('server')} is not a URL. Give one such as http://127.0.0.1:8000/v1.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(f"{setting('server')} holds a password or a query. Put the key in {KEY_VARIABLE} instead.")
    return url if parts.path.strip("/") else f"{url.rstrip('/')}/v1"


class ChatServer:
    """Asks one model on a server.

    Args:
        model: its name there. None takes the only one that the server lists.
        timeout: the seconds for which each try of a request waits.
        at_once: the most requests that run side by side.
    """

    def __init__(self, url: str, model: str | None, timeout: float, at_once: int) -> None:
        require_counts(batch_size=at_once)
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InputError(f"{setting('server_timeout')} is {timeout!r}. Give seconds above 0.")
        self.url, self._timeout, self._at_once = _require_url(url), timeout, at_once
        self._key = os.environ.get(KEY_VARIABLE, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise InputError(f"{KEY_VARIABLE} holds a character that no key has. Copy the key again.")
        limits = openai.Timeout(timeout, connect=min(timeout, _CONNECTING_S))
        self._client = openai.OpenAI(
            base_url=self.url, api_key=self._key or "none", timeout=limits, max_retries=_RETRIES
        )
        self.takes_schema = True
        self.model = model or self._only_model()

    @property
    def is_on_this_machine(self) -> bool:
        return is_loopback(urlsplit(self.url).hostname or "")

    def _without_key(self, text: str) -> str:
        return text.replace(self._key, "[the key]") if len(self._key) >= _SHORTEST_SECRET else text

    def _cause(self, error: Exception) -> str:
        if isinstance(error, openai.APITimeoutError):
            remedy = f"Raise {setting('server_timeout')}, or lower {setting('batch_size')}."
            return f"gave no answer within {self._timeout:g} s, in {_RETRIES + 1} tries. {remedy}"
        if isinstance(error, openai.APIConnectionError):
            return "cannot be reached, or dropped the connection. Check the URL, and that the server is running."
        if not isinstance(error, openai.APIStatusError):
            return "does not answer as an OpenAI-compatible server does. Check the URL, which usually ends in /v1."
        remedies = {
            401: f"Check the key in {KEY_VARIABLE}.",
            403: f"Check the key in {KEY_VARIABLE}.",
            404: f"Check the URL, which usually ends in /v1, and {setting('server_model')}.",
            429: f"Lower {setting('batch_size')}, or try again later.",
        }
        remedy = remedies.get(error.status_code, "Its log may tell more.")
        said = " ".join(self._without_key(error.response.text).split())[:300]
        return f"answered with status {error.status_code} ({said}). {remedy}"

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """The client does not check a reply's shape, so a wrong one fails only where it is read."""
        try:
            yield
        except (openai.OpenAIError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ServerError(f"{self.url}: {self._cause(error)}") from None  # the client's error may repeat the key

    def _only_model(self) -> str:
        with self._talking():
            names = [self._without_key(model.id) for model in self._client.models.list().data]
        if len(names) != 1:
            some = f", such as {', '.join(names[:3])}" if names else ""
            raise InputError(f"{self.url}: lists {len(names)} models{some}. Name one with {setting('server_model')}.")
        return names[0]

    def _complete(self, messages: Any, most_tokens: int, **options: Any) -> str:
        reply = self._client.chat.completions.create(
            model=self.model, messages=messages, temperature=0, max_completion_tokens=most_tokens, **options
        )
        return self._without_key(reply.choices[0].message.content or "")

    def _answer(self, messages: Messages, most_tokens: int, schema: dict[str, Any] | None) -> str:
        if schema is None or not self.takes_schema:
            return self._complete(messages, most_tokens)
        wanted = {"type": "json_schema", "json_schema": {"name": "plan", "strict": True, "schema": schema}}
        try:
            return self._complete(messages, most_tokens, response_format=wanted)
        except _NOT_UNDERSTOOD:
            answer = self._complete(messages, most_tokens)  # if this fails too, the schema was not the cause
        if self.takes_schema:
            self.takes_schema = False
            notices.info("%s: takes no JSON schema, so the prompt alone asks for the answer's form.", self.url)
        return answer

    def answers(self, chats: Sequence[Messages], most_tokens: int, schema: dict[str, Any] | None) -> list[str]:
        """Return the model's answer to each chat. `schema` is the JSON schema that they are to follow, if any."""
        # Unlike an executor's, this pool's threads do not keep an interrupted program waiting for a stalled server.
        with self._talking(), ThreadPool(max(1, min(self._at_once, len(chats)))) as pool:
            return list(pool.imap(partial(self._answer, most_tokens=most_tokens, schema=schema), chats))
