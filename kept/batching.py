"""From prompts to the tensors that KeptModel takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from data_builders.drives.clip import FUTURE_TIMES, STEP_S, Clip, constant_velocity
from data_builders.drives.obstacles import Obstacle
from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode, encode
from kept.backbones.families import backbone_of
from kept.backbones.layout import shown_shape
from kept.configuration import KeptConfig
from kept.legacy import inputs as legacy
from kept.modeling import IGNORED
from kept.retrieval.alignment import align
from kept.retrieval.draft import Draft, without_draft
from kept.retrieval.exemplars import Exemplar
from kept.trajectories.kinematics import box_vector
from kept.trajectories.markers import EVIDENCE_SIZE, exemplar_numbers, obstacle_numbers, target_numbers
from prompts.answer import chosen_spans
from prompts.messages import MARKER, Box, Prompt

Vision = Callable[[list[Frame]], list[Tensor]]
"""Gives each frame's visual tokens (rows, columns, width)."""


@dataclass(frozen=True)
class Example:
    prompt: Prompt
    answer: str | None = None
    """The text to learn."""
    mirrored: bool = False
    draft: Draft | None = None
    """Its exemplars are the prompt's, in the same order."""
    for_the_gate: Sequence[Exemplar] | None = None
    """What the memory gate of an earlier format is to weigh. None leaves the gate out."""
    choices_only: bool = False
    """Whether to learn only the tokens of a plan's answer that the grammar leaves to the model."""


@dataclass(frozen=True)
class _MirroredFrame:
    frame: Frame

    def exists(self) -> bool:
        return self.frame.exists()

    def read(self) -> bytes:
        return encode(ImageOps.mirror(decode(self.frame)), "BMP")


def _evidence(draft: Draft) -> np.ndarray:
    """Return how each exemplar was found, and its weight: (exemplars, `EVIDENCE_SIZE`) numbers of about 1."""
    aligned = draft.aligned
    found = [
        [
            2.0,
            each.is_by_place,
            each.query_pose is not None,
            each.yaw is not None,
            2 * (each.recognition or 0.0),
            each.similarity,
            0.0 if each.probability is None else 2 + math.log(each.probability + 1e-5) / 3,
            2 * each.on_map,
        ]
        for each in aligned.exemplars
    ]
    weights = [2 * draft.weights, np.log1p(100 * draft.weights) / 2]
    mismatches = [2 * aligned.mismatches[:, -1].clip(max=1.5), 2 * aligned.mismatches.mean(axis=1).clip(max=1.5)]
    columns = [np.reshape(found, (-1, 8)), *weights, *mismatches, np.arcsinh(20 * aligned.misalignments)]
    return np.column_stack(columns).reshape(-1, EVIDENCE_SIZE)


def _no_draft(history: np.ndarray, clips: Sequence[Clip]) -> Draft:
    return without_draft(history, align(history, [Exemplar(clip, 0.0) for clip in clips]))


def _marker_numbers(example: Example, config: KeptConfig) -> list[np.ndarray]:
    """Return the numbers for each of the prompt's markers."""
    prompt, size = example.prompt, config.marker_size
    target = prompt.target
    numbers: dict[Clip | Obstacle, np.ndarray] = {}
    if target is not None and config.is_legacy:
        scenes = [target, *prompt.exemplars]
        numbers = {scene: legacy.marker_numbers(scene, target, prompt.aligned.get(scene))[:size] for scene in scenes}
    elif target is not None:
        draft = example.draft or _no_draft(target.history, prompt.exemplars)
        aligned, history = draft.aligned, target.history
        rows = exemplar_numbers(history, draft.trajectory, aligned.past_steps, aligned.futures, _evidence(draft))
        numbers = dict(zip(prompt.exemplars, rows, strict=True))
        numbers[target] = target_numbers(target, draft.trajectory, draft.certainty, float(draft.weights.sum()))
        if prompt.obstacle is not None:
            numbers[prompt.obstacle] = obstacle_numbers(history, draft.trajectory, prompt.obstacle)
    return [
        np.pad(box_vector(scene.outline, scene.camera), (0, size))[:size] if isinstance(scene, Box) else numbers[scene]
        for scene in prompt.scenes
    ]


