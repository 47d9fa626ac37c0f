"""What makes a model of ours load through `AutoModel` and `pipeline()`, with or without `register()`."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

from transformers import PreTrainedConfig, PreTrainedModel

from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.files.outputs import staged_folder, write_text
from data_builders.files.swapping import carry_over
from data_builders.hub.checkpoints import load_weights, without_weight_bars
from data_builders.hub.folders import (
    HUB_OPTIONS,
    KNOWLEDGE_BASE,
    MODEL_TYPES,
    RECORD,
    config_of,
    locate_or_bundled,
    part_of,
    read_config,
)
from data_builders.knowledge.base import KnowledgeBase
from data_builders.runtime.sharding import choose_device
from data_builders.sources import PathName

_AUTO_CLASS_OPTIONS = ("trust_remote_code", "code_revision", "_from_pipeline", "_from_auto", "adapter_kwargs")
_OLD_WEIGHTS = ("model*.safetensors", "model.safetensors.index.json", "adapters")
_STUB = '''"""Lets `trust_remote_code=True` find the installed kept-driving package. The code lives there."""

from {package} import configuration, modeling, pipeline


class {name}Config(configuration.{name}Config):
    pass


class {name}Model(modeling.{name}Model):
    config_class = {name}Config


class {pipeline}(pipeline.{pipeline}):
    pass
'''


class _StubPipelines(dict[str, Any]):
    """config.json's `custom_pipelines`, which give way to `register()`.

    transformers demands `trust_remote_code` for any task that is `in` them, even one that it has registered.
    """

    def __contains__(self, task: object) -> bool:
        from transformers.pipelines import PIPELINE_REGISTRY

        return super().__contains__(task) and task not in PIPELINE_REGISTRY.supported_tasks


class DrivingConfig(PreTrainedConfig):
    training_data: list[str] = field(default_factory=list)
    """The formats of all data that the weights have learnt from. A model card states their terms."""

    def note_data(self, origins: Iterable[str]) -> None:
        self.training_data = sorted({*self.training_data, *origins})

    def __post_init__(self, **kwargs: Any) -> None:
        super().__post_init__(**kwargs | {"custom_pipelines": _StubPipelines(kwargs.get("custom_pipelines", {}))})

    @classmethod
    def from_recipe(cls, settings: dict[str, Any]) -> Self:
        """A config with these fields changed. Each must be of its default's kind, and a count must be positive."""
        defaults = {name: getattr(cls(), name) for name in cls.__annotations__ if name != "format_version"}
        for name, value in settings.items():
            if name not in defaults:
                raise InputError(f"The recipe's model.{name} is not a setting. They are {', '.join(defaults)}.")
            kind = type(defaults[name])
            if not (type(value) is kind or (kind, type(value)) == (float, int)) or (kind is int and value < 1):
                raise InputError(f"The recipe's model.{name} is {value!r}. Give a value such as {defaults[name]!r}.")
        return cls(**settings)


@dataclass(frozen=True)
class Stub:
    """Names the classes `<name>Config`, `<name>Model` and `pipeline` of a package."""

    package: str
    name: str
    task: str
    pipeline: str

    def write_config(self, config: DrivingConfig, folder: Path) -> None:
        """Write config.json, and the stub through which it loads with no `register()`."""
        module = f"{self.package}_stub"
        config.architectures = [f"{self.name}Model"]
        config.auto_map = {"AutoConfig": f"{module}.{self.name}Config", "AutoModel": f"{module}.{self.name}Model"}
        config.custom_pipelines = {self.task: {"impl": f"{module}.{self.pipeline}", "pt": ["AutoModel"]}}
        write_text(folder / f"{module}.py", _STUB.format(**vars(self)))
        write_text(folder / "config.json", config.to_json_string())


def given_once(keyword: str, value: PathName | None, under_older_keyword: PathName | None) -> PathName:
    if value is not None and under_older_keyword is None:
        return value
    if value is None and under_older_keyword is not None:
        return under_older_keyword
    raise TypeError(f"Give {keyword}, once.")


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of `from_pretrained`'s options, those for the Hub and those for the weights."""
    hub = {key: options[key] for key in HUB_OPTIONS if options.get(key) is not None}
    return hub, {key: value for key, value in options.items() if key not in (*HUB_OPTIONS, *_AUTO_CLASS_OPTIONS)}


def copy_part(name: str, model: Path | None, folder: Path) -> None:
    """Copy a part of a model's folder, such as its knowledge base, if it has one."""
    if (part := part_of(model, name)) and part.resolve() != (folder / name).resolve():
        shutil.copytree(
            part, folder / name, dirs_exist_ok=True, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns(".*")
        )


