"""The functions give what their commands print, and take whatever a user of transformers and datasets would try."""

import inspect
import json
import subprocess
import sys
from dataclasses import replace
from importlib import import_module

import pytest
import torch
from datasets import load_dataset
from transformers import Trainer, TrainingArguments, pipeline

import kept
import memdccp
import rag_tp
from tests import builders
from tests.examples import TASKS, flattened

FUNCTIONS = ("build_knowledge_base", "open_knowledge_base", "predict", "evaluate", "prepare", "train", "inspect")
PART = {"kept": "0:0.3", "rag_tp": "0:1", "memdccp": "0:0.05"}
GROUP = {"kept": "drive", "rag_tp": "scenario", "memdccp": "drive"}
QUICK = {"trainer.eval_steps": 0.99, "trainer.save_steps": 0.99}
TRAINING = {
    "kept": {
        "data": "sim:0-1",
        "config": "small",
        "skip": ["encoder", "a", "b"],
        "overrides": QUICK | {"warmup": [], "c.trainer.max_steps": 2, "stage.frames": 1, "split.validation": [0.7, 1]},
    },
    "rag_tp": {
        "data": "sim:0-2",
        "config": "bundled",
        "overrides": QUICK
        | {"pretrain.trainer.max_steps": 2, "finetune.trainer.max_steps": 2, "finetune.variations.count": 0},
    },
    "memdccp": {"data": "sim:0", "config": "small", "every": 8, "overrides": QUICK | {"trainer.max_steps": 2}},
}
READ = {
    "kept": lambda: kept.read_clips("sim:3").with_future()[:8],
    "rag_tp": lambda: rag_tp.read_samples("sim:3", stride=1)[:8],
    "memdccp": lambda: memdccp.read_windows("sim:3", part=(0, 0.3), every=8)[:8],
}
CLASSES = {"kept": "Kept", "rag_tp": "RagTp", "memdccp": "MemDCCP"}
every_package = pytest.mark.parametrize("name", TASKS)


def as_printed(result):
    return json.loads(json.dumps(result))


def flags_of(keywords):
    words = []
    for keyword, value in keywords.items():
        if isinstance(value, dict):
            value = [f"{key}={json.dumps(inner)}" for key, inner in value.items()]
        for one in value if isinstance(value, list) else [value]:
            words += [f"--{keyword}", one]
    return words


def model_of(name):
    return getattr(import_module(name), f"{CLASSES[name]}Model").from_pretrained(
        pretrained_model_name_or_path="bundled"
    )


def pipeline_of(name, **options):
    import_module(name).register()
    return pipeline(TASKS[name], **options)


@every_package
def test_building_adding_predicting_and_evaluating_give_what_the_commands_print(cli, tmp_path, name):
    package, part, ours, theirs = import_module(name), PART[name], tmp_path / "ours", tmp_path / "theirs"

    def printed(*words):
        return cli(name, *words, "--part", part, "--json").json

    memory = package.build_knowledge_base("sim:1", ours, part=part)
    rated = {} if name == "rag_tp" else {"distinctness": memory.distinctness}
    assert memory.info() | rated | {"skipped": memory.skipped} == printed("kb", "build", "sim:1", "--out", theirs)
    first = len(memory)
    assert memory.add(["sim:2"], part=part) == printed("kb", "add", theirs, "sim:2")
    assert len(memory) == len(package.open_knowledge_base(theirs)) > first

    lines = package.predict("sim:3", knowledge_base=memory, part=part)
    printed("predict", "sim:3", "--kb", theirs, "--out", tmp_path / "lines.jsonl")
    assert as_printed(lines) == [json.loads(line) for line in (tmp_path / "lines.jsonl").read_text().splitlines()]
    assert {exemplar["id"] for line in lines for exemplar in line["exemplars"]} <= set(memory.ids)
    assert as_printed(package.evaluate("sim:3", knowledge_base=memory, part=part)) == printed(
        "evaluate", "sim:3", "--kb", ours
    )
    prepared = package.prepare("sim:3", tmp_path / "data", part=part)
    assert prepared == printed("prepare", "sim:3", "--out", tmp_path / "data")
    assert package.inspect("sim:3", part=part) == printed("inspect", "sim:3")

    added = memory.to_dataset()[first][GROUP[name]]
    removed = cli(name, "kb", "remove", theirs, f"--{GROUP[name]}", added, "--json").json
    assert memory.remove(**{GROUP[name]: added}) == removed
    assert (len(memory), memory.remove(memory.ids[0])) == (first, {"removed": 1, "entries": first - 1})
    with pytest.raises(package.InputError, match="nothing was removed"):
        memory.remove(**{GROUP[name]: "nowhere"})


