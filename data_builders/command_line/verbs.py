"""`push`, and the `kb` verbs that are the same for every model."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from data_builders.command_line.groups import add_verbs
from data_builders.command_line.options import AsJson, KnowledgeFolder, ReportFile
from data_builders.command_line.running import describe_fields, reporting
from data_builders.command_line.upkeep import add_upkeep_verbs, describe_knowledge


def add_shared_verbs(
    app: typer.Typer,
    command: str,
    *kb_verbs: Callable[..., None],
    open_knowledge_base: Callable[[Any], Any],
    group: str = "drive",
    merge: Callable[[Path, Path], Any] | None = None,
) -> None:
    """`kb_verbs` are the package's own. `group` is what it calls a recording, and `merge` merges a model's adapters."""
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
            bool, typer.Option("--merged", help="Upload whole weights in place of adapters.", hidden=merge is None)
        ] = False,
        as_json: AsJson = False,
    ) -> None:
        from data_builders.hub import sharing

        upload = partial(sharing.push_merged, merge) if merged and merge else sharing.push
        with reporting(as_json, describe_fields) as result:
            result |= upload(folder, repo_id, private=private, revision=revision, terms=terms, metrics=metrics)

    @kb_app.command(help=f"Remove entries, or whole {group}s.\n\nExample: {command} kb remove my-kb --{group} tuesday")
    def remove(
        kb: KnowledgeFolder,
        ids: Annotated[
            list[str] | None, typer.Argument(metavar="[ID]...", help="Entries, as results name their exemplars.")
        ] = None,
        groups: Annotated[list[str] | None, typer.Option(f"--{group}", help="Its name. Repeat it for more.")] = None,
        as_json: AsJson = False,
    ) -> None:
        with reporting(as_json, describe_fields) as result:
            result |= open_knowledge_base(kb).remove(ids or (), **{group: groups or ()})

    @kb_app.command(help=f"Describe a knowledge base and what it holds.\n\nExample: {command} kb info my-kb")
    def info(
        kb: Annotated[str, typer.Argument(metavar="KB", help="A folder or Hub dataset id.")],
        report: ReportFile = None,
        as_json: AsJson = False,
    ) -> None:
        with reporting(as_json, describe_knowledge) as result:
            result |= open_knowledge_base(kb).info(report)

    if group == "drive":
        add_upkeep_verbs(kb_app, command, open_knowledge_base)
    app.add_typer(kb_app, name="kb")
