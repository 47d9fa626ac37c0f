"""A name that is a local folder or a repository on the Hugging Face Hub."""

import re
from pathlib import Path
from typing import Any

from data_builders.errors import InputError


def locate(name: str | Path, repo_type: str, **hub_options: Any) -> Path:
    """The local path of `name`, downloaded first if it is a Hub id."""
    path = Path(name).expanduser()
    if path.exists():
        return path
    # "runs/typo" has the shape of a Hub id, but not if there is a folder called "runs".
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", str(name)) or path.parent.exists():
        raise InputError(f"{name}: no such file or folder. Check the path.")
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(str(name), repo_type=repo_type, **hub_options))
    except Exception as error:  # the client raises its transport's errors as well as its own
        raise InputError(
            f"{name}: is no local path, and the Hub did not supply that {repo_type} ({type(error).__name__}). "
            "Check the name, the connection and `hf auth login`."
        ) from error
