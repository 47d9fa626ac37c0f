"""Files of predictions: our JSON lines, and the KEPT authors' list of responses."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.files.outputs import write_json, write_json_lines
from data_builders.files.text import parse_json, read_text
from data_builders.geometry import FloatArray
from data_builders.progress import notices
from prompts.answer import parse_answer, write_answer

Result = dict[str, Any]
"""`id` and the pipeline's result."""

_FARTHEST_M = 1e6
_SAME_TRUTH_M = 0.5


def path_of(result: Mapping[str, Any]) -> FloatArray | None:
    """Return the planner's path (6, 2), or None if it cannot be read or fell back on anything but the draft."""
    try:
        rows = np.array(result.get("trajectory"), dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    sound = rows.shape in ((6, 2), (6, 3)) and (abs(rows[:, :2]) < _FARTHEST_M).all()
    fallback = result.get("fallback")
    return rows[:, :2] if sound and (not fallback or str(fallback).startswith("draft")) else None


def write_predictions(path: Path, clips: Sequence[Clip], results: Sequence[Result]) -> None:
    """JSON lines or, if `path` ends in .json, the authors' list."""
    if path.suffix.lower() != ".json":
        write_json_lines(path, results)
        return
    records = [
        {
            "validation_id": number if clip.record is None else clip.record,
            "sample_token": clip.id,
            "response": None if result["fallback"] else [write_answer(np.array(result["trajectory"]))],
            "gt": None if clip.future is None else write_answer(clip.future),
        }
        for number, (clip, result) in enumerate(zip(clips, results, strict=True))
    ]
    write_json(path, records)


def _records(path: Path) -> list[tuple[str, Any]]:
    """Each record with its place in the file."""
    text = read_text(path)
    if text.lstrip().startswith("["):
        return [(f"{path}, record {number}", record) for number, record in enumerate(parse_json(text, str(path)))]
    records = []
    for number, line in enumerate(text.split("\n"), start=1):
        where = f"{path}, line {number}"
        try:
            records += [(where, parse_json(line, where))] if line.strip() else []
        except InputError:
            if not re.match(r'\s*\{\s*"', line):
                raise
            notices.warning("%s: is cut short or damaged, so its clip counts as failed.", where)
    return records


def _authors_id(record: Mapping[str, Any], where: str, numbered: Mapping[int, Clip]) -> str | None:
    """`validation_id` counts the records of the authors' scene list, and `gt` confirms that this is the list."""
    clip = numbered.get(record["validation_id"]) if isinstance(record.get("validation_id"), int) else None
    truth = parse_answer(record["gt"]) if isinstance(record.get("gt"), str) else None
    if clip is None:
        return None
    if truth is not None and clip.future is not None and abs(truth - clip.future)[:, :2].max() > _SAME_TRUTH_M:
        raise InputError(
            f"{where}: its gt is not the path of {clip.id}. Evaluate on the scene list that it was made from."
        )
    return clip.id


def read_predictions(path: Path, clips: Sequence[Clip]) -> list[FloatArray | None]:
    """The predicted path of each clip; None where it is absent or unreadable."""
    numbered = {position if clip.record is None else clip.record: clip for position, clip in enumerate(clips)}
    paths: dict[str, FloatArray | None] = {}
    for where, record in _records(path):
        if not isinstance(record, dict) or not record.keys() & {"id", "validation_id", "sample_token"}:
            raise InputError(f'{where}: has no id. Write one {{"id": ..., "trajectory": [[x, y], ...]}} a line.')
        if "id" in record:
            name, predicted = str(record["id"]), path_of(record)
        else:
            name = record.get("sample_token") or _authors_id(record, where, numbered) or where
            response = record.get("response", record.get("predict_traj"))
            response = response[0] if isinstance(response, list) and response else response
            predicted = path_of({"trajectory": parse_answer(response) if isinstance(response, str) else None})
        if str(name) in paths:
            raise InputError(f"{where}: is a second prediction for {name}. Keep one.")
        paths[str(name)] = predicted
    if not any(clip.id in paths for clip in clips):
        raise InputError(f"{path}: names none of these clips, whose ids look like {clips[0].id}. Check the source.")
    return [paths.get(clip.id) for clip in clips]
