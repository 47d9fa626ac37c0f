"""What a remembered drive is worth, with no training: python -m benchmarks.remembering DATA [PART...]

DATA holds `places` and `drives`, with the recordings that docs/results.md names. Each row is a line of JSON.
"""

import argparse
import json
from functools import partial
from pathlib import Path

from benchmarks import choices, control_memory, memory, places, written

PARTS = {"places": places.rows, "kept": memory.rows, "memdccp": control_memory.rows}
PARTS |= {"written": written.rows, "head": partial(written.rows, writes=False), "choices": choices.rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"Of {', '.join(PARTS)}. The default is all.")
    parser.add_argument("--model", help="In place of the bundled one, for a single part.")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"{', '.join(unknown)}: no such part. The parts are {', '.join(PARTS)}.")
    for part in arguments.parts or PARTS:
        for row in PARTS[part](arguments.data, arguments.model):
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
