import json
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import settings

# Set before any library is imported. Tests run two at a time, and never reach the network.
os.environ |= {
    "HF_HUB_OFFLINE": "1",
    "OMP_NUM_THREADS": "1",
    "TOKENIZERS_PARALLELISM": "false",
    "KERAS_BACKEND": "torch",
    "HF_ASSETS_CACHE": (_assets := tempfile.TemporaryDirectory()).name,  # where converted networks are kept
}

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
def cli(capsys, monkeypatch):
    """Run a package's command in this process. An exception that would be a traceback fails the test."""
    from data_builders.progress import notices

    def run(package, *arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", [package, *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            import_module(f"{package}.cli").main()
        notices.handlers, notices.propagate = [], True
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def kept_cli(cli):
    return partial(cli, "kept")


@pytest.fixture
def rag_tp_cli(cli):
    return partial(cli, "rag_tp")


@pytest.fixture
def memdccp_cli(cli):
    return partial(cli, "memdccp")


@pytest.fixture(scope="session")
def sim_clips():
    from data_builders.reading.clips import read_clips

    return read_clips(["sim:0-1"]).with_future().clips


@pytest.fixture(scope="session")
def bundled():
    """The bundled model. Tests must not change it."""
    from kept import KeptModel

    return KeptModel.from_pretrained("bundled")


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def visit(browser):
    """Opens a file offline. Any dialog, error or request for another file fails the test."""
    page, faults = browser.new_page(offline=True, has_touch=True, viewport={"width": 390, "height": 800}), []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))

    def go(path):
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        return page

    yield go
    page.close()
    assert faults == []
