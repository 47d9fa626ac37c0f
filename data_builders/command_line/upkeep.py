"""`kb find`, `kb check` and `kb prune`, and the list of a knowledge base's drives."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from rich.table import Table

from data_builders.command_line.options import AsJson, KnowledgeFolder, ReportFile
from data_builders.command_line.running import describe_fields, reporting, table
from data_builders.perception.word_defaults import FITS_WELL, IMAGE_TEXT_MODEL

_LISTED = 40


def describe_knowledge(result: dict[str, Any]) -> list[str | Table]:
    drives, lines = result.get("drives", []), describe_fields({k: v for k, v in result.items() if k != "drives"})
    if drives:
        rows = [["unknown" if value is None else str(value) for value in drive.values()] for drive in drives[:_LISTED]]
        lines.append(table(["drive", *list(drives[0])[1:]], rows))
    if len(drives) > _LISTED:
        lines.append(f"and {len(drives) - _LISTED} more, which --json lists")
    return lines


def _describe_check(result: dict[str, Any]) -> list[str | Table]:
    drives = result["drives"]
    lines: list[str | Table] = [f"{drive['name']}: {problem}." for drive in drives for problem in drive["problems"]]
    faulty, checked, compared = (sum(bool(d[key]) for d in drives) for key in ("problems", "checked", "agreements"))
    lines.append(f"{faulty} of {checked} drives are at fault. {compared} meet another on bends.")
    if checked < len(drives):
        lines.append(f"{len(drives) - checked} more have no frames, and were not checked.")
    return lines


def _describe_places(result: dict[str, Any]) -> list[str | Table]:
    rows = [[place["drive"], f"{place['time']:.1f}", f"{place['score']:.2f}"] for place in result["places"]]
    pictures = f"report: {result['report']}" if "report" in result else "Add --report FILE.html to see their pictures."
    return [table(["drive", "time (s)", "score"], rows), pictures]


def add_upkeep_verbs(kb_app: typer.Typer, command: str, open_knowledge_base: Callable[[Any], Any]) -> None:
    @kb_app.command(help=f'Find remembered places by words.\n\nExample: {command} kb find my-kb "the railway bridge"')
    def find(
        kb: Annotated[str, typer.Argument(metavar="KB", help="A folder or Hub dataset id.")],
        words: Annotated[list[str], typer.Argument(metavar="WORDS", help="What the place looks like.")],
        count: Annotated[int, typer.Option(min=1, help="The most places to list.")] = 5,
        model: Annotated[str, typer.Option(help="An image-text model.")] = IMAGE_TEXT_MODEL,
        report: ReportFile = None,
        as_json: AsJson = False,
    ) -> None:
        with reporting(as_json, _describe_places) as result:
            result["places"] = open_knowledge_base(kb).find(" ".join(words), count=count, model=model, report=report)
            result["fits_well"] = result["places"][0]["score"] >= FITS_WELL
            result |= {"report": str(report)} if report else {}

    @kb_app.command(help=f"Find drives that are mirrored, late or mislabelled.\n\nExample: {command} kb check my-kb")
    def check(
        kb: Annotated[str, typer.Argument(metavar="KB", help="A folder or Hub dataset id.")], as_json: AsJson = False
    ) -> None:
        with reporting(as_json, _describe_check) as result:
            result |= open_knowledge_base(kb).check()

    @kb_app.command(help=f"Keep a few passes of each place.\n\nExample: {command} kb prune my-kb --passes 3 --dry-run")
    def prune(
        kb: KnowledgeFolder,
        passes: Annotated[int | None, typer.Option(min=1, help="The most of each place.", show_default="3")] = None,
        megabytes: Annotated[float | None, typer.Option(help="Keep as many as fit in about this size.")] = None,
        keep: Annotated[str, typer.Option(help="best, which agree most with the others, or newest.")] = "best",
        dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be removed.")] = False,
        as_json: AsJson = False,
    ) -> None:
        with reporting(as_json, describe_fields) as result:
            result |= open_knowledge_base(kb).prune(passes=passes, megabytes=megabytes, keep=keep, dry_run=dry_run)
