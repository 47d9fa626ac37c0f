"""Kills a build, an add, a remove and a save before each of their file operations in turn."""

import os
import random
import shutil
import sys
from collections import Counter
from itertools import count

import numpy as np
import pyarrow as pa
from datasets import load_dataset
from transformers.utils.logging import disable_progress_bar

from data_builders.files.frames import BytesFrame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import card_header
from data_builders.knowledge.store import Samples
from kept.retrieval.index import index_files, open_index
from rag_tp import RagTpConfig, RagTpModel

OLD, MORE = [f"old-{n}" for n in range(200)], [f"new-{n}" for n in range(200)]
_CHANGES_TO_FILES = ("os.rename", "os.remove", "os.rmdir", "os.symlink", "os.link", "ctypes.call_function")
_KILLED = 9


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


def _dying_before(number, work):
    operations = count(1)

    def watch(event, arguments):
        is_write = event == "open" and isinstance(arguments[2], int) and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (is_write or event in _CHANGES_TO_FILES) and next(operations) == number:
            os._exit(_KILLED)

    sys.addaudithook(watch)
    work()


def _ids_for_all_readers(folder):
    ids = ids_if_whole(folder)
    assert load_dataset(str(folder), split="train", cache_dir=str(folder.parent / "cache"))["id"][:] == ids
    return ids


def kill_at_each_operation(root, name):
    """Counts how often the change `name` was left undone or done. Raises if a kill leaves anything else."""
    place, original = root / "copy", root / "original"
    if name == "save":
        _model(16).save_pretrained(original)
        (original / "notes.txt").write_text("mine")
    else:
        build(original, OLD)
    wider, outcomes = _model(32), Counter()
    change, state, old, new = {
        "build": (lambda: build(place, MORE), _ids_for_all_readers, OLD, MORE),
        "add": (lambda: KnowledgeBase(place).add(*entries(MORE), index_files), _ids_for_all_readers, OLD, OLD + MORE),
        "remove": (lambda: KnowledgeBase(place).remove(OLD[:50], index_files), _ids_for_all_readers, OLD, OLD[50:]),
        "save": (lambda: wider.save_pretrained(place), _saved_width, 16, 32),
    }[name]
    for number in count(1):
        shutil.rmtree(place, ignore_errors=True)
        shutil.copytree(original, place)  # which turns a link into a copy, as a user's own copying may
        child = in_child(lambda number=number: _dying_before(number, change))
        status, found = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), state(place)
        assert (status, found) in [(0, new), (_KILLED, old), (_KILLED, new)]
        if not status:
            return outcomes
        outcomes["new" if found == new else "old"] += 1
        if found == old:  # and no lock or leftover stands in the way of trying again
            change()
            assert state(place) == new
        elif name != "save":  # the next writer finishes the job, even one that has nothing to add
            base = KnowledgeBase(place).add(*entries(new[:1]), index_files)
            assert (place / "README.md").read_text().startswith(card_header(base.manifest))
