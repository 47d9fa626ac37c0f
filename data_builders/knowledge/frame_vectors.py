"""A vector for each frame of a knowledge base, made when it is first asked for and then stored beside the frames."""

from collections.abc import Callable, Sequence

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.files.outputs import staged
from data_builders.geometry import FloatArray
from data_builders.knowledge.manifest import digest
from data_builders.knowledge.shards import StoredFrame
from data_builders.knowledge.store import Store, locked
from data_builders.knowledge.token_files import TOKENS_FOLDER
from data_builders.progress import notices, track

_AT_ONCE, _A_FILE = 16, 256


def stored_vectors(
    store: Store, maker: str, frames: Sequence[Frame], make: Callable[[Sequence[Frame]], FloatArray]
) -> FloatArray:
    """Return the vector of each of the store's `frames`. `maker` is a fingerprint of all that `make` depends on.

    A store that cannot be written to, such as a download, has them made again each time.
    """
    folder, names = store.folder / TOKENS_FOLDER / maker, [each.id for each in frames if isinstance(each, StoredFrame)]
    known: dict[str, FloatArray] = {}
    for file in sorted(folder.glob("*.safetensors")):
        try:
            known |= load_file(file)
        except (OSError, SafetensorError):
            notices.warning("%s: is damaged, so its frames are embedded again.", file)
    new, unsaved = [name for name in dict.fromkeys(names) if name not in known], dict[str, FloatArray]()
    for start in track(range(0, len(new), _AT_ONCE), "Embedding frames", "batch"):
        some = new[start : start + _AT_ONCE]
        unsaved |= zip(some, make([StoredFrame(store.frames, name) for name in some]), strict=True)
        if len(unsaved) >= _A_FILE or some[-1] == new[-1]:
            file = folder / f"{digest(''.join(unsaved).encode())}.safetensors"
            try:
                with locked(store.folder), staged(file) as scratch:
                    save_file(unsaved, scratch)
            except InputError as error:
                notices.warning("The embeddings were not stored. %s", error)
            known, unsaved = known | unsaved, {}
    return np.array([known[name] for name in names])
