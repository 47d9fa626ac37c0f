"""A program that was written against an earlier release still finds every module and public name that it imports.

`names.txt` has a line for each module of those releases. After the module come those of its names that were exported,
documented, or used by an example or a bundled stub. A name stays there for good, and a module for as long as its code
exists.
"""

import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from data_builders.moved import MODULES, NAMES

LINES = [line.split() for line in Path(__file__).with_name("names.txt").read_text().splitlines()]
RELEASED = {module: names for module, *names in LINES}


def test_every_released_module_and_name_imports():
    missing = []
    for name, members in RELEASED.items():
        module = import_module(name)
        missing += [f"{name}.{member}" for member in members if not hasattr(module, member)]
    assert missing == []


@pytest.mark.parametrize("package", ["kept", "rag_tp", "memdccp"])
def test_every_exported_name_is_on_the_list(package):
    assert set(import_module(package).__all__) <= set(RELEASED[package])


def test_an_old_module_is_the_same_object_as_the_new_one():
    assert [old for old, new in MODULES.items() if import_module(old) is not import_module(new)] == []


def test_an_old_name_is_the_same_object_as_the_new_one():
    for name, renames in NAMES.items():
        module = import_module(name)
        for old, new in renames.items():
            assert getattr(module, old) is vars(module)[new]


def test_a_pickle_finds_its_class_under_the_old_module_and_name():
    from data_builders.control.follower import Observation

    assert pickle.loads(b"cdata_builders.driving.follower\nSighting\n.") is Observation


def test_an_old_module_can_be_a_program_s_first_import():
    program = (
        "import data_builders.drives.kitti_raw as old\n"
        "from data_builders.drives.commands import Command\n"
        "print(old.__name__, Command.__name__)"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed == "data_builders.drives.readers.kitti_raw LoggedCommand\n"
