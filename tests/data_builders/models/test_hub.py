"""The real client against a server on loopback. One process pushes; another, with an empty cache, pulls."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from data_builders.errors import InputError
from data_builders.files.hub import talking_to_hub
from tests.examples import TASKS, flattened
from tests.loopback_hub import loopback_hub


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    root = tmp_path_factory.mktemp("hub")
    with loopback_hub() as server:
        for verb in ("push", "pull"):
            settings = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
            settings |= {"HF_ENDPOINT": server.url, "HF_HOME": str(root / f"{verb}-home"), "no_proxy": "127.0.0.1"}
            settings |= {"HF_HUB_DISABLE_XET": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_UPDATE_DOWNLOAD_COUNTS": "0"}
            command = [sys.executable, "-m", "tests.hub_client", verb, str(root / verb)]
            done = subprocess.run(command, env=settings, cwd=Path(__file__).parents[3], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr[-4000:]
            setattr(server, verb, json.loads(done.stdout))
    return server


def files_of(hub, kind, name, branch="main"):
    repo = hub.repos[kind, name]
    return repo.commits[repo.branches[branch]]


@pytest.mark.slow
@pytest.mark.parametrize("package", TASKS)
def test_a_private_model_and_knowledge_base_predict_as_before_and_each_took_one_commit(hub, package):
    assert hub.pull[package] == hub.push[package]
    assert {exemplar["id"] for exemplar in hub.pull[package]["exemplars"]} <= set(hub.pull[f"{package} rows"])
    assert hub.pull[package]["exemplars"]
    assert (hub.repos["model", f"us/{package}"].private, len(hub.repos["model", f"us/{package}"].commits)) == (True, 2)


@pytest.mark.slow
def test_pulled_models_give_the_same_commands_and_one_of_an_earlier_format_the_same_plan(hub):
    for name in ("kept commands", "memdccp commands"):
        assert hub.pull[name] == hub.push[name]
        assert hub.pull[name][-1][0] > 0
    assert hub.pull["earlier"] == hub.push["earlier"]


@pytest.mark.slow
def test_the_encoder_travels_alone_and_the_cache_serves_offline(hub):
    assert (hub.pull["encoder"], hub.pull["offline"]) == (hub.push["encoder"], hub.push["memdccp"])


@pytest.mark.slow
def test_a_revision_has_its_own_entries_and_none_of_the_old_files(hub):
    assert hub.push["rag_tp"]["exemplars"][0]["id"] not in [e["id"] for e in hub.pull["smaller"]["exemplars"]]
    assert sum(name.startswith("rows/") for name in files_of(hub, "dataset", "us/rag_tp-kb", "smaller")) == 1


@pytest.mark.slow
def test_a_kept_push_holds_adapters_and_names_its_base_unless_it_is_merged(hub):
    adapters, merged = (files_of(hub, "model", f"us/{name}") for name in ("adapters", "merged"))
    assert {name for name in adapters if name.endswith(".safetensors")} == {
        "adapters/c/adapter_model.safetensors",
        "adapters/c/numeric.safetensors",
    }
    assert [name for name in merged if name.endswith(".safetensors")] == ["model.safetensors"]
    config = json.loads(adapters["config.json"])
    assert (config["base_model"], config["base_revision"]) == (
        "us/qwen",
        hub.repos["model", "us/qwen"].branches["main"],
    )
    assert b'base_model: "us/qwen"' in adapters["README.md"]
    for name in ("adapters", "merged"):
        assert flattened(hub.pull[name]) == pytest.approx(flattened(hub.push["adapters"]), abs=2e-4)


@pytest.mark.slow
def test_cards_state_inputs_data_terms_and_metrics(hub):
    model, dataset = (
        files_of(hub, *repo)["README.md"].decode() for repo in (("model", "us/rag_tp"), ("dataset", "us/kept-kb"))
    )
    assert all(
        text in model for text in ("10 Hz", "`simulator`", "no terms attach", "finetune min_fde", "| `l2` | `0.25` |")
    )
    assert all(text in dataset for text in ("seven front frames", "`simulator`", "`<b>ours</b>`"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "name", "message"),
    [
        ("push", "stranger", "refused the token"),
        ("push", "dropped push", "the connection dropped"),
        ("push", "public", "exists and is public"),
        ("pull", "us/absent", "has no such repository"),
        ("pull", "us/memdccp-kb@smaller", "refused the token"),
        ("pull", "us/flaky@absent", "no such revision"),
        ("pull", "us/dropped", "the connection dropped"),
        ("pull", "us/flaky", "the connection dropped"),
        ("pull", "us/raw", "outside its repository"),
    ],
)
def test_what_goes_wrong_is_told_in_one_line(hub, verb, name, message):
    (line,) = getattr(hub, verb)[name]
    assert message in line


@pytest.mark.parametrize(("status", "advice"), [(400, "status 400"), (403, "token may write"), (404, "status 404")])
def test_the_hub_s_own_reason_is_passed_on(status, advice):
    error = OSError("refused")
    error.response, error.server_message = SimpleNamespace(status_code=status), "Storage limit\nreached"
    with (
        pytest.raises(InputError, match=f'{advice}.*It said: "Storage limit reached"'),
        talking_to_hub("us/kb", "write"),
    ):
        raise error


def test_a_full_disk_is_not_blamed_on_the_connection():
    with pytest.raises(InputError, match=r"No space left.*Make room"), talking_to_hub("us/kb", "read"):
        raise RuntimeError("download failed") from OSError(errno.ENOSPC, "No space left on device")
