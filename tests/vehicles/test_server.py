import base64
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import numpy as np
import pytest
from PIL import Image

import memdccp
from data_builders.files.frames import encode
from data_builders.serving import fleet, stalling
from data_builders.serving.kept_client import KeptClient, ServerError
from data_builders.serving.vehicle import Vehicle
from data_builders.simulator.robot import RobotEnv
from kept.service import KeptService
from memdccp.service import MemDCCPService
from tests.vehicles.serving import TAUGHT, TODAY, Client, as_text, drive_through, expert_moments, serving, step_of

pytestmark = pytest.mark.slow

TOKEN = "a token of some length"


@pytest.fixture(scope="module")
def memory(tmp_path_factory):
    return memdccp.build_knowledge_base(TAUGHT, tmp_path_factory.mktemp("taught") / "kb")


@pytest.fixture(scope="module")
def moments():
    return expert_moments(TODAY, 40)


@pytest.mark.parametrize("new_service", [lambda kb: KeptService(kb, wait=60), MemDCCPService], ids=["kept", "memdccp"])
def test_a_road_is_taught_and_driven_to_its_end(new_service, moments, tmp_path):
    with serving(new_service(str(tmp_path / "kb"))) as port:
        client = Client(port)

        def teach(frame, info):
            assert client("/vehicles/car/step", step_of(frame, info))["status"] == "teaching"
            return info["expert_action"]

        def repeat(frame, info):
            command = client("/vehicles/car/step", step_of(frame, info))
            return command["v"], command["w"]

        assert client.request("/vehicles/car/step", step_of(*moments[0]))[0] == 409
        client("/vehicles/car/teach")
        assert client.request("/vehicles/car/save")[0] == client.request("/vehicles/car/reset")[0] == 409
        drive_through(TAUGHT, teach)
        assert client("/vehicles/car/save", {"drive": "monday"})["drive"] == "monday"
        assert drive_through(TODAY, repeat)["finished"]


def test_a_robot_is_sent_to_a_goal_and_waits_while_its_way_is_blocked(tmp_path):
    rooms, env = memdccp.build_knowledge_base("sim:rooms0", tmp_path / "kb"), RobotEnv(0, "kitchen")
    with serving(MemDCCPService(rooms.folder, footprint=(0.4, 0.4), goal="dock")) as port:
        client, (frame, info), answers = KeptClient(f"http://127.0.0.1:{port}"), env.reset(), []
        with pytest.raises(ServerError, match="The goals are: sim-rooms0/dock, sim-rooms0/kitchen"):
            client.go_to("robot", "garden")
        client.go_to("robot", "kitchen")
        while not answers or (answers[-1]["status"] != "arrived" and info["time"] < 60):
            clearance = 0.2 if 3 <= info["time"] < 4 else 5.0
            picture = encode(Image.fromarray(frame), "PNG")
            answers.append(client.step("robot", picture, info["time"], pose=info["pose"], clearance=clearance))
            frame, *_, info = env.step(np.array([answers[-1]["v"], answers[-1]["w"]]))
    assert info["finished"]
    assert (answers[35]["status"], answers[35]["v"]) == ("blocked", 0)
    assert "0.20 m" in answers[35]["reason"]


def test_vehicles_get_what_they_would_alone_while_the_memory_grows(memory, moments):
    driver = memdccp.Driver(memory)
    alone = [driver.step(frame, info["time"], info["pose"]) for frame, info in moments]
    with serving(MemDCCPService(str(memory.folder))) as port, ThreadPoolExecutor(5) as pool:

        def run(name):
            client = Client(port)
            return [client(f"/vehicles/{name}/step", step_of(*moment)) for moment in moments]

        for name in "abcd":
            Client(port)(f"/vehicles/{name}/reset")
        adding = pool.submit(memory.add, "sim:course4/0", part=(0, 0.3))
        runs = list(pool.map(run, "abcd"))
        assert Client(port).request("/health", method="GET")[1]["vehicles"] == 4
    assert adding.result()["added"] > 0
    assert all([(step["v"], step["w"]) for step in run] == [(each.v, each.w) for each in alone] for run in runs)


