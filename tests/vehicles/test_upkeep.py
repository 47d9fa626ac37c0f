"""Listing, checking and pruning a memory."""

import re
import statistics
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import kept
import memdccp
from data_builders.drives.cutting import cut_clips
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.drives.windows import cut_windows
from data_builders.simulator.courses import simulate_course


def samples(package, *drives):
    cut = cut_clips if package is kept else lambda drive: cut_windows(drive, (0, 1), 1, Counter())
    return [sample for drive in drives for sample in cut(drive)]


def with_motion(drive, yaw_rate):
    return Drive.from_motion(drive.name, drive.time, drive.speed, yaw_rate, cameras=drive.cameras)


FAULTS = {
    "mirrored": lambda drive: with_motion(drive, -drive.yaw_rate),
    "too late": lambda drive: replace(drive, cameras={FRONT: Camera(drive.cameras[FRONT].frames, time=drive.time + 2)}),
    "": lambda drive: with_motion(drive, np.resize(simulate_course(5, 0).yaw_rate, len(drive.time))),
}


@pytest.fixture(scope="module")
def passes():
    return [simulate_course(3, number) for number in range(1, 5)]


@pytest.mark.parametrize("package", [kept, memdccp], ids=["kept", "memdccp"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_drive_is_named_when_it_is_added_and_no_sound_one_is(package, fault, passes, tmp_path, caplog):
    memory = package.build_knowledge_base(samples(package, passes[0]), tmp_path / "kb")
    memory.add(samples(package, FAULTS[fault](passes[1])))
    assert f"{passes[1].name}: " in caplog.text
    assert [(d["name"], len(d["problems"])) for d in memory.check()["drives"]] == [
        (passes[0].name, 0),
        (passes[1].name, 1),
    ]
    caplog.clear()
    memory.add(samples(package, passes[2]))
    first, (reason,), third = (drive["problems"] for drive in memory.check()["drives"])
    assert (first, fault in reason, third, passes[2].name in caplog.text) == ([], True, [], False)


def test_a_drive_with_no_frames_is_listed_as_not_checked(kept_cli, passes, tmp_path):
    blind = replace(passes[1], cameras={})
    kept.build_knowledge_base(samples(kept, passes[0], blind), tmp_path / "kb")
    drives = kept_cli("kb", "check", tmp_path / "kb", "--json").json["drives"]
    assert [(d["name"], d["problems"], d["checked"]) for d in drives] == [
        (passes[0].name, [], True),
        (blind.name, [], False),
    ]
    assert "1 more have no frames" in kept_cli("kb", "check", tmp_path / "kb").out


def test_info_lists_each_drive_with_its_date_and_length(passes, tmp_path):
    dated = replace(passes[0], time=passes[0].time + 1_700_000_000)
    memdccp.build_knowledge_base(samples(memdccp, dated, passes[1]), tmp_path / "kb")
    first, second = memdccp.open_knowledge_base(tmp_path / "kb").info(tmp_path / "page.html")["drives"]
    assert (first["recorded"], second["recorded"]) == ("2023-11-14T22:13:21+00:00", None)
    assert first["metres"] == pytest.approx(np.trapezoid(dated.speed[8:], dated.time[8:]), rel=0.02)
    passes_at = re.findall(r"The memory holds this place (once|\d+ times)", (tmp_path / "page.html").read_text())
    assert statistics.mode(passes_at) == "2 times"


@pytest.mark.parametrize("package", [kept, memdccp], ids=["kept", "memdccp"])
def test_pruning_keeps_the_newest_passes_and_every_place(cli, package, passes, tmp_path):
    elsewhere, kb = simulate_course(4, 0), tmp_path / "kb"
    memory = package.build_knowledge_base(samples(package, elsewhere, *passes), kb)
    entries, prune = len(memory), (package.__name__, "kb", "prune", kb)
    assert "one pass of each place takes" in cli(*prune, "--megabytes", "0.01").error
    assert cli(*prune, "--passes", "1", "--dry-run", "--json").json["removed"] > entries / 3
    assert len(memory) == entries
    removed = cli(*prune, "--passes", "2", "--keep", "newest", "--json").json["removed_drives"]
    # At KEPT's 2 Hz, the start of a pass is not recognised at once, and what is not recognised is kept.
    assert removed == [each.name for each in passes[: 1 if package is kept else 2]]
    for drive in (elsewhere, *passes[2:]):
        whole = [sample for sample in samples(package, drive) if getattr(sample, "future", True) is not None]
        assert sum(name.startswith(drive.name) for name in memory.ids) == len(whole)
