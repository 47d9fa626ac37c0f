"""The base of our pipelines, which work on whole batches, and checks of what they are given."""

import logging
import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from inspect import signature
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from datasets import Dataset, DatasetDict
from transformers import Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from data_builders.errors import InputError, UnknownOptionError
from data_builders.geometry import FloatArray
from data_builders.knowledge.store import look_for_frames_in
from data_builders.progress import notices
from data_builders.runtime.turns import turn_at

_PASSED_ON_BY_TRANSFORMERS = ("local_files_only",)
_LIKE_A_KEY = 0.78


class BatchPipeline(Pipeline):
    """`preprocess` takes one input, `_forward` a list of them with the `options`, and `postprocess` one result."""

    options: ClassVar[tuple[str, ...]] = ()
    input_keys: ClassVar[tuple[str, ...]] = ()
    stored_columns: ClassVar[tuple[str, ...]] = ()
    """Those of a prepared dataset that are named as an option is."""
    unused_columns: ClassVar[tuple[str, ...]] = ()
    """The other columns of a prepared dataset, which need no warning."""
    other_names: ClassVar[dict[str, str]] = {"image": "frames", "images": "frames"}
    """What a caller may take a key of an input to be called."""
    # A model that needs a processor brings its own.
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = _load_tokenizer = False

    _warned_of: tuple[str, ...] = ()

    def _sanitize_parameters(self, **parameters: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        if unknown := sorted(parameters.keys() - {*self.options, *_PASSED_ON_BY_TRANSFORMERS}):
            raise UnknownOptionError(f"{unknown[0]} is not an option of this pipeline. {self._home_of(unknown[0])}")
        return {}, {name: value for name, value in parameters.items() if name in self.options}, {}

    def _home_of(self, name: str) -> str:
        if name in self.input_keys:
            return f'It belongs in the input, as in {{"{name}": ...}}.'
        if name in (*signature(type(self).__init__).parameters, "device", "dtype"):
            return "Give it to pipeline()."
        if hasattr(self, "stream") and name in signature(self.stream).parameters:
            return "Give it to stream()."
        return f"The options are {', '.join(self.options)}."

    def _require_keys(self, item: Any) -> Any:
        """Other keys, such as a dataset's further columns, are passed over with a warning, unless they are mistakes."""
        if not isinstance(item, Mapping):
            return item
        absent = [key for key in self.input_keys if key not in item]
        for key in (key for key in item if isinstance(key, str) and key not in self.input_keys):
            if meant := get_close_matches(self.other_names.get(key.lower(), key.lower()), absent, 1, _LIKE_A_KEY):
                raise InputError(f"{key[:80]!r} is not a key of an input. Did you mean {meant[0]!r}?")
            if key in self.options and key not in self.stored_columns:
                raise InputError(f"{key!r} is not a key of an input. Give it to the call, as in {key}=...")
            if key not in (*self.stored_columns, *self.unused_columns, *self._warned_of):
                self._warned_of = (*self._warned_of, key)
                notices.warning(
                    "%r is not a key of an input, and is not used. They are %s.", key[:80], ", ".join(self.input_keys)
                )
        return item

    def options_with(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """The options that the pipeline was made with, and those of one call on top."""
        return self._forward_params | self._sanitize_parameters(**parameters)[1]

    def postprocess(self, result: Any) -> dict[str, Any]:
        return result.to_json()

    def __call__(self, inputs: Any, batch_size: int | None = None, **parameters: Any) -> Any:
        """One result for one input; a list of results for a list, a Dataset or any other iterable."""
        if isinstance(inputs, DatasetDict):
            raise InputError('The input is a DatasetDict. Give one of its splits, such as dataset["train"].')
        if isinstance(inputs, Dataset) and inputs.info.dataset_name:
            look_for_frames_in(Path(inputs.info.dataset_name))  # all that a Dataset tells of where it came from
        single = isinstance(inputs, Mapping | str | bytes) or not isinstance(inputs, Iterable)
        size = next(size for size in (batch_size, self._batch_size, 1) if size is not None)
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"batch_size is {size!r}. Give 1 or more.")
        options = self.options_with(parameters)
        items, results = iter([inputs] if single else inputs), []
        while given := list(islice(items, int(size))):
            with turn_at(self.model):
                batch = [self.preprocess(self._require_keys(item)) for item in given]
                results += [self.postprocess(result) for result in self.forward(batch, **options)]
        return results[0] if single else results

    def save_pretrained(self, save_directory: str | os.PathLike[str] | None = None, **options: Any) -> None:
        self.model.save_pretrained(save_directory, **options)

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        return self.model.push_to_hub(repo_id, **options)

    @classmethod
    def register(cls, task: str, model: type, bundled: Path) -> None:
        if task not in PIPELINE_REGISTRY.supported_tasks:
            PIPELINE_REGISTRY.register_pipeline(task, cls, pt_model=model, default={"model": (str(bundled), None)})
            # transformers warns that a default model may change on the Hub. Ours comes with the package.
            logging.getLogger("transformers.pipelines").addFilter(
                lambda record: f"defaulted to {bundled} " not in record.getMessage()
            )


def numbers_of(item: Mapping[str, Any], name: str, shapes: list[tuple[int, ...]], expected: str) -> FloatArray:
    """`item[name]` as finite numbers in one of `shapes`."""
    try:
        values = np.array(item[name], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {expected}.") from None
    if values.shape not in shapes:
        raise InputError(f"{name} has the shape {values.shape}. It must be {expected}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds a number that is not finite. Replace it, or skip this moment.")
    return values


def require_columns(items: Iterable[Any], *names: str) -> None:
    """For a collator. A Trainer drops the columns of a Dataset that the model does not take, unless told not to."""
    for item in items:
        if isinstance(item, Mapping) and (missing := [name for name in names if name not in item]):
            raise InputError(f"A row has no {missing[0]}. With a Trainer, set remove_unused_columns=False.")
