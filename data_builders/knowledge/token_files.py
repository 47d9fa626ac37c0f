"""The visual tokens or embeddings that may be stored beside a knowledge base, in safetensors files.

Each model has a folder of them, and each frame a tensor under its id.
"""

import json
from collections.abc import Container
from pathlib import Path

from safetensors import SafetensorError, deserialize, safe_open

from data_builders.files.outputs import staged

TOKENS_FOLDER = "features"


def _rewrite(file: Path, frames: Container[str]) -> None:
    """As bytes, since NumPy has no bfloat16 and this must not wait for torch."""
    tensors = {name: tensor for name, tensor in deserialize(file.read_bytes()) if name in frames}
    header, start = {}, 0
    for name, tensor in tensors.items():
        end = start + len(tensor["data"])
        header[name], start = {"dtype": tensor["dtype"], "shape": tensor["shape"], "data_offsets": [start, end]}, end
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with staged(file) as scratch:
        scratch.write_bytes(b"".join([len(text).to_bytes(8, "little"), text, *(t["data"] for t in tensors.values())]))


def drop_tokens_of_other_frames(folder: Path, frames: Container[str]) -> None:
    """The caller holds the lock."""
    for file in (folder / TOKENS_FOLDER).glob("*/*"):
        if any(path.is_symlink() for path in (file, file.parent, file.parent.parent)):
            continue
        if file.name.startswith(".") and file.suffix == ".tmp":
            file.unlink()
            continue
        try:
            with safe_open(file, "numpy") as opened:
                are_ours = [name in frames for name in opened.keys()]  # noqa: SIM118 (it is no dictionary)
        except (OSError, SafetensorError):
            continue
        if not any(are_ours):
            file.unlink()
        elif not all(are_ours):
            _rewrite(file, frames)
