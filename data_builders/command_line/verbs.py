"""`push`, `kb remove` and `kb info`, which are the same for every model."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from data_builders.command_line.groups import add_verbs
from data_builders.command_line.options import AsJson, KnowledgeFolder
from data_builders.command_line.running import describe_fields, reporting
from data_builders.command_line.showing import ReportFile, Showing
from data_builders.errors import InputError


def add_shared_verbs(app: typer.Typer, package: str, *kb_verbs: Callable[..., None]) -> None:
    """`kb_verbs` are the package's own.

    The module `<package>.index` supplies `SAMPLES`, `index_files` and, if it has more to tell, `describe_index`.
    """
    command = package.replace("_", "-")
    kb_app = typer.Typer(help="Build, grow and inspect knowledge bases.", no_args_is_help=True)
    add_verbs(kb_app, *kb_verbs)

    @app.command(
        help=f"Upload a model, knowledge base or dataset to the Hub.\n\nExample: {command} push my-kb you/city"
    )
    def push(
        folder: Annotated[Path, typer.Argument(metavar="DIR")],
        repo_id: Annotated[str, typer.Argument(metavar="REPO_ID", help="Such as you/name.")],
        private: Annotated[bool, typer.Option("--private", help="Make a new repository private.")] = False,
        revision: Annotated[str | None, typer.Option(help="A branch.", show_default="main")] = None,
        terms: Annotated[str | None, typer.Option(help="The data's terms, for the card.")] = None,
        metrics: Annotated[Path | None, typer.Option(help="The output of `evaluate --json`, for the card.")] = None,
        merged: Annotated[
            bool, typer.Option("--merged", help="Upload whole weights in place of adapters.", hidden=package != "kept")
        ] = False,
        as_json: AsJson = False,
    ) -> None:
        from data_builders.files.text import read_json
        from data_builders.models.publishing import push_folder

        with reporting(as_json, describe_fields) as result, TemporaryDirectory() as scratch:
            figures, run = read_json(metrics) if metrics else None, folder
            if metrics and not isinstance(figures, dict):
                raise InputError(f"{metrics}: is not a JSON object. Give the output of `{command} evaluate --json`.")
            if merged:
                folder = Path(scratch) / "merged"
                import_module(f"{package}.loading").load_model(str(run), "cpu").save_pretrained(folder)
            result |= push_folder(
                folder, repo_id, private=private or None, revision=revision, terms=terms, metrics=figures, run=run
            )

    @kb_app.command(help=f"Remove entries.\n\nExample: {command} kb remove my-kb tuesday/120 tuesday/125")
    def remove(
        kb: KnowledgeFolder,
        ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Entries, as results name their exemplars.")],
        as_json: AsJson = False,
    ) -> None:
        from data_builders.knowledge.base import KnowledgeBase

        with reporting(as_json, describe_fields) as result:
            base, index = KnowledgeBase(kb), import_module(f"{package}.index")
            base.require(index.SAMPLES)
            result |= {"removed": len(set(ids)), "entries": len(base.remove(ids, index.index_files))}

    @kb_app.command(
        help=f"Describe a knowledge base. The report shows its clusters.\n\nExample: {command} kb info my-kb"
    )
    def info(
        kb: Annotated[str, typer.Argument(metavar="KB", help="A folder or Hub dataset id.")],
        report: ReportFile = None,
        as_json: AsJson = False,
    ) -> None:
        from data_builders.knowledge.base import KnowledgeBase

        with reporting(as_json, describe_fields) as result:
            base, index = KnowledgeBase.open(kb), import_module(f"{package}.index")
            base.require(index.SAMPLES)
            result |= base.info() | (index.describe_index(base) if hasattr(index, "describe_index") else {})
            Showing(report).check(kb)
            if report and not len(base):
                raise InputError(f"{kb}: is empty, so there is nothing to show.")
            result |= Showing(report).write(lambda: import_module(f"{package}.report").knowledge_report(base))

    app.add_typer(kb_app, name="kb")
