"""Results as text. Every figure names its protocol."""

from typing import Any

from rich.table import Table

from data_builders.command_line.running import describe_fields, table

_PROTOCOLS = {"noavg": "NoAvg", "temavg": "TemAvg"}


def _figures(values: dict[str, float], digits: int = 3) -> list[str]:
    return [f"{value:.{digits}f}" for value in values.values()]


def _interval(scores: dict[str, Any], protocol: str) -> str:
    return " to ".join(f"{end:.3f}" for end in scores["l2_interval"][protocol]) if scores["l2_interval"] else ""


def describe_scores(result: dict[str, Any]) -> list[str | Table]:
    from kept.evaluation.collisions import CUMULATIVE, rule_under

    rows = [
        [f"L2 {name} (m)", *_figures(result["l2"][key]), _interval(result, key)] for key, name in _PROTOCOLS.items()
    ]
    if result["collision"]:
        rule = result["settings"]["collision"]
        labels = {"noavg": "cumulative"} if rule == CUMULATIVE else _PROTOCOLS
        for key, label in labels.items():
            rows.append([f"Collision {label} (%, {rule_under(rule, key)})", *_figures(result["collision"][key])])
    if "coverage" in result:
        rows.append(["L2 NoAvg of the best candidate (m)", *_figures(result["best_candidate_l2"]["noavg"])])
        rows.append(["Radius of the uncertainty (m)", *_figures(result["radius"])])
        rows.append(["Share of driven points within it", *_figures(result["coverage"])])
    rows += [
        [f"L2 TemAvg, {part['samples']} {kind}", *_figures(part["l2"]["temavg"])]
        for kind, part in result["breakdown"].items()
        if part["l2"]
    ]
    counts = {name: result[name] for name in ("samples", "failed", "fallbacks", "skipped")}
    return [
        table(["", "1 s", "2 s", "3 s", "avg", "95% interval by drive"], rows),
        *describe_fields(counts | {"settings": result["settings"]}),
    ]


def describe_comparison(result: dict[str, Any]) -> list[str | Table]:
    """For a result whose `planners` holds several planners' scores on the same clips."""
    from kept.evaluation.report import comparison

    figures = comparison(result["planners"])
    return [
        table(figures.headers, figures.rows),
        *describe_fields({name: v for name, v in result.items() if name != "planners"}),
    ]


def describe_dry_run(result: dict[str, Any]) -> list[str | Table]:
    columns = ("samples", "batch", "steps", "tokens_per_sample", "tokens", "memory_gb")
    rows = [[step, *(f"{size[c]:,}" if c in size else "" for c in columns)] for step, size in result["steps"].items()]
    rest = {name: value for name, value in result.items() if name not in ("steps", "dry_run")}
    return [table(["", *(column.replace("_", " ") for column in columns)], rows), *describe_fields(rest)]
