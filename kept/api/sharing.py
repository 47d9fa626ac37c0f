"""A model, a knowledge base or a prepared dataset is shared on the Hub."""

from functools import partial
from typing import Any

from data_builders.hub import sharing
from data_builders.sources import PathName
from kept.api.training import merge


def push(
    folder: PathName,
    repo_id: str,
    *,
    private: bool = False,
    revision: str | None = None,
    terms: str | None = None,
    metrics: PathName | None = None,
    merged: bool = False,
) -> dict[str, Any]:
    """Upload a model, a knowledge base or a prepared dataset to the Hub, with a card and in one commit.

    Args:
        folder: the folder to upload.
        repo_id: the repository, such as you/kept-2b.
        merged: upload whole weights in place of adapters.
        private, revision, terms, metrics: are as in `rag_tp.push`.
    """
    upload = partial(sharing.push_merged, merge) if merged else sharing.push
    return upload(folder, repo_id, private=private, revision=revision, terms=terms, metrics=metrics)
