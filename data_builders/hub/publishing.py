"""Pushing a model, knowledge base or dataset to the Hub, in one commit."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi

from data_builders.errors import InputError
from data_builders.files.hub import talking_to_hub
from data_builders.hub.cards import dataset_card, model_card
from data_builders.hub.folders import KNOWLEDGE_BASE, MODEL_TYPES, RECORD, config_of
from data_builders.knowledge.manifest import MANIFEST, Manifest, is_stored, read_manifest
from data_builders.knowledge.store import Store

_MODEL_FILES = (
    *("config.json", "*_stub.py", "model*.safetensors", "model.safetensors.index.json", "generation_config.json"),
    *("tokenizer*.json", "*processor_config.json", "chat_template.*", "vocab.json", "merges.txt", "*_tokens*.json"),
    *("templates/*.jinja", "adapters/*/adapter_*", "adapters/*/numeric.safetensors"),
    *("encoder/config.json", "encoder/model*.safetensors*"),
)
"""What a push uploads and replaces. Checkpoints, the record with its local paths and a user's own files stay."""
_STORED_FILES = ("rows/*.parquet", "frames/*.parquet", "index/*.bin")


def _stored_files(manifest: Manifest) -> Iterator[str]:
    for part, names in (("rows", manifest.rows), ("frames", manifest.frames), ("index", manifest.index.values())):
        yield from (f"{part}/{name}" for name in names)


def _stored_contents(folder: Path, prefix: str = "") -> dict[str, Path | bytes]:
    manifest = read_manifest(folder)  # one state, even if a writer comes by
    files = {
        name: folder / name
        for name in _stored_files(manifest)
        if not name.startswith("index") or (folder / name).exists()
    }
    return {
        prefix + name: content
        for name, content in (files | {MANIFEST: manifest.model_dump_json(indent=2).encode()}).items()
    }


def _model_contents(folder: Path) -> dict[str, Path | bytes]:
    config = config_of(folder)
    if config.get("model_type") not in MODEL_TYPES:
        raise InputError(
            f"{folder}: is a {config.get('model_type')} model, not one of ours. Upload it with `hf upload`."
        )
    if config.get("base_model") and Path(config["base_model"]).is_absolute():
        raise InputError(
            f"{folder}: its base is the local folder {config['base_model']}, which others lack. Push it merged."
        )
    files: dict[str, Path | bytes] = {
        f.relative_to(folder).as_posix(): f for pattern in _MODEL_FILES for f in folder.glob(pattern)
    }
    return files | (
        _stored_contents(folder / KNOWLEDGE_BASE, f"{KNOWLEDGE_BASE}/") if is_stored(folder / KNOWLEDGE_BASE) else {}
    )


def _is_ours(name: str) -> bool:
    inner = Path(name.removeprefix(f"{KNOWLEDGE_BASE}/"))
    patterns = (*_MODEL_FILES, *_STORED_FILES, MANIFEST)
    return any(inner.match(pattern) and len(inner.parts) == pattern.count("/") + 1 for pattern in patterns)


def push_folder(
    folder: Path,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    commit_description: str | None = None,
    create_pr: bool = False,
    terms: str | None = None,
    metrics: dict[str, Any] | None = None,
    run: Path | None = None,
) -> dict[str, Any]:
    """Files of an earlier push that the folder no longer has are deleted in the same commit.

    The card states `terms` for the data, the `metrics` of `evaluate`, and those of the training `run`.
    """
    if not folder.is_dir() or not (is_stored(folder) or (folder / "config.json").is_file()):
        raise InputError(f"{folder}: is no model, knowledge base or prepared dataset. Give a folder that we wrote.")
    kind = "dataset" if is_stored(folder) else "model"
    contents = _stored_contents(folder) if kind == "dataset" else _model_contents(folder)
    api = HfApi(token=token)
    with talking_to_hub(repo_id, "write"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "It seems that you are about to commit a data file")  # a model's own memory
        repo_id = api.create_repo(repo_id, repo_type=kind, private=private, exist_ok=True).repo_id
        if private and not api.repo_info(repo_id, repo_type=kind).private:
            raise InputError(
                f"{repo_id}: exists and is public, so nothing was pushed. Make it private on the Hub first."
            )
        if revision and not revision.startswith("refs/"):
            api.create_branch(repo_id, branch=revision, repo_type=kind, exist_ok=True)
        if kind == "dataset":
            card = dataset_card(Store(folder), repo_id, terms, metrics)
        else:
            card = model_card(folder, repo_id, folder if (folder / RECORD).exists() else run, terms, metrics)
        contents["README.md"] = card.encode()
        earlier = api.list_repo_files(repo_id, repo_type=kind, revision=revision)
        if kind == "dataset" and MANIFEST not in earlier and any(map(_is_ours, earlier)):
            raise InputError(f"{repo_id}: holds another dataset, so nothing was pushed. Choose another name.")
        commit = api.create_commit(
            repo_id,
            [CommitOperationDelete(name) for name in earlier if _is_ours(name) and name not in contents]
            + [CommitOperationAdd(name, content) for name, content in contents.items()],
            commit_message=commit_message or f"Upload a kept-driving {kind}",
            commit_description=commit_description,
            repo_type=kind,
            revision=revision,
            create_pr=create_pr,
        )
    return {
        "repo_id": repo_id,
        "repo_type": kind,
        "commit": commit.oid,
        "url": commit.commit_url,
        "files": len(contents),
    }
