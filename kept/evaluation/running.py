"""Planning many clips: shared among processes, and resumable."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame
from data_builders.progress import notices
from data_builders.runtime.sharding import map_sharded, on_main_process, wait_for_all
from kept.evaluation.predictions import Result, write_predictions
from kept.planning.plans import Planner


def _fingerprint(planner: Planner, clips: Sequence[Clip]) -> str:
    settings = planner.settings() | {"engines": None}  # they tell of the last plan, and there may have been none
    summary = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    # A model or knowledge base may have been changed in place since the run stopped.
    for folder in (Path(name) for key in ("model", "knowledge_base") if (name := settings.get(key))):
        for file in sorted(
            file for file in folder.rglob("[!.]*") if file.suffix in (".json", ".safetensors", ".jinja")
        ):
            summary.update(f"{file}{file.stat().st_mtime_ns}".encode())
    for clip in clips:
        files = [str(frame) for frame in clip.frames if isinstance(frame, FileFrame)]
        summary.update(f"{clip.id}{files}".encode() + clip.history.tobytes())
        summary.update((clip.instruction or "").encode())
        summary.update((clip.command or "").encode() + b"".join(u.trajectories.tobytes() for u in clip.forecasts or ()))
    return summary.hexdigest()[:16]


def _read_journal(folder: Path, fingerprint: str) -> dict[str, Result]:
    results = {}
    for file in folder.glob(f"{fingerprint}-*.jsonl"):
        # What follows the last newline was being written when the run stopped.
        for line in file.read_bytes().split(b"\n")[:-1]:
            try:
                result = json.loads(line)
            except ValueError:
                continue
            results[result["id"]] = result
    return results


def plan_all(planner: Planner, clips: Sequence[Clip], batch_size: int = 8, out: Path | None = None) -> list[Result]:
    """Plan every clip. With `out`, finished plans are kept beside it until it is written, and a rerun resumes."""

    def plan(batch: Sequence[Clip]) -> list[Result]:
        return [{"id": clip.id, **plan.to_json()} for clip, plan in zip(batch, planner.plan(batch), strict=True)]

    if out is None:
        return map_sharded(plan, clips, batch_size, "Planning")
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is not a file. Give a file name, such as plans.jsonl.")
    journal, fingerprint = out.with_name(f".{out.name}.partial"), _fingerprint(planner, clips)
    done = _read_journal(journal, fingerprint)
    if done:
        notices.info("Resuming: %d of %d clips are planned.", len(done), len(clips))
    wait_for_all()  # so that all agree on what remains
    mine = journal / f"{fingerprint}-{uuid.uuid4().hex}.jsonl"

    def plan_and_keep(batch: Sequence[Clip]) -> list[Result]:
        results = plan(batch)
        try:
            journal.mkdir(parents=True, exist_ok=True)
            with mine.open("a", encoding="utf-8") as file:
                file.writelines(json.dumps(result) + "\n" for result in results)
        except OSError as error:
            raise InputError(f"{out}: cannot be written ({error.strerror}). Choose another place.") from error
        return results

    remaining = [clip for clip in clips if clip.id not in done]
    done |= {result["id"]: result for result in map_sharded(plan_and_keep, remaining, batch_size, "Planning")}
    results = [done[clip.id] for clip in clips]

    def finish() -> None:
        write_predictions(out, clips, results)
        shutil.rmtree(journal, ignore_errors=True)

    on_main_process(finish)
    return results
