"""What makes a model of ours load through `AutoModel` and `pipeline()`, with or without `register()`."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from transformers import PreTrainedConfig, PreTrainedModel

from data_builders.errors import InputError
from data_builders.files.outputs import write_text
from data_builders.models.folders import (
    HUB_OPTIONS,
    KNOWLEDGE_BASE,
    load_weights,
    locate_or_bundled,
    part_of,
    read_config,
)

_AUTO_CLASS_OPTIONS = ("trust_remote_code", "code_revision", "_from_pipeline", "_from_auto", "adapter_kwargs")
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


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of `from_pretrained`'s options, those for the Hub and those for the weights."""
    hub = {key: options[key] for key in HUB_OPTIONS if options.get(key) is not None}
    return hub, {key: value for key, value in options.items() if key not in (*HUB_OPTIONS, *_AUTO_CLASS_OPTIONS)}


def copy_part(name: str, model: Path | None, folder: Path) -> None:
    """Copy a part of a model's folder, such as its knowledge base, if it has one."""
    if (part := part_of(model, name)) and part.resolve() != (folder / name).resolve():
        shutil.copytree(part, folder / name, dirs_exist_ok=True, copy_function=shutil.copyfile)


class WholeModel(PreTrainedModel):
    """A model whose folder holds all its weights, and perhaps a knowledge base."""

    bundled: ClassVar[Path]
    stub: ClassVar[Stub]
    folder: Path | None = None
    """Where the model was loaded from, and where its knowledge base is looked for."""

    @classmethod
    def from_pretrained(cls, name: str | os.PathLike[str], **options: Any) -> Self:
        hub, options = split_options(options)
        folder = locate_or_bundled(cls.bundled, name, **hub) / options.pop("subfolder", "")
        read_config(folder, [cls.config_class.model_type], cls.config_class.format_version)
        try:
            model = load_weights(super().from_pretrained, folder, **options)
        except RuntimeError as error:
            raise InputError(f"{folder}: its weights do not fit its config.json. Copy the model again.") from error
        model.folder, model.name_or_path = folder, os.fspath(name)
        return model

    def save_pretrained(self, folder: str | os.PathLike[str], **options: Any) -> None:
        super().save_pretrained(folder, **options)
        if options.get("is_main_process", True):
            self.stub.write_config(self.config, Path(folder))
            copy_part(KNOWLEDGE_BASE, self.folder, Path(folder))
