"""From prompts to the tensors that KeptModel takes, through qwen-vl-utils and the Qwen processor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from qwen_vl_utils import fetch_image
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from data_builders.drives.clip import STEP_S, constant_velocity
from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode
from kept.backbones.qwen import END_OF_TURN
from kept.configuration import KeptConfig
from kept.kinematics import scene_vector
from kept.modeling import IGNORED
from kept.retrieval.exemplars import EVIDENCE_SIZE, PATH_POINTS, Exemplar
from prompts.messages import MARKER, Prompt


@dataclass(frozen=True)
class Example:
    prompt: Prompt
    answer: str | None = None
    """The text to learn."""
    mirrored: bool = False
    candidates: Sequence[Exemplar] | None = None
    """What the memory gate is to weigh, as they were recalled. None leaves the gate out."""


class Batcher:
    """Rows are padded on the right, and never truncated."""

    def __init__(self, processor: Any, config: KeptConfig) -> None:
        self.processor, self.config = processor, config
        self.tokenizer = processor.tokenizer
        self._marker = self.tokenizer.convert_tokens_to_ids(MARKER)

    def image(self, frame: Frame) -> Image.Image:
        """`frame` at the size at which the model sees it."""
        config, patches = self.config, self.processor.image_processor
        token = patches.patch_size * patches.merge_size
        if config.image_size is None:
            # qwen-vl-utils assumes that 2 x 2 patches make a token.
            return fetch_image({"image": decode(frame), "max_pixels": config.max_pixels}, image_patch_size=token // 2)
        height, width = config.image_size
        if height % token or width % token:
            raise InputError(f"The model's image_size is {config.image_size}. Give multiples of {token} pixels.")
        return decode(frame).resize((width, height))  # bicubic, as qwen-vl-utils is, which would impose its own limit

    def _with_pixels(self, texts: list[str], examples: Sequence[Example]) -> tuple[list[list[int]], dict[str, Any]]:
        images = [
            ImageOps.mirror(image) if example.mirrored else image
            for example in examples
            for image in (self.image(picture.frame) for picture in example.prompt.pictures)
        ]
        encoded = self.processor(
            text=texts, images=images or None, do_resize=False, disable_grouping=False, return_mm_token_type_ids=False
        )
        pixels = {name: torch.as_tensor(encoded[name]) for name in ("pixel_values", "image_grid_thw") if images}
        return [list(ids) for ids in encoded["input_ids"]], pixels

    def _with_tokens(self, texts: list[str], tokens: list[Tensor]) -> tuple[list[list[int]], dict[str, Any]]:
        """What the processor does, for images that are encoded already."""
        merge, pad = self.processor.image_processor.merge_size, self.config.vlm_config.image_token_id
        rows, counts = self.tokenizer(texts)["input_ids"], (image.shape[:2].numel() for image in tokens)
        if sum(row.count(pad) for row in rows) != len(tokens):
            raise InputError("A template spells out an image's token. Write {{ frame.image }} in its place.")
        grids = torch.tensor([[1, image.shape[0] * merge, image.shape[1] * merge] for image in tokens])
        images = {"image_tokens": [image.flatten(0, 1) for image in tokens], "image_grid_thw": grids} if tokens else {}
        return [
            [same for token in row for same in [token] * (next(counts) if token == pad else 1)] for row in rows
        ], images

    def __call__(
        self, examples: Sequence[Example], vision: Callable[[list[Frame]], list[Tensor]] | None = None
    ) -> dict[str, Any]:
        """With `vision`, the batch holds the tokens that it gives for each frame in place of pixels."""
        prompts = [example.prompt for example in examples]
        texts = self.processor.apply_chat_template([p.messages for p in prompts], add_generation_prompt=True)
        if vision is None:
            questions, images = self._with_pixels(texts, examples)
        else:
            questions, images = self._with_tokens(texts, vision([shown.frame for p in prompts for shown in p.pictures]))
        answers: list[list[int]] = [
            self.tokenizer.encode(example.answer + END_OF_TURN, add_special_tokens=False) if example.answer else []
            for example in examples
        ]
        rows = [question + answer for question, answer in zip(questions, answers, strict=True)]
        if (longest := max(map(len, rows))) > (limit := self.config.get_text_config().max_position_embeddings):
            raise InputError(f"A prompt has {longest} tokens, and the model takes {limit}. Lower top-k or max_pixels.")

        markers = [[place for place, token in enumerate(question) if token == self._marker] for question in questions]
        if [len(places) for places in markers] != [len(prompt.scenes) for prompt in prompts]:
            raise InputError(f"A template spells out {MARKER}. Write {{{{ scene.marker }}}} in its place.")
        batch = {
            "input_ids": _padded(rows, self.tokenizer.pad_token_id),
            "attention_mask": _padded([[1] * len(row) for row in rows], 0),
            "readout": torch.tensor([m[-1] if m else len(q) - 1 for m, q in zip(markers, questions, strict=True)]),
        }
        if images:
            batch |= images
            ages = [round(picture.seconds_ago / STEP_S) for prompt in prompts for picture in prompt.pictures]
            batch["frame_steps"] = torch.tensor(ages)
        if any(markers):
            batch["scenes"] = torch.from_numpy(np.array([scene_vector(s) for p in prompts for s in p.scenes]))
            batch["scene_places"] = torch.tensor(
                [(row, place) for row, places in enumerate(markers) for place in places]
            )
        if targets := [prompt.target for prompt in prompts if prompt.target]:
            batch["constant_velocity"] = torch.tensor(np.array([constant_velocity(t.history) for t in targets])).float()
            if any(example.candidates is not None for example in examples):
                batch["history"] = torch.tensor(np.array([target.history[:, :2] for target in targets])).float()
                batch |= _candidate_tensors(examples)
        if any(answers):
            batch["labels"] = _padded(
                [[IGNORED] * len(q) + a for q, a in zip(questions, answers, strict=True)], IGNORED
            )
        return batch


def _candidate_tensors(examples: Sequence[Example]) -> dict[str, Tensor]:
    # At least one place, so that in training every process runs the gate.
    shape = len(examples), max(1, *(len(example.candidates or ()) for example in examples))
    paths, evidence = np.zeros((*shape, PATH_POINTS, 2), np.float32), np.zeros((*shape, EVIDENCE_SIZE), np.float32)
    mask = np.zeros(shape, bool)
    for row, example in enumerate(examples):
        for place, exemplar in enumerate(example.candidates or ()):
            paths[row, place], evidence[row, place], mask[row, place] = exemplar.path(), exemplar.evidence(), True
        if example.mirrored:
            paths[row, ..., 1] *= -1
    arrays = {"exemplar_paths": paths, "exemplar_evidence": evidence, "exemplar_mask": mask}
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def _padded(rows: list[list[int]], value: int) -> Tensor:
    return pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=value)
