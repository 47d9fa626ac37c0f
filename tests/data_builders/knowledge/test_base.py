import json
import pickle

import numpy as np
import pyarrow as pa
import pytest

from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples


def entries(*names):
    """Each entry shows a frame of its own, and one that all share."""

    def rows(frames):
        shown = [[frames.store(BytesFrame(data)) for data in (name.encode(), b"shared")] for name in names]
        return [pa.table({"id": names, "frames": shown}, schema)]

    schema = pa.schema({"id": pa.string(), "frames": pa.list_(pa.string())})
    return Samples("letters", schema, rows), np.array([[ord(name), 1.0] for name in names])


def index(keys, settings):
    return {"copy": keys.tobytes()}


def build(folder, *names):
    return KnowledgeBase.build(folder, *entries(*names), "an encoder", {}, index)


def frames_of(base):
    return sorted(base.frames.read(name) for name in base.frames)


def test_rows_keys_and_frames_come_back(tmp_path):
    base = build(tmp_path / "kb", "a", "b")
    assert (base.dataset["id"], base.keys.tolist()) == (["a", "b"], [[97, 1], [98, 1]])
    assert frames_of(base) == [b"a", b"b", b"shared"]
    assert sorted(pickle.loads(pickle.dumps(base.frames))) == sorted(base.frames)


def test_adding_the_same_entries_twice_changes_nothing(tmp_path):
    once = build(tmp_path, "a").add(*entries("a", "b"), index)
    assert (once.ids, frames_of(once)) == (["a", "b"], [b"a", b"b", b"shared"])
    assert once.add(*entries("a", "b"), index).manifest == once.manifest


def test_removing_drops_the_entrys_frames_while_an_open_reader_keeps_its_state(tmp_path):
    before = build(tmp_path, "a", "b")
    after = before.remove(["a"], index)
    assert (after.ids, frames_of(after)) == (["b"], [b"b", b"shared"])
    assert (before.ids, frames_of(before)) == (["a", "b"], [b"a", b"b", b"shared"])
    assert after.remove(["b"], index).add(*entries("c"), index).ids == ["c"]


def test_an_unknown_id_removes_nothing(tmp_path):
    with pytest.raises(InputError, match="no entry 'z'"):
        build(tmp_path, "a").remove(["a", "z"], index)
    assert KnowledgeBase(tmp_path).ids == ["a"]


def test_a_failed_change_leaves_the_old_state(tmp_path):
    def full_disk(keys, settings):
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        build(tmp_path, "a").add(*entries("b"), full_disk)
    assert KnowledgeBase(tmp_path).ids == ["a"]


def test_an_altered_index_is_noticed(tmp_path):
    base = build(tmp_path, "a")
    base.stored_index()["copy"].write_bytes(b"altered")
    assert base.stored_index() is None


def test_build_replaces_a_knowledge_base_but_no_other_folder(tmp_path):
    build(tmp_path / "kb", "a")
    assert build(tmp_path / "kb", "b").ids == ["b"]
    with pytest.raises(InputError, match="already holds other files"):
        build(tmp_path, "c")


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 3}, "format version 3"), ({"rows": ["../x.parquet"]}, "is damaged")]
)
def test_a_newer_or_stray_manifest_is_refused(tmp_path, change, message):
    build(tmp_path, "a")
    (tmp_path / "manifest.json").write_text(json.dumps(json.loads((tmp_path / "manifest.json").read_text()) | change))
    with pytest.raises(InputError, match=message):
        KnowledgeBase(tmp_path)
