"""Outputs appear whole or not at all, and never take the place of someone else's files."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from safetensors import SafetensorError

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.swapping import swap_folders

_MARKS_OF_RESULTS = (b'"trajectory"', b'"trajectories"', b'"exemplars"', b'"validation_id"', b'content="kept-driving"')
_SUFFIXES_OF_RESULTS = (".json", ".jsonl", ".parquet", ".png", ".gif", ".mp4")


def _sync(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())


@contextmanager
def staged(path: Path, replace_folder: bool = False) -> Iterator[Path]:
    """Yield a scratch path beside `path`. The file or folder written there becomes `path` if the block succeeds."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: is a device or a pipe, which cannot be replaced. Give a file's name.")
    path = path.resolve()
    scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        _sync(scratch)
        if replace_folder and path.is_dir():
            swap_folders(scratch, path)
        else:
            if os.name == "nt" and scratch.is_dir() and path.is_dir():
                path.rmdir()
            scratch.replace(path)  # fails on a folder that is not empty
    except (OSError, SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be written ({cause}). Make room, or choose another place.") from error
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch, ignore_errors=True)
        elif scratch.exists():
            scratch.unlink()


def clear_abandoned(folder: Path) -> None:
    """Delete the scratch folders that killed writers of `folder` left beside it. A living writer holds a lock."""
    folder = folder.resolve()
    pattern = re.compile(rf"(\.{re.escape(folder.name[:100])}\.[0-9a-f]{{8}}\.tmp)(\.lock)?")
    with suppress(OSError):
        for name in {match[1] for entry in folder.parent.iterdir() if (match := pattern.fullmatch(entry.name))}:
            with suppress(OSError), _owning(folder.with_name(name)):
                shutil.rmtree(folder.with_name(name), ignore_errors=True)


@contextmanager
def _owning(scratch: Path) -> Iterator[None]:
    lock = scratch.with_name(f"{scratch.name}.lock")
    with FileLock(lock, timeout=0):
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


@contextmanager
def staged_folder(folder: Path, replace: bool = False) -> Iterator[Path]:
    """As `staged`, for a folder, which may be large and take long."""
    clear_abandoned(folder)
    with ExitStack() as held, staged(folder, replace) as scratch:
        held.enter_context(_owning(scratch))
        yield scratch


def write_text(path: Path, text: str) -> None:
    with staged(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def write_json_lines(path: Path, values: Iterable[Any]) -> None:
    with staged(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(value) + "\n" for value in values)


def require_vacant(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: already holds other files. Choose a new or empty folder.")


def require_apart(out: Path | None, *given: Any) -> None:
    """Sources are never written to. Whatever among `given` is no path, such as a loaded model, is passed over."""
    if out is None:
        return
    inputs = [os.fspath(name) for name in given if isinstance(name, str | os.PathLike)]
    for source in (Path(name).resolve() for name in inputs if name):
        if source.exists() and source.is_relative_to(out.resolve()):
            raise InputError(f"{out}: is, or holds, an input. Choose another {setting('out')}.")
    if not out.is_file():
        return
    with out.open("rb") as file:
        head = file.read(4096)
    ours = not head or any(key in head for key in _MARKS_OF_RESULTS)
    # A recording's other files, such as its video, lie beside the one that was named.
    homes = (
        path.parent if path.is_file() and out.suffix == ".mp4" else path for path in map(Path, filter(None, inputs))
    )
    in_source = any(out.resolve().is_relative_to(home.resolve()) for home in homes)
    if not ours and (in_source or out.suffix.lower() not in _SUFFIXES_OF_RESULTS):
        raise InputError(f"{out}: exists, and is not a file of our results. Choose another {setting('out')}.")
