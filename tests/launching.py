import json
import socket
import subprocess
import sys

from kept.training.recipe import RECIPES


def in_two_processes(package, *arguments, config="ddp"):
    """The JSON that a command prints under `accelerate launch`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        sys.executable,
        "-m",
        "accelerate.commands.launch",
        "--config_file",
        RECIPES / f"accelerate/{config}.yaml",
    ]
    place = ["--num_processes", "2", "--mixed_precision", "no", "--main_process_ip", "127.0.0.1"]
    command = [*launch, *place, "--main_process_port", port, "-m", package, *arguments]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)
