"""memDCCP on a small computer: in an environment that holds the listed packages and no other."""

import json
import subprocess
import sys
import venv
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import memdccp
from memdccp.onnx_files import export_onnx
from tests.vehicles.serving import TAUGHT, TODAY, expert_moments

ROOT = Path(__file__).parents[2]
PROGRAM = """
import importlib.util, json, numpy, memdccp
assert not any(map(importlib.util.find_spec, ["torch", "transformers", "datasets", "faiss"]))
driver, moments = memdccp.Driver("kb", "network.onnx"), numpy.load("moments.npz")
commands = [driver.step(*moment) for moment in zip(moments["frames"], moments["times"], moments["poses"])]
print(json.dumps([(command.v, command.w) for command in commands]))
"""


def listed_packages():
    page = (ROOT / "docs" / "how-to" / "robot.md").read_text()
    return next(line for line in page.splitlines() if line.startswith("pip install chardet")).split()[2:]


def link_into(site, name):
    installed = distribution(name)
    for top in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(installed.locate_file(top))
    for requirement in map(Requirement, installed.requires or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            link_into(site, requirement.name)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    file = tmp_path_factory.mktemp("exported") / "network.onnx"
    export_onnx(memdccp.MemDCCPModel.from_pretrained("bundled"), file)
    return file


@pytest.mark.slow
def test_the_exported_network_drives_as_the_model_does_with_the_listed_packages_alone(network):
    folder, moments = network.parent, expert_moments(TODAY, 30)
    venv.create(folder / "clean", symlinks=True)
    site = folder / "clean" / "lib" / f"python3.{sys.version_info.minor}" / "site-packages"
    for name in listed_packages():
        link_into(site, name)
    for package in ("memdccp", "data_builders"):
        (site / package).symlink_to(ROOT / package)
    frames, times, poses = zip(*((frame, info["time"], info["pose"]) for frame, info in moments), strict=True)
    np.savez(folder / "moments.npz", frames=frames, times=times, poses=poses)
    driver = memdccp.Driver(memdccp.build_knowledge_base(TAUGHT, folder / "kb"))
    expected = [driver.step(*moment) for moment in zip(frames, times, poses, strict=True)]

    done = subprocess.run(
        [folder / "clean/bin/python", "-I", "-c", PROGRAM], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(np.array([(each.v, each.w) for each in expected]), abs=1e-3)
    assert expected[-1].v > 0


def test_a_torn_network_is_refused_by_name(network, tmp_path):
    (tmp_path / "torn.onnx").write_bytes(network.read_bytes()[:9999])
    with pytest.raises(memdccp.InputError, match=r"torn\.onnx: is not a whole ONNX file"):
        memdccp.Driver(None, tmp_path / "torn.onnx")


def test_the_exported_network_builds_the_knowledge_base_that_its_model_does(network, tmp_path):
    light, usual = (
        memdccp.build_knowledge_base("sim:course3/0", tmp_path / name, model, part=(0, 0.2)).stored
        for name, model in (("light", network), ("usual", None))
    )
    assert (light.ids, light.manifest.encoder) == (usual.ids, usual.manifest.encoder)
    assert light.vectors("key", 2) == pytest.approx(usual.vectors("key", 2), abs=1e-5)
