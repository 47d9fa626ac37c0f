"""What a user does with the Hub, for a process of its own: python -m tests.hub_client push|pull FOLDER"""

import io
import json
import shutil
import sys
import tarfile
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path

import datasets
import huggingface_hub
import torch
from transformers import AutoModel, pipeline

import kept
import memdccp
import rag_tp
from data_builders.hub.publishing import push_folder
from data_builders.knowledge.base import KnowledgeBase
from tests import builders
from tests.checkpoints import TINY_QWEN2_VL, write_checkpoint
from tests.examples import INPUTS, TASKS
from tests.loopback_hub import TOKEN


def command(package, *arguments):
    sys.argv = [package, *map(str, arguments)]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors, suppress(SystemExit):
        import_module(f"{package}.cli").main()
    return [line for line in errors.getvalue().splitlines() if line.startswith("error:")]


def embedding(encoder):
    config = encoder.config
    with torch.no_grad():
        return encoder(torch.full((1, 7, 3, config.image_height, config.image_width), 0.4)).tolist()


def commands_of(package, memory, model):
    """What its driver commands along the first frames of the drive that `memory` holds."""
    driver = package.Driver(memory, model, **({"wait": None} if package is kept else {}))
    drive = (kept.read_clips if package is kept else memdccp.read_windows)("sim:5").drives[0]
    moments = zip(drive.cameras["front"].frames[:12], drive.time, drive.poses, strict=False)
    return [[each.v, each.w] for each in (driver.step(*moment) for moment in moments)]


def push(folder):
    huggingface_hub.constants.HF_TOKEN_PATH = str(folder / "token")
    said = {"stranger": command("kept", "push", kept.__path__[0] + "/bundled", "us/kept")}
    (folder / "token").write_text(TOKEN)
    for package, task in TASKS.items():
        assert not command(package, "kb", "build", "sim:5", "--out", folder / package)
        runner = pipeline(task, knowledge_base=folder / package)
        said[package] = runner(INPUTS[package])
        runner.push_to_hub(f"us/{package}", private=True, metrics={"l2": 0.25})
        assert not command(package, "push", folder / package, f"us/{package}-kb", "--private", "--terms", "<b>ours</b>")
    assert not command("rag_tp", "kb", "remove", folder / "rag_tp", said["rag_tp"]["exemplars"][0]["id"])
    rag_tp.open_knowledge_base(folder / "rag_tp").push_to_hub("us/rag_tp-kb", revision="smaller")
    push_folder(folder / "rag_tp", "us/flaky")
    said["dropped push"] = command("rag_tp", "push", folder / "rag_tp", "us/dropped")
    said["public"] = command("rag_tp", "push", folder / "rag_tp", "us/flaky", "--private")

    builders.tiny_encoder().save_pretrained(folder / "encoder")
    encoder = kept.TFSFModel.from_pretrained(folder / "encoder")
    encoder.push_to_hub("us/encoder")
    said["encoder"] = embedding(encoder)

    # Adapters on a base that is itself on the Hub.
    api = huggingface_hub.HfApi()
    write_checkpoint(folder / "qwen", TINY_QWEN2_VL)
    drive = builders.write_csv(
        folder / "raw", {"time": range(9), "x": range(9), "y": [0] * 9, "image": ["../x.png"] * 9}
    )
    for name, kind, source in (("us/qwen", "model", folder / "qwen"), ("us/raw", "dataset", drive)):
        api.create_repo(name, repo_type=kind)
        files = [huggingface_hub.CommitOperationAdd(file.name, file) for file in source.iterdir()]
        api.create_commit(name, files, commit_message="Upload", repo_type=kind)
    settings = ["templates=compact", "validation_samples=1", "trainer.dataloader_num_workers=0", "c.text_weight=0"]
    settings += ["c.trainer.max_steps=2", "c.trainer.gradient_accumulation_steps=1", "c.trainer.learning_rate=0.01"]
    training = ["train", "c", "--base", "us/qwen", "--data", "sim:0-9", "--no-frames", "--out", folder / "run"]
    assert not command("kept", *training, *(word for setting in settings for word in ("--set", setting)))
    assert not command("kept", "push", folder / "run", "us/adapters")
    planner = pipeline(TASKS["kept"], model=str(folder / "run"))
    said["adapters"] = planner({"history": INPUTS["kept"]["history"]})
    planner.push_to_hub("us/merged", merged=True)
    for package in (kept, memdccp):
        said[f"{package.__name__} commands"] = commands_of(package, folder / package.__name__, None)
    with tarfile.open(Path(__file__).parent / "releases/kept-4.tar.xz") as archive:
        archive.extractall(folder / "earlier", filter="data")
    assert not command("kept", "push", folder / "earlier/model", "us/earlier")
    said["earlier"] = pipeline(TASKS["kept"], model=str(folder / "earlier/model"))(INPUTS["kept"])
    shutil.rmtree(folder)
    return said


def pull(folder):
    datasets.config.USE_PARQUET_EXPORT = False  # a service on another host
    said = {}

    def run(package, name):
        return pipeline(TASKS[package], model=f"us/{package}", knowledge_base=name, token=TOKEN)(INPUTS[package])

    for package in TASKS:
        said[package] = run(package, f"us/{package}-kb")
        rows = datasets.load_dataset(f"us/{package}-kb", split="train", token=TOKEN)
        said[f"{package} rows"] = rows["id"][:]
    for package in (kept, memdccp):
        name = package.__name__
        memory = KnowledgeBase.open(f"us/{name}-kb", token=TOKEN).folder
        model = AutoModel.from_pretrained(f"us/{name}", token=TOKEN)
        said[f"{name} commands"] = commands_of(package, memory, model)
    said["earlier"] = pipeline(TASKS["kept"], model="us/earlier")(INPUTS["kept"])
    said["smaller"] = run("rag_tp", "us/rag_tp-kb@smaller")
    said["encoder"] = embedding(AutoModel.from_pretrained("us/encoder"))
    for name in ("adapters", "merged"):
        said[name] = pipeline(TASKS["kept"], model=f"us/{name}")({"history": INPUTS["kept"]["history"]})
    for name in ("us/memdccp-kb@smaller", "us/absent", "us/flaky@absent", "us/dropped", "us/flaky"):
        said[name] = command("rag_tp", "kb", "info", name)
    said["us/raw"] = command("kept", "inspect", "us/raw")
    huggingface_hub.constants.HF_HUB_OFFLINE = True
    said["offline"] = run("memdccp", "us/memdccp-kb")
    return said


if __name__ == "__main__":
    time.sleep = lambda seconds: None  # between the client's retries
    for name in TASKS:
        import_module(name).register()
    Path(sys.argv[2]).mkdir()
    with redirect_stdout(sys.stderr):
        result = {"push": push, "pull": pull}[sys.argv[1]](Path(sys.argv[2]))
    print(json.dumps(result))