def _draft_tensors(examples: Sequence[Example], markers: list[list[int]], readouts: list[int]) -> dict[str, Tensor]:
    """Return what the head needs of each row's exemplars. One whose marker a template left out reads the target's."""
    # At least one place, so that in training every process runs the head.
    shape = len(examples), max(1, *(len(example.prompt.exemplars) for example in examples))
    futures, weights = np.zeros((*shape, len(FUTURE_TIMES), 2), np.float32), np.zeros(shape, np.float32)
    places = np.repeat(np.array(readouts)[:, None], shape[1], axis=1)
    for row, example in enumerate(examples):
        if (draft := example.draft) is not None:
            count, place_of = len(draft.aligned), dict(zip(example.prompt.scenes, markers[row], strict=True))
            futures[row, :count], weights[row, :count] = draft.aligned.futures, draft.weights
            places[row, :count] = [place_of.get(clip, readouts[row]) for clip in example.prompt.exemplars]
    arrays = {"exemplar_places": places, "exemplar_futures": futures, "draft_weights": weights}
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


class Batcher:
    """Rows are padded on the right, and never truncated."""

    def __init__(self, processor: Any, config: KeptConfig) -> None:
        self.processor, self.config = processor, config
        self.tokenizer = processor.tokenizer
        self.backbone = backbone_of(config.vlm_config)
        self._marker_text = self.backbone.marker_in(self.tokenizer)
        self._marker = self.tokenizer.convert_tokens_to_ids(self._marker_text)

    def image(self, frame: Frame) -> Image.Image:
        """`frame` at the size at which the model sees it."""
        config = self.config
        if config.image_size is None:
            fit = self.backbone.fitted_in_shape if config.keeps_frame_shape else self.backbone.fitted
            return fit(decode(frame), config.vlm_config, config.max_pixels)
        return self.backbone.resized(decode(frame), config.vlm_config, *config.image_size)

    def shape_of(self, image: Image.Image) -> tuple[int, int]:
        """The rows and columns of visual tokens that a resized image gives."""
        side = self.backbone.token_pixels(self.config.vlm_config)
        return image.height // side, image.width // side

    def grids_of(self, shapes: Sequence[Sequence[int]]) -> Tensor:
        return torch.tensor([self.backbone.grid(self.config.vlm_config, *shape) for shape in shapes])

    def _images(self, examples: Sequence[Example], vision: Vision | None) -> tuple[list[Any], dict[str, Any]]:
        """Each picture's shape in tokens, and the part of the batch that holds the pictures."""
        shown = [(picture.frame, example.mirrored) for example in examples for picture in example.prompt.pictures]
        if not shown:
            return [], {}
        if vision is not None:
            tokens = vision([_MirroredFrame(frame) if mirrored else frame for frame, mirrored in shown])
            return [image.shape[:2] for image in tokens], {"image_tokens": [image.flatten(0, 1) for image in tokens]}
        images = [ImageOps.mirror(self.image(frame)) if mirrored else self.image(frame) for frame, mirrored in shown]
        pixels = self.backbone.pixel_values(self.processor, images)
        return [self.shape_of(image) for image in images], {"pixel_values": pixels}

    def _tokenized(self, prompts: list[Prompt], shapes: list[Any]) -> list[list[int]]:
        """As the processor would, which cannot take images that are encoded already."""
        texts = self.processor.apply_chat_template([prompt.messages for prompt in prompts], add_generation_prompt=True)
        if not all(text.strip() for text in texts):
            raise InputError(
                f"{self.config.base_model or 'The model'}: its chat template has no roles, so the prompt is empty. "
                "Use an instruction-tuned checkpoint, such as Qwen/Qwen2-VL-2B-Instruct."
            )
        rows = self.tokenizer([text.replace(MARKER, self._marker_text) for text in texts])["input_ids"]
        vlm_config, remaining = self.config.vlm_config, iter(shapes)
        if sum(row.count(vlm_config.image_token_id) for row in rows) != len(shapes):
            raise InputError("A template spells out an image's token. Write {{ frame.image }} in its place.")
        expanded: list[list[int]] = [[] for _ in rows]
        for row, tokens in zip(rows, expanded, strict=True):
            for token in row:
                if token == vlm_config.image_token_id:
                    tokens += self.backbone.image_ids(self.processor, vlm_config, math.prod(next(remaining)))
                else:
                    tokens.append(token)
        return expanded

    def _answer(self, example: Example) -> tuple[list[int], list[int]]:
        """Its tokens and their labels."""
        if not example.answer:
            return [], []
        if not example.choices_only:
            tokens = self.tokenizer.encode(example.answer + self.backbone.end_of_turn, add_special_tokens=False)
            return tokens, tokens
        spans = chosen_spans(example.answer)
        encoded = self.tokenizer(example.answer[: spans[-1][1]], add_special_tokens=False, return_offsets_mapping=True)
        is_chosen = np.zeros(len(example.answer), bool)
        for start, end in spans:
            is_chosen[start:end] = True
        # A space's offsets may be trimmed to nothing, at its end.
        starts = [min(start, end - 1) for start, end in encoded["offset_mapping"]]
        return encoded["input_ids"], np.where(is_chosen[starts], encoded["input_ids"], IGNORED).tolist()

    def __call__(self, examples: Sequence[Example], vision: Vision | None = None) -> dict[str, Any]:
        """With `vision`, the batch holds the tokens that it gives for each frame in place of pixels."""
        prompts = [example.prompt for example in examples]
        shapes, images = self._images(examples, vision)
        ages = [round(picture.seconds_ago / STEP_S) for prompt in prompts for picture in prompt.pictures]
        shown = [shown_shape(self.config.layout, shape, age) for shape, age in zip(shapes, ages, strict=True)]
        questions = self._tokenized(prompts, shown)
        answers, labels = zip(*map(self._answer, examples), strict=True)
        rows = [question + answer for question, answer in zip(questions, answers, strict=True)]
        if (longest := max(map(len, rows))) > (limit := self.config.get_text_config().max_position_embeddings):
            raise InputError(f"A prompt has {longest} tokens, and the model takes {limit}. Lower top-k or max_pixels.")

        markers = [[place for place, token in enumerate(question) if token == self._marker] for question in questions]
        if [len(places) for places in markers] != [len(prompt.scenes) for prompt in prompts]:
            raise InputError(f"A template spells out {MARKER}. Write {{{{ scene.marker }}}} in its place.")
        readouts = [
            places[-1] if places and prompt.target else len(question) - 1
            for places, prompt, question in zip(markers, prompts, questions, strict=True)
        ]
        batch = {
            "input_ids": _padded(rows, self.tokenizer.pad_token_id),
            "attention_mask": _padded([[1] * len(row) for row in rows], 0),
            "readout": torch.tensor(readouts),
        }
        if images:
            batch |= images | {"image_grid_thw": self.grids_of(shapes)}
            batch["frame_steps"] = torch.tensor(ages)
        if any(markers):
            numbers = [row for example in examples for row in _marker_numbers(example, self.config)]
            batch["scenes"] = torch.from_numpy(np.array(numbers))
            batch["scene_places"] = torch.tensor(
                [(row, place) for row, places in enumerate(markers) for place in places]
            )
        if targets := [prompt.target for prompt in prompts if prompt.target]:
            batch["constant_velocity"] = torch.tensor(np.array([constant_velocity(t.history) for t in targets])).float()
            if any(example.for_the_gate is not None for example in examples):
                batch |= legacy.gate_tensors(targets, [example.for_the_gate or () for example in examples])
            elif self.config.candidates and not self.config.is_legacy:
                batch |= _draft_tensors(examples, markers, readouts)
        if any(answers):
            batch["labels"] = _padded([[IGNORED] * len(q) + a for q, a in zip(questions, labels, strict=True)], IGNORED)
        return batch


def up_to_readout(batch: dict[str, Any], image_token: int) -> dict[str, Any]:
    """`batch` less the text after the token that the head reads, which a causal model's head cannot see."""
    end = int(batch["readout"].max()) + 1
    if (batch["input_ids"][:, end:] == image_token).any():  # a template may put a picture there
        end = batch["input_ids"].shape[1]
    cut = {name: batch[name][:, :end] for name in ("input_ids", "attention_mask")}
    return {name: value for name, value in batch.items() if name != "labels"} | cut


def padded_to(batch: dict[str, Any], multiple: int | None, pad_token: int) -> dict[str, Any]:
    """Return `batch` with its rows padded to a `multiple` of that many tokens, so that few shapes reach the GPU."""
    more = -batch["input_ids"].shape[1] % (multiple or 1)
    fillers = {"input_ids": pad_token, "attention_mask": 0, "labels": IGNORED}
    return batch | {name: pad(batch[name], (0, more), value=value) for name, value in fillers.items() if name in batch}


def _padded(rows: list[list[int]], value: int) -> Tensor:
    return pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=value)
