"""Giving recorded clips a route command, an instruction, and the forecasts of a file."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_builders.drives.clip import HORIZON_S, Clip
from data_builders.drives.manoeuvres import command_of, require_command, require_instruction
from data_builders.drives.road_users import FORECAST_STEP_S, RoadUser, road_user_from
from data_builders.errors import InputError
from data_builders.files.text import read_json_lines
from data_builders.progress import notices
from data_builders.reading.clips import ClipList
from kept.retrieval.keyframes import require_pose

RECORDED = "recorded"
_EGO = "ego"
_OLDEST_STEPS = 7
Forecasts = dict[tuple[str, int], dict[str, RoadUser]]
"""By scenario and step, and then by track."""


def with_command(clips: ClipList, command: str | None) -> ClipList:
    """`RECORDED` cuts each clip's from its own future, as the benchmarks do."""
    if command is None:
        return clips
    if command != RECORDED:
        return replace(clips, clips=[replace(clip, command=require_command(command)) for clip in clips])
    told = [replace(clip, command=None if clip.future is None else command_of(clip.future)) for clip in clips]
    return replace(clips, clips=told)


def with_instruction(clips: ClipList, instruction: str | None) -> ClipList:
    if require_instruction(instruction) is None:
        return clips
    return replace(clips, clips=[replace(clip, instruction=instruction) for clip in clips])


def _read_forecasts(path: Path) -> Forecasts:
    found: Forecasts = defaultdict(dict)
    for where, line in read_json_lines(path):
        user = road_user_from(line, where, "")
        parts = user.id.rsplit("/", 2)
        if len(parts) != 3 or not (parts[2].isascii() and parts[2].isdigit() and len(parts[2]) < 18):
            raise InputError(f"{where}: its id must be <drive>/<track>/<tenths of a second into the drive>.")
        if parts[1] != _EGO:
            found[parts[0], int(parts[2])][parts[1]] = replace(user, id=parts[1])
    return found


def _known_at(clip: Clip, step: int, forecasts: Forecasts) -> tuple[RoadUser, ...]:
    """Each road user's latest, and none that was made after the clip's present."""
    latest: dict[str, RoadUser] = {}
    for age in range(_OLDEST_STEPS, -1, -1):
        for track, user in forecasts.get((clip.drive, step - age), {}).items():
            if user.trajectories.shape[1] >= age + 2:
                latest[track] = user.seen_from(require_pose(clip), age)
    return tuple(latest.values())


def with_forecasts(clips: ClipList, path: Path | None) -> ClipList:
    """`path` holds the lines of `rag-tp predict` for the same drives, in their world frames."""
    if path is None:
        return clips
    forecasts, starts = _read_forecasts(path), dict[str, float]()
    for clip in clips:
        starts[clip.drive] = min(starts.get(clip.drive, clip.time), clip.time - HORIZON_S)
    starts |= {drive.name: float(drive.time[0]) for drive in clips.drives}
    covered = {scenario for scenario, _ in forecasts}
    if forecasts and covered.isdisjoint(starts):
        raise InputError(f"{path}: forecasts {min(covered)}, and none of these drives, such as {min(starts)}.")
    if unchecked := sorted(starts.keys() - covered):
        notices.warning("%s: has no other road user for %d drives, such as %s.", path, len(unchecked), unchecked[0])
    steps = [round((clip.time - starts[clip.drive]) / FORECAST_STEP_S) for clip in clips]
    told = [replace(clip, forecasts=_known_at(clip, step, forecasts)) for clip, step in zip(clips, steps, strict=True)]
    return replace(clips, clips=told)


def with_guidance_named(settings: dict[str, Any], clips: ClipList, command: str | None = None) -> dict[str, Any]:
    """`settings` whose `inputs` list what the clips were given."""
    given = {"command": any(clip.command for clip in clips), "forecasts": any(c.forecasts is not None for c in clips)}
    given["instruction"] = any(clip.instruction for clip in clips)
    inputs = [*settings["inputs"], *(name for name, is_given in given.items() if is_given)]
    return settings | {"inputs": inputs} | ({"command": command} if command else {})
