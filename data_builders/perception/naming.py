"""Asking a pretrained vision-language model what a part of a frame shows."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from transformers import AutoModelForImageTextToText, AutoProcessor

from data_builders.drives.obstacles import PixelBox
from data_builders.hub.helper_models import load_helper
from data_builders.runtime.sharding import choose_device

_QUESTION = "What object is this? Answer in one or two words."
_MARGIN = 0.2  # of the longer side of a box. The crop is square, since a processor may stretch it to that.
_MOST_TOKENS = 10


class Namer:
    """`name` is the folder or Hub id of an instruction-tuned model that `AutoModelForImageTextToText` opens."""

    def __init__(self, name: str, device: Any = None) -> None:
        wanted = "a pretrained vision-language model, such as HuggingFaceTB/SmolVLM-256M-Instruct"
        self._model, self._processor = load_helper(name, AutoModelForImageTextToText, AutoProcessor, wanted)
        self._model.to(choose_device(device))
        if hasattr(self._processor.image_processor, "do_image_splitting"):  # a crop has too few pixels for tiles
            self._processor.image_processor.do_image_splitting = False

    @torch.no_grad()
    def __call__(self, image: Image.Image, box: PixelBox) -> str | None:
        """Return a few words for what is in `box`, or None if the model says nothing."""
        corners = np.reshape(box, (2, 2))
        reach = (0.5 + _MARGIN) * np.ptp(corners, axis=0).max()
        left, top, right, bottom = np.add(corners.mean(axis=0), [[-reach], [reach]]).clip(0, image.size).ravel()
        crop = image.crop((left, top, right, bottom))
        content = [{"type": "image", "image": crop}, {"type": "text", "text": _QUESTION}]
        inputs = self._processor.apply_chat_template(
            [{"role": "user", "content": content}],
            add_generation_prompt=True,
            tokenize=True,
            return_dict=True,
            return_tensors="pt",
        ).to(self._model.device)
        (tokens,) = self._model.generate(**inputs, max_new_tokens=_MOST_TOKENS, do_sample=False)
        answer = self._processor.decode(tokens[inputs["input_ids"].shape[1] :], skip_special_tokens=True)
        return " ".join(answer.partition(".")[0].lower().split()) or None
