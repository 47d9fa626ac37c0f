"""`manifest.json`, which says what a stored folder holds. Replacing it is the one step that makes a change visible."""

import hashlib
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, StringConstraints, ValidationError

from data_builders.errors import InputError
from data_builders.files.outputs import staged, write_json, write_text
from data_builders.files.text import read_json

FORMAT_VERSION = 2
"""Version 2 adds `keys`. A folder that has no need of it is still written as version 1."""
MANIFEST = "manifest.json"
PARTS = ("rows", "frames", "index")

Kind = Literal["dataset", "knowledge base"]
# Files are named by their content's digest, and no name can lead out of the folder.
FileName = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{32}\.(parquet|bin)$")]
CARD_LINK = ".huggingface.yaml"
_OURS = re.compile(r"\.?[0-9a-f]{32}\.[\w.]+")


class Conventions(BaseModel):
    """How the recordings of a stored folder were read. Later recordings and live frames are read alike."""

    model_config = ConfigDict(frozen=True)

    rotate: Literal[0, 90, 180, 270] = 0
    """The degrees by which the camera's frames are turned clockwise. Stored frames have been turned."""
    steering: Literal["curvature", "yaw-rate"] = "curvature"
    """What a Donkeycar's angle was taken for."""


class Manifest(BaseModel):
    format: Literal["kept-driving"] = "kept-driving"
    format_version: int = 1
    kind: Kind
    samples: str
    """What a row is, such as "clips"."""
    rows: list[FileName] = []
    frames: list[FileName] = []
    encoder: str | None = None
    """The fingerprint of the encoder that made the keys."""
    keys: dict[str, Any] = {}
    """How the keys were made, where that is not by a model's own encoder."""
    index_settings: dict[str, Any] = {}
    index: dict[str, FileName] = {}
    indexed_rows: list[FileName] = []
    """The shards that the index was built from: the first of `rows`."""
    drives: dict[str, list[str]] = {}
    """For drives that came from files, digests of their place and their content."""
    conventions: Conventions | None = None
    """A folder of an earlier release has none."""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def is_stored(folder: Path) -> bool:
    """Whether `folder` is a dataset or knowledge base of ours. Other tools write a manifest.json too."""
    return (folder / MANIFEST).is_file() and b'"kept-driving"' in (folder / MANIFEST).read_bytes()


def require_known_version(version: object, supported: int, path: Path) -> None:
    if isinstance(version, int) and version > supported:
        raise InputError(f"{path}: has format version {version}; this release reads {supported}. Upgrade kept-driving.")


def read_manifest(folder: Path) -> Manifest:
    if not is_stored(folder):
        raise InputError(f"{folder}: has no {MANIFEST} of ours. Make the folder with `kb build` or `prepare`.")
    path = folder / MANIFEST
    fields = read_json(path)
    if isinstance(fields, dict):
        require_known_version(fields.get("format_version"), FORMAT_VERSION, path)
    try:
        return Manifest.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{path}: is damaged ({place}: {fault['msg']}). Restore it from a copy.") from error


def _card(manifest: Manifest) -> str:
    return f"{card_header(manifest)}\nA kept-driving {manifest.kind} of {manifest.samples}.\n"


def _link_card_to_manifest(folder: Path) -> None:
    """`datasets` reads this file over the README's header, so it sees the manifest's own `configs` at once."""
    if not (folder / CARD_LINK).is_symlink():
        (folder / CARD_LINK).unlink(missing_ok=True)
        with suppress(OSError):  # where there are no links, the README alone serves
            (folder / CARD_LINK).symlink_to(MANIFEST)


def commit_manifest(folder: Path, manifest: Manifest) -> None:
    """Make `manifest` the folder's state, then delete the files that it no longer names."""
    fields = manifest.model_dump(
        exclude={name for name in ("keys", "drives", "conventions") if not getattr(manifest, name)}
    )
    with staged(folder / "README.md") as scratch:  # written first, so that a full disk stops the change
        scratch.write_text(_card(manifest), encoding="utf-8")
        _link_card_to_manifest(folder)
        write_json(folder / MANIFEST, fields | {"configs": _configs(manifest)})
    sweep(folder, manifest)


def mend_card(folder: Path, manifest: Manifest) -> None:
    """After a writer was killed between the manifest and the README. The caller holds the lock."""
    card = folder / "README.md"
    if not card.is_file() or not card.read_bytes().startswith(card_header(manifest).encode()):
        write_text(card, _card(manifest))


def sweep(folder: Path, manifest: Manifest) -> None:
    """Delete what earlier states and interrupted writers left behind. The caller holds the lock."""
    named = {*manifest.rows, *manifest.frames, *manifest.index.values()}
    for part in PARTS:
        for file in () if (folder / part).is_symlink() else (folder / part).glob("*"):
            if _OURS.fullmatch(file.name) and file.name not in named:
                with suppress(PermissionError):  # Windows keeps a file that is mapped; a later sweep takes it
                    file.unlink()
    for name in (MANIFEST, "README.md"):
        for file in folder.glob(f".{name}.*.tmp"):
            file.unlink()


def _configs(manifest: Manifest) -> list[dict[str, Any]]:
    """Tells `datasets.load_dataset` which files are which."""
    parts = ("default", "rows", manifest.rows), ("frames", "frames", manifest.frames)
    return [
        {"config_name": config, "data_files": [{"split": "train", "path": [f"{part}/{shard}" for shard in shards]}]}
        for config, part, shards in parts
        if shards
    ]


def card_header(manifest: Manifest) -> str:
    lines = ["---", "library_name: kept-driving", "configs:"]
    for config in _configs(manifest):
        lines += [f"- config_name: {config['config_name']}", "  data_files:", "  - split: train", "    path:"]
        lines += [f"    - {path}" for path in config["data_files"][0]["path"]]
    return "\n".join([*lines, "---", ""])
