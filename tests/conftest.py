import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

# Set before any library is imported. Tests run two at a time, and never reach the network.
os.environ |= {"HF_HUB_OFFLINE": "1", "OMP_NUM_THREADS": "1", "TOKENIZERS_PARALLELISM": "false"}

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recorded():
    """The folder of other people's recorded data."""
    folder = Path(os.environ.get("KEPT_TEST_DATA") or "absent")
    if not folder.is_dir():
        pytest.skip("KEPT_TEST_DATA does not name a folder")
    return folder


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        assert self.status == 2, self.out + self.err
        assert self.out == ""
        return self.err


@pytest.fixture
def kept_cli(capsys, monkeypatch):
    """Run `kept ...` in this process. An exception that would be a traceback fails the test."""
    from data_builders.progress import notices
    from kept.cli import main

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["kept", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        notices.handlers, notices.propagate = [], True
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def sim_clips():
    from data_builders.drives.sources import read_clips

    return read_clips(["sim:0-1"]).with_future().clips


@pytest.fixture(scope="session")
def bundled():
    """The bundled model. Tests must not change it."""
    from kept import KeptModel

    return KeptModel.from_pretrained("bundled")