@pytest.mark.slow
@every_package
def test_training_gives_what_the_command_prints(cli, tmp_path, name):
    result = import_module(name).train(out=tmp_path / "ours", **TRAINING[name])
    printed = cli(name, "train", "--out", tmp_path / "theirs", *flags_of(TRAINING[name]), "--json").json
    for step in (*result["steps"].values(), *printed["steps"].values()):
        del step["seconds"]
    assert flattened(result["steps"]) == pytest.approx(flattened(printed["steps"]), rel=1e-4)
    assert import_module(name).evaluate("sim:3", model=tmp_path / "ours", part=PART[name])["samples"] > 0


@every_package
def test_a_pipeline_takes_a_knowledge_base_and_its_rows_however_they_are_loaded(tmp_path, name):
    package = import_module(name)
    memory = package.build_knowledge_base(READ[name](), tmp_path / "kb")
    planner = pipeline_of(name, knowledge_base=memory)
    memory.add("sim:1", part=PART[name])
    loaded = load_dataset(str(tmp_path / "kb"), cache_dir=str(tmp_path / "cache"))["train"]
    results = planner(loaded.select(range(8)))
    assert flattened(planner(memory.to_dataset().select(range(8)))) == pytest.approx(flattened(results), abs=1e-3)
    assert len(planner(READ[name]())) == len(results) == 8
    for row, result in zip(loaded, results, strict=False):
        recalled = [exemplar["id"] for exemplar in result["exemplars"]]
        assert recalled
        assert row["id"] not in recalled


def test_a_frame_of_a_folder_that_was_never_opened_says_what_to_do():
    with pytest.raises(kept.InputError, match=r"open_knowledge_base\(name\).to_dataset\(\)"):
        pipeline_of("memdccp")({"frames": ["0" * 32] * 3})


def test_clips_are_a_sequence_whose_parts_are_inputs():
    clips = kept.read_clips("sim:3")
    assert (len(clips), clips[0].id, len(clips[2:5])) == (55, "sim-3/6", 3)  # 61 frames, less the first 3 s
    assert max(len(repr(clips)), len(repr(clips[0]))) < 150
    planner = pipeline_of("kept")
    by_parts = planner({"frames": clips[9].frames, "history": clips[9].history})
    assert flattened(by_parts) == pytest.approx(flattened(planner(clips[9])), abs=1e-3)
    assert kept.evaluate(clips[:5], model=planner.model)["samples"] == 5
    with pytest.raises(kept.InputError, match="cut already"):
        kept.evaluate(clips, stride=1)


def test_clips_with_an_absent_image_are_left_out_until_frames_are_given_up(tmp_path):
    drive = builders.write_circle(tmp_path / "drive", images=True)
    min(drive.rglob("*.png"), key=lambda path: int(path.stem)).unlink()
    clips = kept.read_clips(drive)
    assert (len(clips), clips.skipped["missing image"]) == (10, 1)  # of 17 rows, 11 have 3 s of past
    assert (len(clips.without_frames()), len(clips.with_future().without_frames())) == (11, 5)


@pytest.mark.slow
@every_package
def test_a_stock_trainer_lowers_the_loss(tmp_path, name):
    model, samples = model_of(name), READ[name]()
    collator = getattr(import_module(name), f"{CLASSES[name]}Collator")(model)
    before = model(**collator(list(samples))).loss.item()
    arguments = TrainingArguments(tmp_path, max_steps=8, learning_rate=1e-4, use_cpu=True, report_to=[])
    trainer = Trainer(model, arguments, collator, train_dataset=samples, eval_dataset=samples)
    model.train = lambda mode=True: model  # one batch of eight would spoil a BatchNorm's statistics
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < 0.97 * before


