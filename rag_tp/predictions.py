"""Files of forecasts: JSON lines, and the Parquet file of an Argoverse 2 submission."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.outputs import staged, write_json_lines
from data_builders.files.text import read_json_lines
from data_builders.scenarios.cutting import TrackCut
from data_builders.scenarios.record import expecting
from data_builders.scenarios.samples import AgentSamples
from rag_tp.forecasts import AgentForecast

_SUBMISSION_STEPS = 60
_MAX_MODES = 6
_AXES = ("predicted_trajectory_x", "predicted_trajectory_y")


def _is_submission(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".parquet"


def require_writable(path: Path | None, cut: TrackCut) -> None:
    if _is_submission(path) and (cut.shape.future != _SUBMISSION_STEPS or not cut.focal):
        raise InputError(
            f"{path}: an Argoverse 2 submission holds 6 s of each focal track. "
            f"Give {setting('focal', True)}, and a model trained with {setting('config', 'argoverse2')}."
        )


def result_lines(samples: AgentSamples, forecasts: Sequence[AgentForecast]) -> Iterator[dict[str, Any]]:
    """With the agent's heading, and its size if that is known, for a planner to keep clear of."""
    for name, pose, size, forecast in zip(samples["id"], samples["pose"], samples["size"], forecasts, strict=True):
        outline = {"size": size.astype(float).round(3).tolist()} if size.all() else {}
        yield {"id": name} | forecast.to_json() | {"heading": round(float(pose[2]), 4)} | outline


def write_predictions(path: Path, samples: AgentSamples, forecasts: Sequence[AgentForecast]) -> None:
    if not _is_submission(path):
        write_json_lines(path, result_lines(samples, forecasts))
        return
    modes = [len(forecast.probabilities) for forecast in forecasts]
    paths = np.concatenate([forecast.trajectories for forecast in forecasts])
    columns = {
        "scenario_id": np.repeat(samples["scenario"], modes),
        "track_id": np.repeat(samples["track"], modes),
        "probability": np.concatenate([forecast.probabilities for forecast in forecasts]),
    }
    with staged(path) as scratch:
        pq.write_table(pa.table(columns | {name: list(paths[..., axis]) for axis, name in enumerate(_AXES)}), scratch)


def _forecast(where: str, trajectories: Any, probabilities: Any, steps: int) -> AgentForecast | None:
    paths = np.array(trajectories, dtype=float)
    if paths.ndim != 3 or paths.shape[1:] != (steps, 2) or not 0 < len(paths) <= _MAX_MODES:
        raise InputError(
            f"{where}: has trajectories of shape {paths.shape}. Give up to 6 modes of {steps} (x, y) rows."
        )
    weights = np.ones(len(paths)) if probabilities is None else np.array(probabilities, dtype=float)
    if weights.shape != (len(paths),) or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise InputError(f"{where}: needs one probability for each trajectory, none of them negative.")
    return AgentForecast(paths, weights / weights.sum()) if np.isfinite(paths).all() else None


def read_predictions(path: Path, samples: AgentSamples) -> list[AgentForecast | None]:
    """A forecast for each sample: None where the file has none, or one that is not finite."""
    found: dict[Any, AgentForecast | None] = {}
    steps, names = samples.shape.future, samples["id"].tolist()
    with expecting("a file of forecasts", path):
        if _is_submission(path):
            if not path.is_file():
                raise InputError(f"{path}: no such file. Check the path.")
            modes, names = defaultdict(list), list(zip(samples["scenario"], samples["track"], strict=True))
            for row in pq.read_table(path).to_pylist():
                modes[row["scenario_id"], str(row["track_id"])].append(row)
            for name, rows in modes.items():
                paths = [np.column_stack([row[axis] for axis in _AXES]) for row in rows]
                found[name] = _forecast(f"{path}, {'/'.join(name)}", paths, [row["probability"] for row in rows], steps)
        else:
            for where, line in read_json_lines(path):
                if line["id"] in found:
                    raise InputError(f"{where}: {line['id']} is forecast twice. Keep one.")
                paths = line["trajectories"]
                found[line["id"]] = None if paths is None else _forecast(where, paths, line.get("probabilities"), steps)
    if found.keys().isdisjoint(names):
        raise InputError(f"{path}: forecasts none of these samples, such as {samples['id'][0]}. Check the source.")
    return [found.get(name) for name in names]
