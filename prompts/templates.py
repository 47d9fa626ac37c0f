"""Prompt templates: Jinja files that a user can replace, and that are saved with a model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
from jinja2.sandbox import ImmutableSandboxedEnvironment

from data_builders.errors import InputError
from data_builders.files.text import read_text
from prompts.answer import one_decimal

NAMES = ("system", "plan", "question", "reply")
_SETS = ("default", "paper", "fast", "brief", "compact", "plain")
_BUILT_IN = Path(__file__).parent / "template_sets"

# Templates come with models from the Hub, so they run in the sandbox.
_environment = ImmutableSandboxedEnvironment(undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
_environment.filters["decimal"] = one_decimal


class Templates:
    """`system` and `plan` ask for a trajectory; `question` and `reply` are Stage A's exchange."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.files = dict(files)
        self.texts = {name: read_text(path) for name, path in files.items()}
        self._compiled = {}
        for name, text in self.texts.items():
            try:
                self._compiled[name] = _environment.from_string(text)
            except jinja2.TemplateSyntaxError as error:
                raise InputError(f"{files[name]}, line {error.lineno}: {error.message} Repair the template.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return Templates, (self.files,)

    @classmethod
    def load(cls, name: str | Path = "default", fallback: "Templates | None" = None) -> "Templates":
        """One of our sets, or a folder. A file that it lacks comes from `fallback`, else `default`."""
        folder = _BUILT_IN / name if name in _SETS else Path(name)
        found = {part: folder / f"{part}.jinja" for part in NAMES if (folder / f"{part}.jinja").is_file()}
        if not found:
            files = ", ".join(f"{part}.jinja" for part in NAMES)
            raise InputError(f"{name}: holds none of {files}. Give a folder with some, or one of {', '.join(_SETS)}.")
        others = fallback.files if fallback else {part: _BUILT_IN / "default" / f"{part}.jinja" for part in NAMES}
        return cls(others | found)

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in self.texts.items():
            (folder / f"{name}.jinja").write_text(text, encoding="utf-8")

    def render(self, name: str, **values: Any) -> str:
        try:
            return self._compiled[name].render(values).strip()
        except (jinja2.TemplateError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"{self.files[name]}: {error}. docs/kept.md lists what a template can use.") from error
