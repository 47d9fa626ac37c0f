"""The `push` verb uploads a folder to the Hub, in the same way for every model."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from data_builders.errors import InputError
from data_builders.files.text import read_json
from data_builders.hub.publishing import push_folder
from data_builders.sources import PathName


def _read_metrics(path: PathName | None) -> dict[str, Any] | None:
    if not path:
        return None
    metrics = read_json(Path(path))
    if not isinstance(metrics, dict):
        raise InputError(f"{path}: is not a JSON object. Give the output of `evaluate --json`.")
    return metrics


def push(
    folder: PathName,
    repo_id: str,
    *,
    private: bool = False,
    revision: str | None = None,
    terms: str | None = None,
    metrics: PathName | None = None,
) -> dict[str, Any]:
    """Upload a model, a knowledge base or a prepared dataset to the Hub, with a card and in one commit.

    Args:
        folder: the folder to upload.
        private: make a new repository private.
        revision: a branch. None is main.
        terms: the data's terms, for the card.
        metrics: a file with the output of `evaluate --json`, for the card.
        repo_id: the repository, such as you/city-drives.
    """
    figures = _read_metrics(metrics)
    return push_folder(Path(folder), repo_id, private=private or None, revision=revision, terms=terms, metrics=figures)


def push_merged(
    merge: Callable[[Path, Path], Any],
    folder: PathName,
    repo_id: str,
    *,
    private: bool,
    revision: str | None,
    terms: str | None,
    metrics: PathName | None,
) -> dict[str, Any]:
    """Upload a model as `push` does, after `merge` has written its adapters into a copy of its weights."""
    figures = _read_metrics(metrics)
    run = Path(folder)
    with TemporaryDirectory() as scratch:
        merged = Path(scratch) / "merged"
        merge(run, merged)
        return push_folder(
            merged, repo_id, private=private or None, revision=revision, terms=terms, metrics=figures, run=run
        )
