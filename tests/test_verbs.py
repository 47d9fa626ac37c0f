"""A command is one function of its name, whose keywords are the command's flags."""

import inspect
from importlib import import_module
from pkgutil import resolve_name
from typing import get_args

import pytest
import typer

import memdccp

KNOWLEDGE_BASES = {"kept": "KeptKnowledgeBase", "rag_tp": "RagTpKnowledgeBase", "memdccp": "MemDCCPKnowledgeBase"}
OTHER_NAMES = {
    "kept navsim": "kept.navsim:write_submission",
    "memdccp import": "memdccp:import_keras",
}


def verbs_of(package):
    """Yield each command's words, the command, and the name of its function."""
    commands = typer.main.get_command(import_module(f"{package}.cli").app).commands
    for name, command in commands.items():
        words = f"{package} {name}"
        if name not in ("kb", "demo"):
            yield words, command, OTHER_NAMES.get(words, f"{package}:{name}")
    for name, command in commands["kb"].commands.items():
        function = "build_knowledge_base" if name == "build" else f"{KNOWLEDGE_BASES[package]}.{name}"
        yield f"{package} kb {name}", command, f"{package}:{function}"


def keywords_of(function):
    """Return a function's keywords, with those that it takes as an unpacked TypedDict."""
    keywords = set()
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            (typed_dict,) = get_args(parameter.annotation)
            keywords.update(typed_dict.__annotations__)
        else:
            keywords.add(parameter.name)
    return keywords


VERBS = [verb for package in KNOWLEDGE_BASES for verb in verbs_of(package)]


@pytest.mark.parametrize(("command", "function"), [verb[1:] for verb in VERBS], ids=[verb[0] for verb in VERBS])
def test_each_flag_is_a_keyword_of_the_command_s_function(command, function):
    keywords = keywords_of(resolve_name(function))
    flags = {f"--{keyword.replace('_', '-')}" for keyword in keywords} | {"--json"}
    options = [option for option in command.params if option.param_type_name == "option" and not option.hidden]
    assert [option.opts for option in options if flags.isdisjoint(option.opts)] == []


@pytest.mark.parametrize("package", KNOWLEDGE_BASES)
def test_push_refuses_metrics_that_are_no_json_object_in_the_same_words_as_its_command(cli, tmp_path, package):
    metrics = tmp_path / "metrics.json"
    metrics.write_text("[]")
    push = import_module(package).push
    with pytest.raises(memdccp.InputError, match="is not a JSON object") as refusal:
        push(str(tmp_path), "us/model", metrics=str(metrics))
    assert cli(package, "push", tmp_path, "us/model", "--metrics", metrics).error == f"error: {refusal.value}\n"


@pytest.mark.parametrize(("name", "value"), [("wobble", -0.1), ("wobble", 3), ("seed", -1)])
def test_record_refuses_the_values_that_its_command_does_and_writes_nothing(memdccp_cli, tmp_path, name, value):
    with pytest.raises(memdccp.InputError, match=f"`{name}` is"):
        memdccp.record("sim:0", tmp_path / "lap", **{name: value})
    assert memdccp_cli("record", "sim:0", "--out", tmp_path / "lap", f"--{name}", value).status == 2
    assert list(tmp_path.iterdir()) == []