def test_a_stateless_plan_is_the_pipeline_s_and_takes_no_path(moments, tmp_path):
    history, frames = [[-5.0 * step, 0.0] for step in range(6, -1, -1)], [frame for frame, _ in moments[:35:5]]
    service = KeptService()
    with serving(service) as port:
        plan = Client(port)("/plan", {"history": history, "frames": list(map(as_text, frames)), "command": "left"})
        (tmp_path / "frame.png").write_bytes(base64.b64decode(as_text(frames[0])))
        status, refusal = Client(port).request("/plan", {"history": history, "frames": [f"{tmp_path}/frame.png"] * 7})
    assert plan == service.plan({"history": history, "frames": frames, "command": "left"})
    assert (status, refusal["detail"]) == (409, "frames[0] is not a JPEG or PNG file in base64.")


def test_the_stated_limits_hold(moments, monkeypatch):
    monkeypatch.setattr(fleet, "MOST_VEHICLES", 2)
    step = step_of(*moments[0])
    with serving(MemDCCPService()) as port:
        client = Client(port)
        huge = step | {"frame": as_text(np.zeros((3000, 4000), np.uint8))}
        assert "4000 x 3000" in client.request("/vehicles/a/step", huge)[1]["detail"]
        assert client.request("/vehicles/a/step", step | {"time": "now"})[0] == 422
        assert Client(port).request("/vehicles/a/step", **{"Content-Length": "16000001"})[0] == 413
        assert [client.request(f"/vehicles/{name}/step", step)[0] for name in "abca"] == [200, 200, 429, 409]
        client("/vehicles/a/release")
        monkeypatch.setattr(fleet, "MOST_REQUESTS_A_SECOND", 1)
        monkeypatch.setattr(fleet, "monotonic", lambda: 0.0)
        assert [client.request("/vehicles/c/discard")[0] for _ in range(2)] == [200, 429]


def test_it_wants_its_token_and_with_none_keeps_web_pages_out(kept_cli, monkeypatch):
    service = MemDCCPService()
    with serving(service, TOKEN) as port:
        tries = [{}, {"Authorization": "Bearer another"}, {"Authorization": f"Bearer {TOKEN}"}]
        assert [Client(port).request("/health", method="GET", **each)[0] for each in tries] == [401, 401, 200]
    with serving(service) as port:
        tries = [{"Origin": "http://example.org"}, {"Host": "example.org"}, {}]
        assert [Client(port).request("/vehicles/a/reset", **each)[0] for each in tries] == [403, 403, 200]
    monkeypatch.delenv("KEPT_TOKEN", raising=False)
    assert "needs a token" in kept_cli("serve", "--host", "vehicle.invalid").error


@pytest.mark.parametrize("new_service", [KeptService, MemDCCPService], ids=["kept", "memdccp"])
def test_schemathesis_finds_nothing_against_the_description(new_service, tmp_path):
    with serving(new_service(), TOKEN) as port:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"http://127.0.0.1:{port}/openapi.json"]
        options = ["-H", f"Authorization: Bearer {TOKEN}", "--max-examples", "10", "--seed", "0", "--checks", "all"]
        done = subprocess.run([*command, *options], capture_output=True, text=True, cwd=tmp_path, timeout=400)
    assert (done.returncode, "passed" in done.stdout) == (0, True), done.stdout[-4000:] + done.stderr[-2000:]


def test_stalled_clients_are_timed_out_and_a_long_request_is_not(monkeypatch):
    monkeypatch.setattr(stalling, "STALL_S", 0.5)
    monkeypatch.setattr(Vehicle, "reset", lambda self: time.sleep(1))
    head = b"POST /vehicles/a/step HTTP/1.1\r\nHost: 127.0.0.1\r\n"
    with serving(MemDCCPService()) as port:
        for sent in (b"", head, head + b"Content-Length: 99\r\n\r\n{"):
            with socket.create_connection(("127.0.0.1", port), timeout=60) as stalled:
                stalled.sendall(sent)
                assert stalled.recv(1) == b""
        assert Client(port).request("/vehicles/a/reset")[0] == 200


def test_a_wide_body_is_one_error_and_the_description_needs_no_other_host():
    with serving(MemDCCPService(), TOKEN) as port:
        wide = dict.fromkeys(map(str, range(300_000)), 0)
        status, refusal = Client(port).request("/vehicles/a/step", wide, Authorization=f"Bearer {TOKEN}")
        assert (status, "300,000 keys" in refusal["detail"]) == (422, True)
        files = re.findall(r'(?:src|href)="([^"]+)"', urlopen(f"http://127.0.0.1:{port}/docs").read().decode())
        assert len(files) >= 2
        assert all(file.startswith("/") and urlopen(f"http://127.0.0.1:{port}{file}").status == 200 for file in files)
