"""`kept reproduce` and `kept navsim`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.options import BatchSize, Device, KnowledgeBase, Model, Overrides, RunFolder
from data_builders.command_line.running import describe_fields, prints, table
from kept.cli.options import Collision
from kept.cli.tables import describe_dry_run


def _describe_tables(result: dict[str, Any]) -> list[Any]:
    if "dry_run" in result:
        return describe_dry_run(result)
    parts: list[Any] = []
    for title, rows in result["tables"].items():
        headers, *means = [[*row[:2], row[5], row[9]] for row in rows]
        parts += [title, table(headers, means)]
    file = Path(result["out"]) / "tables.md"
    return [
        *parts,
        f"Figures in brackets are the paper's. {file} has the whole tables, and what differs from the paper.",
    ]


@prints(_describe_tables)
def reproduce(
    nuscenes: Annotated[Path, typer.Argument(metavar="NUSCENES", help="The folder with samples and v1.0-trainval.")],
    out: RunFolder,
    config: Annotated[str, typer.Option(help="A YAML recipe, paper, or paper-small for a CPU.")] = "paper",
    base: Annotated[str | None, typer.Option(help="The VLM checkpoint to start from.")] = None,
    overrides: Overrides = None,
    collision: Collision = "paper",
    missing_images: Annotated[bool, typer.Option("--missing-images", help="Go on without absent images.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the download, and state the costs.")] = False,
    batch_size: BatchSize = 8,
    waypoint: Annotated[bool, typer.Option(help="Train and score with the waypoint, as the paper does.")] = True,
    decoding: Annotated[str, typer.Option(help="text for written answers, as in the paper, or head.")] = "text",
    dtype: Annotated[str, typer.Option(help="auto, float32 or bfloat16, for the model while it is scored.")] = "auto",
) -> dict[str, Any]:
    """Run the paper's experiment on nuScenes, and write its tables with the paper's figures beside ours. It resumes.

    Example: accelerate launch -m kept reproduce data/nuscenes --out runs/paper
    """
    return kept.reproduce(
        nuscenes,
        out,
        config=config,
        base=base,
        overrides=overrides,
        collision=collision,
        missing_images=missing_images,
        dry_run=dry_run,
        batch_size=batch_size,
        waypoint=waypoint,
        decoding=decoding,
        dtype=dtype,
    )


@prints(describe_fields)
def navsim(
    logs: Annotated[Path, typer.Argument(metavar="LOGS", help="A folder such as navsim_logs/test.")],
    out: Annotated[Path, typer.Option(help="The submission.pkl to write.")],
    tokens: Annotated[Path | None, typer.Option(help="NAVSIM's scene filter, such as navtest.yaml.")] = None,
    team: Annotated[
        tuple[str, str, str, str, str],
        typer.Option(help="Its name, authors, email, institution and country.", show_default=False),
    ] = ("", "", "", "", ""),
    image_root: Annotated[
        Path | None, typer.Option(help="The split's folder in sensor_blobs, if it is elsewhere.")
    ] = None,
    model: Model = None,
    knowledge_base: KnowledgeBase = None,
    device: Device = None,
) -> dict[str, Any]:
    """Plan NAVSIM's scenes, and write its submission file.

    Example: kept navsim navsim_logs/test --tokens navtest.yaml --model runs/mine --out submission.pkl
    """
    from kept.navsim import write_submission

    return write_submission(
        logs,
        out,
        team=team,
        tokens=tokens,
        model=model,
        knowledge_base=knowledge_base,
        image_root=image_root,
        device=device,
    )
