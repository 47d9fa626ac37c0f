"""memDCCP on a small computer: in an environment that holds the listed packages and no other."""

import json
import re
import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import memdccp
from memdccp.onnx_files import export_onnx
from tests.vehicles.serving import TAUGHT, TODAY, Client, as_text, expert_moments, step_of

ROOT = Path(__file__).parents[2]
PROGRAM = """
import importlib.util, json, numpy, memdccp
assert not any(map(importlib.util.find_spec, ["torch", "transformers", "datasets", "faiss"]))
driver, moments = memdccp.Driver("kb", "network.onnx"), numpy.load("moments.npz")
commands = [driver.step(*moment) for moment in zip(moments["frames"], moments["times"], moments["poses"])]
print(json.dumps([(command.v, command.w) for command in commands]))
"""


def listed_packages(first):
    page = (ROOT / "docs" / "how-to" / "robot.md").read_text()
    return next(line for line in page.splitlines() if line.startswith(f"pip install {first}")).split()[2:]


def link_into(site, name):
    installed = distribution(name)
    for top in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(installed.locate_file(top))
    for requirement in map(Requirement, installed.requires or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            link_into(site, requirement.name)


def python_with(packages, folder):
    venv.create(folder, symlinks=True)
    site = folder / "lib" / f"python3.{sys.version_info.minor}" / "site-packages"
    for name in packages:
        link_into(site, name)
    for package in ("memdccp", "data_builders"):
        (site / package).symlink_to(ROOT / package)
    installed = next(Path(sysconfig.get_path("purelib")).glob("kept_driving-*.dist-info"))
    (site / installed.name).symlink_to(installed)
    return folder / "bin" / "python"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    file = tmp_path_factory.mktemp("exported") / "network.onnx"
    export_onnx(memdccp.MemDCCPModel.from_pretrained("bundled"), file)
    return file


@pytest.mark.slow
def test_the_exported_network_drives_as_the_model_does_with_the_listed_packages_alone(network):
    folder, moments = network.parent, expert_moments(TODAY, 30)
    python = python_with(listed_packages("chardet"), folder / "clean")
    frames, times, poses = zip(*((frame, info["time"], info["pose"]) for frame, info in moments), strict=True)
    np.savez(folder / "moments.npz", frames=frames, times=times, poses=poses)
    driver = memdccp.Driver(memdccp.build_knowledge_base(TAUGHT, folder / "kb"))
    expected = [driver.step(*moment) for moment in zip(frames, times, poses, strict=True)]

    done = subprocess.run([python, "-I", "-c", PROGRAM], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(np.array([(each.v, each.w) for each in expected]), abs=1e-3)
    assert expected[-1].v > 0


@pytest.mark.slow
def test_the_exported_network_serves_as_the_model_drives_with_the_listed_packages_alone(network, tmp_path):
    python = python_with(listed_packages("chardet") + listed_packages("fastapi"), tmp_path / "clean")
    assert not list(python.parents[1].glob("lib/*/site-packages/torch"))
    driver = memdccp.Driver(memdccp.build_knowledge_base(TAUGHT, tmp_path / "kb"))
    command = [python, "-I", "-m", "memdccp", "serve", "--kb", "kb", "--model", network, "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as server:
        try:
            first_line = server.stdout.readline()
            port = re.search(r"127\.0\.0\.1:(\d+)", first_line)
            assert port, first_line + server.stdout.read()
            client = Client(int(port[1]))
            for frame, info in expert_moments(TODAY, 20):
                expected = driver.step(frame, info["time"], info["pose"])
                answer = client("/vehicles/car/step", step_of(frame, info))
                assert (answer["v"], answer["w"]) == pytest.approx((expected.v, expected.w), abs=1e-3)
            assert expected.v > 0
            assert "v" in client("/plan", {"frames": [as_text(frame)] * 3})
            client("/vehicles/car/teach")
            for frame, info in expert_moments(TODAY, 20):
                client("/vehicles/car/step", step_of(frame, info))
            client("/vehicles/car/save", {"drive": "again"})
            assert memdccp.open_knowledge_base(tmp_path / "kb").info()["drives"][-1]["name"] == "again"
        finally:
            server.terminate()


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
