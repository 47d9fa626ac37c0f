"""A vision-language model behind an OpenAI-compatible server, which is sent our prompts with their pictures."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode, encode
from kept.configuration import KeptConfig
from prompts.answer import ANSWER_SCHEMA, MOST_ANSWER_TOKENS
from prompts.messages import Prompt
from prompts.templates import Templates

TIMEOUT_S = 120.0


class ServerError(InputError):
    """The server cannot be reached, or has refused a request."""


@dataclass(eq=False)
class ServedModel:
    """Stands where a `KeptModel` would. It has that one's settings and templates, and no weights."""

    server: Any
    """A `ChatServer`, whose client takes a second to import."""
    config: KeptConfig
    templates: Templates
    name_or_path: str
    folder: Path | None
    """Where its settings came from, and where its own knowledge base is looked for."""
    device: Any
    """On which a place backbone and a detector run."""
    hub_access: dict[str, Any] | None = None

    def _picture(self, frame: Frame) -> dict[str, Any]:
        """Return the frame as a part of a message, no larger than the model would see it in this process."""
        image, config = decode(frame), self.config
        if config.image_size is not None:  # without loss, so that a tuned model gives the answers that it does here
            kind, data = "png", encode(image.resize(config.image_size[::-1]), "PNG")
        else:
            scale = min(1.0, math.sqrt(config.max_pixels / (image.width * image.height)))
            image = image.resize([max(1, int(scale * side)) for side in image.size])
            kind, data = "jpeg", encode(image, "JPEG", quality=95, subsampling=0)
        return {
            "type": "image_url",
            "image_url": {"url": f"data:image/{kind};base64,{base64.b64encode(data).decode()}"},
        }

    def write(self, prompts: Sequence[Prompt], reasoning_tokens: int) -> list[str]:
        """Return the model's text for each prompt. Where it may reason first, no schema can hold it to the answer."""
        picture = cache(self._picture)

        def messages_of(prompt: Prompt) -> list[dict[str, Any]]:
            frames, messages = (each.frame for each in prompt.pictures), []
            for message in prompt.messages:
                parts = [picture(next(frames)) if part["type"] == "image" else part for part in message["content"]]
                messages.append({"role": message["role"], "content": parts})
            return messages

        schema = None if reasoning_tokens else ANSWER_SCHEMA
        return self.server.answers(list(map(messages_of, prompts)), MOST_ANSWER_TOKENS + reasoning_tokens, schema)
