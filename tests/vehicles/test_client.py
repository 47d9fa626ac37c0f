"""The files that a user copies: the server's client, and the NAVSIM agent over it.

They run in an interpreter of their own. NAVSIM_PYTHON names another one for that, such as NAVSIM's Python 3.9.
"""

import ast
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from data_builders.files.frames import encode
from data_builders.serving import kept_client, server
from data_builders.serving.kept_client import KeptClient, ServerError
from kept.service import KeptService
from tests.builders import SPEED, circle
from tests.navsim_standin import write_navsim
from tests.vehicles.serving import TODAY, expert_moments, serving

SERVING = Path(kept_client.__file__).parent
PAST = circle(np.arange(-3, 1) / 2)
SCORE_ONE_SCENE = f"""
import json, sys
from types import SimpleNamespace as Record
import numpy as np
from navsim_agent import KeptServerAgent

motion = dict(ego_velocity=np.float32([{SPEED}, 0]), ego_acceleration=np.float32([0, 1.25]))
left = np.array([1, 0, 0, 0])
statuses = [Record(ego_pose=np.float32(pose), driving_command=left, **motion) for pose in {PAST.tolist()}]
cameras = [Record(cam_f0=Record(image=np.full((1080, 1920, 3), 128, np.uint8)))] * 4
agent = KeptServerAgent(sys.argv[1])
agent.initialize()
assert agent.get_sensor_config().cam_f0
poses = agent.compute_trajectory(Record(ego_statuses=statuses, cameras=cameras)).poses
assert poses.dtype == np.float32 and not {{"kept", "data_builders", "torch"}} & set(sys.modules)
print(json.dumps(poses.tolist()))
"""


def test_the_client_imports_the_standard_library_alone_in_the_grammar_of_python_3_8():
    tree = ast.parse((SERVING / "kept_client.py").read_text(), feature_version=(3, 8))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    names = {(getattr(node, "module", None) or node.names[0].name).split(".")[0] for node in imports}
    assert "json" in names <= sys.stdlib_module_names


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_the_copied_agent_plans_a_scene_of_either_navsim_through_the_server(version, tmp_path, monkeypatch):
    write_navsim(tmp_path, version)
    for name in ("kept_client.py", "navsim_agent.py"):
        shutil.copy(SERVING / name, tmp_path)
    service, requests = KeptService(), []
    monkeypatch.setattr(service, "plan", lambda given: requests.append(given) or KeptService.plan(service, given))
    monkeypatch.setenv("KEPT_TOKEN", "a token of some length")
    with serving(service, "a token of some length") as port:
        command = [os.environ.get("NAVSIM_PYTHON", sys.executable), "-c", SCORE_ONE_SCENE, f"http://127.0.0.1:{port}"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (request,), poses = requests, np.array(json.loads(done.stdout))
    assert (request["command"], request["status"], len(request["frames"])) == ("left", [SPEED, 0, 1.25, 0], 4)
    assert (poses.shape, poses[0]) == ((8, 3), pytest.approx(circle([0.5])[0], abs=0.4))
    assert (poses[-1, 1:] > 0).all()  # it has gone and turned to the left


@pytest.mark.slow
def test_a_busy_server_is_asked_again_for_a_plan_and_a_refusal_is_raised_with_its_words(monkeypatch):
    monkeypatch.setattr(server, "_PLANS_AT_ONCE", 1)
    with serving(KeptService()) as port, ThreadPoolExecutor(6) as pool:
        client = KeptClient(f"http://127.0.0.1:{port}")
        plans = list(pool.map(client.plan, [PAST[:, :2]] * 6))
        with pytest.raises(ServerError, match=r"history ends at \[1.0, 1.0\]") as refusal:
            client.plan(PAST[:, :2] + 1)
    assert (plans, refusal.value.status) == ([plans[0]] * 6, 409)
    with pytest.raises(ServerError, match="gave no answer"):
        client.health()


@pytest.mark.slow
def test_a_vehicle_is_taught_and_driven_through_the_client(tmp_path):
    steps = [
        (encode(Image.fromarray(frame), "PNG"), info["time"], info["pose"]) for frame, info in expert_moments(TODAY, 80)
    ]
    with serving(KeptService(str(tmp_path / "kb"), wait=60)) as port:
        client = KeptClient(f"http://127.0.0.1:{port}")
        assert (client.teach("car")["teaching"], client.discard("car")["teaching"]) == (True, False)
        client.teach("car")
        assert {client.step("car", frame, time, pose=pose)["status"] for frame, time, pose in steps} == {"teaching"}
        assert client.save("car", "monday")["drive"] == "monday"
        client.reset("car")
        commands = [client.step("car", frame, time, pose=pose) for frame, time, pose in steps[:10]]
        assert (commands[-1]["status"], commands[-1]["v"] > 0) == ("driving", True)
        client.release("car")
        assert client.health()["vehicles"] == 0
