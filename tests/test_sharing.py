"""Two writers of one knowledge base, and several threads at one pipeline."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from transformers import pipeline

import kept
import memdccp
from data_builders.drives.clip_rows import clips_of
from data_builders.files.outputs import staged_folder
from data_builders.knowledge.drive_names import Provenance, renamed
from tests import builders
from tests.examples import flattened

BOTH = pytest.mark.parametrize("package", [kept, memdccp], ids=["kept", "memdccp"])


def samples_of(package, seed, day=None):
    """Twelve, as from the folder `<day>/data`."""
    samples = (kept.read_clips if package is kept else memdccp.read_windows)(f"sim:{seed}")[:12]
    return [replace(renamed(each, "data"), provenance=Provenance((day,), day)) if day else each for each in samples]


def at_once(*calls):
    start = threading.Barrier(len(calls))

    def run(call):
        start.wait()
        return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


@BOTH
def test_two_drives_of_one_name_that_are_added_at_once_both_land(package, tmp_path):
    package.build_knowledge_base(samples_of(package, 0), tmp_path)
    monday, tuesday = samples_of(package, 1, "mon"), samples_of(package, 2, "tue")
    first, second = package.open_knowledge_base(tmp_path), package.open_knowledge_base(tmp_path)
    results = at_once(lambda: first.add(monday), lambda: second.add(tuesday))
    assert [result["added"] for result in results] == [12, 12]
    assert (len(first), len(set(first.to_dataset()["drive"]))) == (36, 3)


def test_two_first_saves_into_one_new_folder_both_land(tmp_path):
    memdccp.register()
    streams = [pipeline("driving-control").stream(remember=True) for _ in range(2)]
    for stream in streams:
        for step in range(14):
            stream(builders.shade(step), (7.0, 0.0))
    at_once(lambda: streams[0].save(tmp_path / "kb"), lambda: streams[1].save(tmp_path / "kb"))
    assert len(memdccp.open_knowledge_base(tmp_path / "kb")) == 12
    assert [path.name for path in tmp_path.iterdir()] == ["kb"]


@BOTH
def test_a_drive_that_comes_again_with_other_frames_is_refused_until_it_replaces_the_old(package, tmp_path):
    late = samples_of(package, 1, "mon")
    mended = [replace(each, frames=later.frames) for each, later in zip(late, late[4:], strict=False)]
    memory = package.build_knowledge_base(samples_of(package, 0) + late, tmp_path)
    assert memory.add(late)["added"] == 0
    with pytest.raises(kept.InputError, match=r"`replace`.*differs"):
        memory.add(mended)
    assert memory.add(mended, replace=True)["entries"] == 12 + 8
    assert memory.add(mended)["added"] == 0
    if package is kept:
        assert clips_of(memory.stored)[12].frames[-1].read() == late[4].frames[-1].read()


def test_a_build_clears_what_a_killed_one_left_and_not_what_a_living_one_holds(sim_clips, tmp_path):
    killed = (
        "import os, pathlib, sys; from data_builders.files.outputs import staged_folder\n"
        "with staged_folder(pathlib.Path(sys.argv[1])) as scratch: scratch.mkdir(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "kb"], check=True)
    assert list(tmp_path.glob(".kb.*.tmp"))
    with staged_folder(tmp_path / "kb", replace=True) as living:
        living.mkdir()
        kept.build_knowledge_base(sim_clips[:3], tmp_path / "kb")
        assert list(tmp_path.glob(".kb.*.tmp")) == [living]
    assert [path.name for path in tmp_path.iterdir()] == ["kb"]


def test_threads_that_share_a_pipeline_get_what_each_would_alone(sim_clips):
    kept.register()
    planner, clips = pipeline("trajectory-planning"), sim_clips[::3]
    alone = [planner(clip)["trajectory"] for clip in clips]
    with ThreadPoolExecutor(4) as pool:
        together = [plan["trajectory"] for plan in pool.map(planner, clips)]
    assert flattened(together) == pytest.approx(flattened(alone), abs=1e-3)


def test_a_stream_refuses_a_second_thread():
    kept.register()
    stream, has_entered, released = pipeline("trajectory-planning").stream(), threading.Event(), threading.Event()

    class SlowPose:
        def __array__(self, *_, **__):
            has_entered.set()
            released.wait(60)
            return np.zeros(3)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(stream, None, SlowPose())
        has_entered.wait(60)
        with pytest.raises(kept.InputError, match="another thread"):
            stream(None, (0, 0, 0))
        released.set()