def test_the_losses_are_the_errors_that_they_are_said_to_be():
    model, windows = model_of("memdccp"), READ["memdccp"]()
    controls = [list(result["base"].values()) for result in pipeline_of("memdccp")(windows)]
    spans = torch.tensor([model.config.v_range, model.config.w_range]).diff().ravel()
    squares = ((torch.tensor(controls) - torch.tensor([window.target for window in windows])) / spans) ** 2
    assert model(**memdccp.MemDCCPCollator(model)(windows)).loss.item() == pytest.approx(
        squares.mean().item(), rel=1e-3
    )

    model, clips = model_of("kept"), READ["kept"]()
    plans = torch.tensor([plan["trajectory"] for plan in pipeline_of("kept", top_k=0)(clips)])
    errors = plans - torch.tensor([clip.future.tolist() for clip in clips])
    expected = (errors[..., :2].norm(dim=2) + 0.3 * errors[..., 2].abs()).mean().item()
    assert model(**kept.KeptCollator(model, text=False, top_k=0)(clips)).loss.item() == pytest.approx(
        expected, abs=0.02
    )


@every_package
def test_a_collator_takes_stored_rows_and_notices_dropped_columns(tmp_path, name):
    package, model = import_module(name), model_of(name)
    rows = list(package.build_knowledge_base(READ[name](), tmp_path / "kb").to_dataset())
    collator = getattr(package, f"{CLASSES[name]}Collator")(model)
    samples = [replace(each, boxes=None) if name == "kept" else each for each in READ[name]()]  # rows hold none
    from_rows, from_samples = (model(**collator(items)).loss.item() for items in (rows, samples))
    assert from_rows == pytest.approx(from_samples, rel=0.02)
    with pytest.raises(package.InputError, match="remove_unused_columns=False"):
        collator([{"history": rows[0].get("history")}])


@every_package
def test_loading_and_saving_take_the_keywords_of_transformers_and_the_earlier_ones(tmp_path, name):
    model = model_of(name)
    model.save_pretrained(save_directory=tmp_path / "a")
    type(model).from_pretrained(name=tmp_path / "a").save_pretrained(folder=tmp_path / "b")
    assert (tmp_path / "a/model.safetensors").read_bytes() == (tmp_path / "b/model.safetensors").read_bytes()


@every_package
def test_an_error_names_a_keyword_in_python_and_a_flag_in_a_command(cli, name):
    with pytest.raises(ValueError, match=r"^`part` is"):
        import_module(name).evaluate("sim:3", part=(0.9, 0.1))
    assert "--part is" in cli(name, "evaluate", "sim:3", "--part", "0.9:0.1").error


@every_package
def test_every_public_name_is_listed_and_documented(name):
    package = import_module(name)
    assert {*FUNCTIONS, "__version__"} <= set(dir(package))
    assert package.__version__ == kept.__version__
    for function in (getattr(package, function) for function in FUNCTIONS):
        assert inspect.getdoc(function)
        assert all(p.annotation is not p.empty for p in inspect.signature(function).parameters.values())


@pytest.mark.slow
def test_importing_is_light_and_a_first_plan_is_silent():
    program = """
import sys, kept, rag_tp, memdccp
assert not {"numpy", "torch"} & set(sys.modules)
kept.evaluate("sim:0-19", baseline="constant-velocity")
assert "torch" not in sys.modules
from transformers import pipeline
kept.register()
pipeline("trajectory-planning")(kept.read_clips("sim:3")[20])
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    # On some CPUs bitsandbytes, which PEFT imports if it is installed, reports that it lacks a faster kernel.
    ours = [line for line in finished.stderr.splitlines() if "quantization-bitsandbytes" not in line]
    assert (finished.returncode, finished.stdout, ours) == (0, "", [])


def test_a_quoted_number_in_a_recipe_is_a_number_and_a_name_stays_a_name(tmp_path):
    from kept.training.recipe import load_recipe

    (tmp_path / "mine.yaml").write_text('base: "2024"\nc: {lora: {r: "8"}, trainer: {learning_rate: "1e-4"}}')
    recipe = load_recipe(tmp_path / "mine.yaml")
    assert (recipe.base, recipe.c.lora["r"], recipe.c.trainer["learning_rate"]) == ("2024", 8, 1e-4)
