"""A program written against an earlier release still finds every module and name that it imports.

`names.txt` has a line for each module of those releases, with the public names that it defined. Only ever add to it.
"""

import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

LINES = [line.split() for line in Path(__file__).with_name("names.txt").read_text().splitlines()]


def test_every_released_module_and_name_imports():
    missing = [
        f"{module}.{name}" for module, *names in LINES for name in names if not hasattr(import_module(module), name)
    ]
    assert len(LINES) > 200
    assert missing == []


def test_an_old_name_is_the_same_object_as_the_new_one():
    from data_builders.drives.sources import ClipList, Reading
    from kept.index import ClusteredIndex as Old

    from kept.retrieval.index import ClusteredIndex

    assert (Old, Reading) == (ClusteredIndex, ClipList)
    assert pickle.loads(b"ckept.index\nClusteredIndex\n.") is ClusteredIndex


def test_an_old_module_can_be_a_program_s_first_import():
    program = "import data_builders.drives.kitti_raw as old; from kept.retrieval import Match; print(old.__name__)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed == "data_builders.drives.readers.kitti_raw\n"
