import json
import os
import resource

import faiss
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import kept
import memdccp
from data_builders.errors import InputError
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import digest
from kept.retrieval.index import index_files, open_index
from tests.killing import MORE, OLD, build, entries, ids_if_whole, in_child, kill_at_each_operation
from tests.saved_forms import survives_damage


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def files_in(folder):
    return {path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.slow
@pytest.mark.parametrize("change", ["build", "add", "remove", "save"])
def test_a_kill_at_any_file_operation_leaves_the_old_state_or_the_new_for_every_reader(tmp_path, change):
    assert kill_at_each_operation(tmp_path, change).keys() == {"old", "new"}


@pytest.mark.parametrize("room", [100, 50_000])
def test_a_full_disk_gives_our_error_and_leaves_the_old_state_and_no_litter(tmp_path, room):
    base, before = build(tmp_path / "kb", OLD), files_in(tmp_path)

    def with_no_room(change):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        change()

    for change in (
        lambda: base.add(*entries(MORE), index_files),
        lambda: base.remove(OLD[:1], index_files),
        lambda: build(tmp_path / "kb", MORE),
        lambda: build(tmp_path / "another", MORE),
    ):
        assert status_of(in_child(lambda change=change: with_no_room(change))) == 2
        assert (ids_if_whole(tmp_path / "kb"), files_in(tmp_path)) == (OLD, before)


def test_two_writers_both_get_in_and_a_reader_sees_only_whole_states(tmp_path):
    build(tmp_path, OLD)

    def add(names):
        for start in range(0, len(names), 20):
            KnowledgeBase(tmp_path).add(*entries(names[start : start + 20]), index_files)

    writers = [in_child(lambda half=half: add(half)) for half in (MORE[:100], MORE[100:])]
    for _ in range(30):
        base = KnowledgeBase(tmp_path)
        assert len(base) % 20 == 0
        assert open_index(base).search(base.keys[-1], 1)[0][0] == len(base) - 1
        assert all(name in base.frames for (name,) in base.table["frames"].to_pylist())
    assert list(map(status_of, writers)) == [0, 0]
    assert sorted(ids_if_whole(tmp_path)) == sorted(OLD + MORE)


def test_small_additions_rewrite_nothing_old_are_found_at_once_and_leave_few_files(tmp_path):
    base, rebuilt = build(tmp_path, OLD), []
    old = {path for path in files_in(tmp_path) if path.parent.name in ("rows", "index")}
    for name in MORE[:40]:
        base = base.add(*entries([name]), lambda *arguments: rebuilt.append(arguments))
    assert (rebuilt, old <= files_in(tmp_path), ids_if_whole(tmp_path)) == ([], True, OLD + MORE[:40])
    assert len(base.manifest.rows) + len(base.manifest.frames) < 20
    assert base.add(*entries(MORE[40:60]), index_files).indexed == 260


def test_a_graph_that_points_outside_itself_is_rebuilt_though_its_digest_fits(tmp_path, caplog):
    base = build(tmp_path, OLD)
    graph = bytearray(base.stored_index()["graph-0"].read_bytes())
    graph[100:104] = b"\xff\xff\xff\x7f"  # the first node's first link
    (tmp_path / f"index/{digest(graph)}.bin").write_bytes(graph)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["index"]["graph-0"] = f"{digest(graph)}.bin"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert (open_index(base).recall(), caplog.text) == (pytest.approx(1, abs=0.02), "")
    assert open_index(KnowledgeBase(tmp_path)).recall() > 0.98
    assert "rebuilt from the rows" in caplog.text


def test_a_change_never_follows_a_link_out_of_the_folder(tmp_path):
    base = build(tmp_path / "kb", OLD)
    (tmp_path / "kb/rows").rename(tmp_path / "elsewhere")
    (tmp_path / "kb/rows").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="holds links"):
        base.remove(OLD[:1], index_files)


@pytest.mark.parametrize("pattern", ["manifest.json", "rows/*", "frames/*"])
def test_a_damaged_file_gives_entries_or_our_own_error(tmp_path, pattern):
    build(tmp_path, OLD[:3])

    def check():
        base = KnowledgeBase(tmp_path)
        assert len(base.keys) == len(base.ids)
        assert all(isinstance(base.frames.read(name), bytes) for name in base.frames)
        assert not len(base) or np.isfinite(open_index(base).recall())

    survives_damage(next(tmp_path.glob(pattern)), check)


def test_a_file_that_cannot_be_deleted_yet_stops_no_change_and_goes_later(tmp_path, monkeypatch):
    def as_windows_would(path, **options):
        raise PermissionError(13, "The file is in use")

    base = build(tmp_path, OLD)
    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "unlink", as_windows_would)
        base = base.remove(OLD[:1], index_files)
    assert (ids_if_whole(tmp_path), len(list((tmp_path / "rows").iterdir()))) == (OLD[1:], 2)
    base.remove(OLD[1:2], index_files)
    assert len(list((tmp_path / "rows").iterdir())) == 1


def test_the_stored_faiss_file_has_every_row_after_a_small_addition(tmp_path):
    memory = memdccp.build_knowledge_base("sim:0", tmp_path / "kb", part=(0, 0.2))
    memory.add("sim:1", part=(0, 0.1), every=20)
    stored = faiss.read_index(str(memory.stored.stored_index()["faiss"]))
    assert stored.reconstruct_n(0, stored.ntotal) == pytest.approx(memory.stored.keys)


def test_removing_a_drive_removes_its_stored_tokens_and_keeps_the_others(tmp_path, sim_clips):
    memory = kept.build_knowledge_base([sim_clips[0], sim_clips[60]], tmp_path)
    assert memory.encode() == {"encoded": 14}
    (file,) = tmp_path.glob("features/*/*")
    before = {name: tokens.clone() for name, tokens in load_file(file).items()}
    memory.remove(drive="sim-0")
    torch.testing.assert_close(load_file(file), {name: before[name] for name in memory.stored.frames})
    assert len(load_file(file)) == 7
