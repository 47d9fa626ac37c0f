import json
import re
import runpy
import shlex
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import typer

from tests.recordings import write_clock_video, write_gpx

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])}
COMMANDS = {name: typer.main.get_command(import_module(f"{name}.cli").app) for name in ("kept", "rag_tp", "memdccp")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def verbs(command):
    return [
        verb
        for child in command.commands.values()
        for verb in (verbs(child) if hasattr(child, "commands") else [child])
    ]


def unknown_flags(line):
    """Of a shell line that runs one of our commands, the flags that its verb does not have."""
    match = re.search(r"(?:^|-m |bin/)(kept|rag[-_]tp|memdccp) +(.*?)(?: >.*)?$", line)
    if not match:
        return set()
    command, words = (
        COMMANDS[match[1].replace("-", "_")],
        shlex.split(re.split(" -- | --ros-args ", match[2])[0], comments=True),
    )
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    return {word for word in words if word.startswith("--")} - {
        flag for option in command.params for flag in option.opts
    }


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names.keys() & {"pipeline", "localizer", "driver", "vlm", "watch"}


@pytest.mark.parametrize("page", PAGES)
def test_the_shell_examples_use_verbs_and_flags_that_exist_and_links_lead_somewhere(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        assert not unknown_flags(line), line
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / (target or page)
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert path.exists(), target
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize("package", COMMANDS)
def test_every_verb_has_an_example_that_parses_and_the_version_prints(cli, package):
    for verb in verbs(COMMANDS[package]):
        assert not unknown_flags(verb.help.split("Example: ")[1].strip()), verb.name
    assert re.fullmatch(r"\d+\.\d+\.\d+\n", cli(package, "--version").out)


@pytest.mark.slow
def test_the_quickstart_runs_as_typed_on_a_video_and_a_gps_track(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in ("monday", "tuesday"):
        write_clock_video(write_gpx(tmp_path / "drives" / day) / "front.mp4", np.arange(81) / 10)
    for line in "".join(blocks("quickstart.md", "sh")).splitlines():
        assert cli(*shlex.split(line), "--json").json, line
    first = json.loads((tmp_path / "plans.jsonl").read_text().splitlines()[0])
    assert first["exemplars"][0]["id"].startswith("monday/")
    assert "without the memory" in (tmp_path / "tuesday.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_each_example_shows_what_the_memory_or_the_forecast_takes_off(script, capsys):
    runpy.run_path(str(script))
    without, with_memory = map(float, re.findall(r"the (?:memory|forecast): ([\d.]+)", capsys.readouterr().out))
    assert with_memory < without


@pytest.mark.parametrize("package", COMMANDS)
def test_the_api_reference_lists_every_public_name(package):
    listed = re.findall(rf"^::: (?:{package}|data_builders)\..*\.(\w+)$", PAGES["api.md"].read_text(), re.MULTILINE)
    assert set(import_module(package).__all__) - {"__version__"} <= set(listed)
