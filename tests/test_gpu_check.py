import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_steps_of_make_gpu_pass_on_a_cpu_with_no_download(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "cpu"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    _, *rows = map(json.loads, done.stdout.splitlines())
    assert [row["dtype"] for row in rows if row["work"].startswith("train")] == ["bfloat16"] * 4
    assert (sum("generate_seconds" in row for row in rows), len(rows)) == (3, 17)
