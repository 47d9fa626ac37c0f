"""Kills at random moments of a build, an add, a remove and a save. More than CI runs: python -m tests.killing 100"""

import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
from transformers.utils.logging import disable_progress_bar

from data_builders.files.frames import BytesFrame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples
from kept.retrieval.index import index_files, open_index
from rag_tp import RagTpConfig, RagTpModel

OLD, MORE = [f"old-{n}" for n in range(200)], [f"new-{n}" for n in range(200)]


def _picture(name):
    return random.Random(name).randbytes(2000)


def entries(names):
    def blocks(frames):
        return [pa.table({"id": names, "frames": [[frames.store(BytesFrame(_picture(name)))] for name in names]})]

    keys = np.array([np.frombuffer(_picture(name)[:16], np.int8) for name in names], np.float32)
    schema = pa.schema({"id": pa.string(), "frames": pa.list_(pa.string())})
    return Samples("words", schema, blocks), keys / np.linalg.norm(keys, axis=1, keepdims=True)


def build(folder, names):
    return KnowledgeBase.build(folder, *entries(names), "an encoder", {"clusters": 3}, index_files)


def ids_if_whole(folder):
    """Checks every frame, and that the index finds the last entry."""
    base = KnowledgeBase(folder)
    assert [base.frames.read(name) for (name,) in base.table["frames"].to_pylist()] == list(map(_picture, base.ids))
    assert base.stored_index() is not None
    assert open_index(base).search(base.keys[-1], 1)[0][0] == len(base) - 1
    return base.ids


def in_child(work):
    """The process id of a fork that does `work`. It exits with 0, or with 2 after our own error."""
    if child := os.fork():
        return child
    try:
        disable_progress_bar()  # forks share the bars' lock, and one that is killed would hold it for ever
        work()
        os._exit(0)
    except BaseException as error:
        os._exit(2 if type(error).__name__ == "InputError" else 1)


def _model(width):
    return RagTpModel(RagTpConfig(hidden_size=width, num_hidden_layers=1))


def _saved_width(folder):
    assert (folder / "notes.txt").read_text() == "mine"
    return RagTpModel.from_pretrained(folder).config.hidden_size


def kill_often(root, kills, seed=0):
    """Counts how often each change was left undone or done. Raises if a kill leaves anything else."""
    build(root / "kb", OLD)
    _model(16).save_pretrained(root / "model")
    (root / "model/notes.txt").write_text("mine")
    wider, chance, outcomes, place = _model(32), random.Random(seed), Counter(), root / "copy"
    changes = {
        "build": ("kb", lambda: build(place, MORE), ids_if_whole, OLD, MORE),
        "add": ("kb", lambda: KnowledgeBase(place).add(*entries(MORE), index_files), ids_if_whole, OLD, OLD + MORE),
        "remove": ("kb", lambda: KnowledgeBase(place).remove(OLD[:50], index_files), ids_if_whole, OLD, OLD[50:]),
        "save": ("model", lambda: wider.save_pretrained(place), _saved_width, 16, 32),
    }
    for name, (original, change, state, old, new) in changes.items():
        duration = None
        while sum(outcomes[name, moment] for moment in ("old", "new")) < kills // len(changes):
            shutil.rmtree(place, ignore_errors=True)
            shutil.copytree(root / original, place)
            start, child = time.monotonic(), in_child(change)
            if duration:  # the first run is left alone, to learn how long one takes
                time.sleep(chance.uniform(0, 1.1 * duration))
                os.kill(child, signal.SIGKILL)
            killed = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
            duration = duration if killed else time.monotonic() - start
            found = state(place)
            assert found == new or (killed and found == old)
            outcomes[name, "new" if found == new else "old"] += killed
            if found == old:  # and no lock or leftover stands in the way of trying again
                change()
                assert state(place) == new
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(dict(kill_often(Path(scratch), int(sys.argv[1]))))
