"""A name that is a local folder or a repository on the Hugging Face Hub, and errors from the Hub."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.text import read_json
from data_builders.progress import shows_bars

_HUB_ID = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")
_FOR_OTHER_RUNTIMES = ["*.onnx", "*.onnx_data", "*.gguf", "*.h5", "*.msgpack", "pytorch_model*.bin"]


def _refusal(error: Any, action: str) -> str:
    from huggingface_hub import errors

    status, reason = error.response.status_code, " ".join(str(getattr(error, "server_message", "") or "").split())
    said = f' It said: "{reason[:300]}"' if reason else ""
    if status == 401:  # the Hub answers a stranger in the same way for a private repository and for an absent one
        remedy = f"Check the name, and `hf auth login` to {action}."
        return f"the Hub refused the token, or has no such repository. {remedy}{said}"
    if status == 403:
        return f"the Hub refused the token, or does not allow this. Check that the token may {action} there.{said}"
    if isinstance(error, errors.RepositoryNotFoundError):
        return "the Hub has no such repository. Check the name."
    remedy = " Try again later." if status == 429 or status >= 500 else ""
    return f"the Hub answered with status {status}.{remedy}{said}"


def _cause(error: BaseException, action: str) -> str:
    from huggingface_hub import errors

    chain: list[BaseException] = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    answer = next((each for each in chain if getattr(each, "response", None) is not None), None)
    if isinstance(error, errors.RevisionNotFoundError):
        return "the Hub has no such revision. Check the branch, tag or commit."
    if answer is not None:
        return _refusal(answer, action)
    for each in chain:
        if isinstance(each, OSError) and each.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"{each.strerror}. Make room, or set HF_HOME to a larger disk."
    if isinstance(error, errors.HFValidationError):
        return "that is no valid name for the Hub. Write it as you/name."
    if getattr(error, "filename", None):
        return f"{error}. Check that file, and the room on its disk."
    return (
        f"the Hub cannot be reached, or the connection dropped ({type(chain[-1]).__name__}). "
        "Check the connection and HF_HUB_OFFLINE, and try again."
    )


@contextmanager
def talking_to_hub(subject: str, action: str) -> Iterator[None]:
    """`action` is read or write."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the client raises its transport's errors as well as its own
        raise InputError(f"{subject}: {_cause(error, action)}") from error


@contextmanager
def _bars_where_wanted() -> Iterator[None]:
    from huggingface_hub.utils import are_progress_bars_disabled, disable_progress_bars, enable_progress_bars

    if shows_bars() or are_progress_bars_disabled():
        yield
        return
    disable_progress_bars()
    try:
        yield
    finally:
        enable_progress_bars()


def is_local(name: str | os.PathLike[str]) -> bool:
    return Path(name).expanduser().exists()


def _is_plain_checkpoint(folder: Path) -> bool:
    """One of our own models also needs files, such as its templates, whose absence would go unnoticed."""
    config = read_json(folder / "config.json") if (folder / "config.json").is_file() else None
    return isinstance(config, dict) and "format_version" not in config


def locate(name: str | Path, repo_type: str, **hub_options: Any) -> Path:
    """The local path of `name`, downloaded first if it is a Hub id. An id may end in @revision."""
    path = Path(name).expanduser()
    if path.exists():
        return path
    # "runs/typo" has the shape of a Hub id, but not if there is a folder called "runs".
    if not (match := _HUB_ID.fullmatch(str(name))) or Path(match[1]).parent.exists():
        raise InputError(f"{name}: no such file or folder. Check the path.")
    from huggingface_hub import snapshot_download
    from huggingface_hub.errors import IncompleteSnapshotError

    with talking_to_hub(f"{name} is no local path, and as a {repo_type}", "read"), _bars_where_wanted():
        revision: dict[str, Any] = {"revision": match[2]} if match[2] else {}
        unused: dict[str, Any] = {"ignore_patterns": _FOR_OTHER_RUNTIMES} if repo_type == "model" else {}
        try:
            return Path(snapshot_download(match[1], repo_type=repo_type, **unused | hub_options | revision))
        except IncompleteSnapshotError as error:
            # transformers caches only what it loads, so a model that is used offline may lack its README, say.
            # Loading it then names whatever is really missing.
            if repo_type != "model" or not _is_plain_checkpoint(Path(error.snapshot_path)):
                raise
            return Path(error.snapshot_path)
