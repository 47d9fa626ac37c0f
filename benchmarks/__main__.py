"""`make bench`: each baseline and our path in turn. Name parts to run only those: python -m benchmarks search tfsf

A table goes to standard error, and JSON to standard output. Run it on an idle machine.
"""

import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.measuring import run_part

PARTS = {
    "lora": "full_size.lora_step",
    "first-plan": "full_size.first_plan",
    "plan": "full_size.plans",
    "int8": "full_size.int8_plans",
    "passes": "planning.passes",
    "tfsf": "planning.tfsf",
    "stream": "planning.stream_memory",
    "scaling": "planning.scaling",
    "search": "searching.embeddings",
    "million": "searching.million",
    "memdccp": "controlling.step",
    "rag-tp": "forecasting.agents",
    "nuscenes": "nuscenes_tables.opening",
}


def _line(row):
    def side(name):
        return "{median:.3g} ({least:.3g} to {most:.3g})".format(**row[name]) + f" {row['unit']}"

    notes = {name: row[name] for name in list(row)[6:]}
    verdict = "agree" if row["agrees"] else "DISAGREE"
    against = f" against {side('baseline')}, {row['ratio']:.3g}x" if row["baseline"] else ""
    return f"{row['work']}: {side('ours')}{against}, {verdict}. {notes}"


def main(parts):
    if unknown := set(parts) - PARTS.keys():
        sys.exit(f"{', '.join(unknown)}: no such part. The parts are {', '.join(PARTS)}.")
    rows = []
    for part in parts or PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # so that each peak is its own
            for row in pool.submit(run_part, PARTS[part]).result():
                print(_line(row), file=sys.stderr, flush=True)
                rows.append(row)
    print(json.dumps(rows, indent=2))
    sys.exit(not all(row["agrees"] for row in rows))


if __name__ == "__main__":
    main(sys.argv[1:])
