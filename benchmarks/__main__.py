"""`make bench`: each baseline and our path in turn. Name parts to run only those: python -m benchmarks search tfsf

A table goes to standard error, and JSON to standard output. Run it on an idle machine.
"""

import argparse
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.measuring import DEVICE_VARIABLE, run_part

PARTS = {
    "flops": "arithmetic.flops",
    "smolvlm": "smolvlm.plans",
    "smolvlm-int8": "smolvlm.int8",
    "backbone": "smolvlm.place_backbone",
    "passes": "planning.passes",
    "tfsf": "planning.tfsf",
    "stream": "planning.stream_memory",
    "scaling": "planning.scaling",
    "video": "videos.reading",
    "search": "searching.embeddings",
    "million": "searching.million",
    "memdccp": "controlling.step",
    "rag-tp": "forecasting.agents",
}
LARGE_PARTS = {
    "step": "smolvlm.training_step",
    "lora": "full_size.lora_step",
    "first-plan": "full_size.first_plan",
    "plan": "full_size.plans",
    "int8": "full_size.int8_plans",
    "nuscenes": "nuscenes_tables.opening",
}
"""They need 8 to 18 GB, and run only when they are named."""


def _line(row):
    def side(name):
        return "{median:.3g} ({least:.3g} to {most:.3g})".format(**row[name]) + f" {row['unit']}"

    notes = {name: row[name] for name in list(row)[6:]}
    verdict = "agree" if row["agrees"] else "DISAGREE"
    against = f" against {side('baseline')}, {row['ratio']:.3g}x" if row["baseline"] else ""
    return f"{row['work']}: {side('ours')}{against}, {verdict}. {notes}"


def main():
    known = PARTS | LARGE_PARTS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; and only by name {', '.join(LARGE_PARTS)}")
    parser.add_argument("--device", default="cpu", help="For the parts that run a vision-language model.")
    parser.add_argument("--out", type=Path, help="A JSON file, which is written again after each part.")
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.parts) - known.keys():
        parser.error(f"{', '.join(unknown)}: no such part. The parts are {', '.join(known)}.")
    os.environ[DEVICE_VARIABLE] = arguments.device
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # TRL's own trainer reports each use
    os.environ.setdefault("OPENVINO_TELEMETRY_OPTOUT", "1")
    for part in arguments.parts or PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # so that each peak is its own
            for row in pool.submit(run_part, known[part]).result():
                print(_line(row), file=sys.stderr, flush=True)
                rows.append(row)
        if arguments.out:
            arguments.out.write_text(json.dumps(rows, indent=2))
    print(json.dumps(rows, indent=2))
    sys.exit(not all(row["agrees"] for row in rows))


if __name__ == "__main__":
    main()