class DrivingModel(PreTrainedModel):
    """Loads with clear errors, saves all or nothing, and pushes in one commit."""

    bundled: ClassVar[Path | None] = None
    stub: ClassVar[Stub | None] = None
    folder: Path | None = None
    """Where the model was loaded from, and where its knowledge base is looked for."""
    hub_access: dict[str, Any] | None = None
    """The token and cache that it was loaded with, which serve for a knowledge base too."""

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathName | None = None, **options: Any) -> Self:
        """Load a folder, a Hub id or "bundled"."""
        name = given_once("pretrained_model_name_or_path", pretrained_model_name_or_path, options.pop("name", None))
        hub, options = split_options(options)
        folder = locate_or_bundled(cls.bundled, name, **hub) if cls.bundled else locate(os.fspath(name), "model", **hub)
        folder /= options.pop("subfolder", "")
        model = cls._load(name, folder, hub, options)
        model.folder, model.name_or_path = folder, os.fspath(name)
        model.hub_access = {key: value for key, value in hub.items() if key != "revision"}
        return model

    @classmethod
    def _load(cls, name: str | os.PathLike[str], folder: Path, hub: dict[str, Any], options: dict[str, Any]) -> Self:
        read_config(folder, [cls.config_class.model_type], cls.config_class.format_version)
        return load_weights(super().from_pretrained, folder, **options)

    @classmethod
    def on_device(cls, model: "ModelName", device: Any = None, **options: Any) -> Self:
        """`model`, loaded if it is a name, and ready for inference. A loaded one moves only if `device` is given."""
        if isinstance(model, cls):
            return (model if device is None else model.to(choose_device(device))).eval()
        if not isinstance(model, str | os.PathLike | None):
            raise InputError(f"The model is a {type(model).__name__}. Give a {cls.__name__}, a folder or a Hub id.")
        place = choose_device(device)
        return cls.from_pretrained(model or "bundled", **options).to(place)

    def knowledge_base(self, name: PathName | None = None) -> KnowledgeBase | None:
        """The one of that name, or else the model's own, if it has one."""
        source = part_of(self.folder, KNOWLEDGE_BASE) if name is None else os.fspath(name)
        return None if source is None else KnowledgeBase.open(source, **self.hub_access or {})

    @without_weight_bars()
    def _save(self, folder: Path, options: dict[str, Any]) -> None:
        super().save_pretrained(folder, **options)
        if self.stub and options.get("is_main_process", True):
            self.stub.write_config(self.config, folder)
            copy_part(KNOWLEDGE_BASE, self.folder, folder)

    def save_pretrained(self, save_directory: PathName | None = None, **options: Any) -> None:
        """Write a model that stands alone. It replaces a model of ours in that folder; other files there stay."""
        folder = Path(given_once("save_directory", save_directory, options.pop("folder", None)))
        if "state_dict" in options or not options.get("is_main_process", True):
            self._save(folder, options)  # a Trainer's checkpoint, which other processes write to as well
            return
        if options.pop("push_to_hub", False):
            raise InputError("save_pretrained does not push. Call push_to_hub.")
        if (folder / RECORD).exists():
            raise InputError(f"{folder}: is a training run, which needs its weights as they are. Save elsewhere.")
        if folder.exists() and (not folder.is_dir() or Path.cwd().is_relative_to(folder.resolve())):
            raise InputError(f"{folder}: is a file, or holds the working directory. Save in a folder of its own.")
        if (folder / "config.json").exists() and config_of(folder).get("model_type") not in MODEL_TYPES:
            raise InputError(f"{folder}: holds another model. Save in a folder of its own.")
        with staged_folder(folder, replace=True) as scratch:
            self._save(scratch, options)
            if folder.is_dir():
                carry_over(folder, scratch, _OLD_WEIGHTS if (folder / "config.json").exists() else ())

    def _save_for_hub(self, folder: Path, merged: bool) -> None:
        self.save_pretrained(folder)

    def push_to_hub(self, repo_id: str, *, merged: bool = False, **options: Any) -> str:
        """Upload the model with its knowledge base and a card, and return the commit's address.

        The options are `private`, `token`, `revision`, `commit_message`, `commit_description` and `create_pr`, and
        for the card `terms` and `metrics`. `merged` uploads whole weights where there are adapters.
        """
        from data_builders.hub.publishing import push_folder

        with tempfile.TemporaryDirectory() as scratch:
            self._save_for_hub(Path(scratch) / "model", merged)
            return push_folder(Path(scratch) / "model", repo_id, run=self.folder, **options)["url"]


ModelName = PathName | DrivingModel | None
"""A folder, a Hub id or a loaded model. None is the bundled one."""
