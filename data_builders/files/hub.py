"""A name that is a local folder or a repository on the Hugging Face Hub, and errors from the Hub."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from data_builders.errors import InputError

_HUB_ID = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")


def _cause(error: BaseException, action: str) -> str:
    from huggingface_hub import errors

    chain: list[BaseException] = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    status = next((code for e in chain if (code := getattr(getattr(e, "response", None), "status_code", None))), None)
    if isinstance(error, errors.RevisionNotFoundError):
        return "the Hub has no such revision. Check the branch, tag or commit."
    if status in (401, 403):
        # The Hub answers a stranger in the same way for a private repository and for an absent one.
        return f"the Hub refused the token, or has no such repository. Check the name, and `hf auth login` to {action}."
    if status == 404:
        return "the Hub has no such repository. Check the name."
    if status:
        return f"the Hub answered with status {status}. Try again later."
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


def is_local(name: str | os.PathLike[str]) -> bool:
    return Path(name).expanduser().exists()


def locate(name: str | Path, repo_type: str, **hub_options: Any) -> Path:
    """The local path of `name`, downloaded first if it is a Hub id. An id may end in @revision."""
    path = Path(name).expanduser()
    if path.exists():
        return path
    # "runs/typo" has the shape of a Hub id, but not if there is a folder called "runs".
    if not (match := _HUB_ID.fullmatch(str(name))) or Path(match[1]).parent.exists():
        raise InputError(f"{name}: no such file or folder. Check the path.")
    from huggingface_hub import snapshot_download

    with talking_to_hub(f"{name} is no local path, and as a {repo_type}", "read"):
        revision: dict[str, Any] = {"revision": match[2]} if match[2] else {}
        return Path(snapshot_download(match[1], repo_type=repo_type, **hub_options | revision))
