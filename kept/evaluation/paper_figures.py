"""The figures of the KEPT paper's tables 2, 3 and 4: at 1, 2 and 3 s, and their mean."""

from typing import NamedTuple

BASE = "Qwen/Qwen2-VL-2B-Instruct"
CLIPS = {"encoder": 9062, "knowledge": 9062, "c": 1117, "scored": 3871}
"""The sizes of its parts, from section 4.1.1."""


class PaperRow(NamedTuple):
    variant: str
    """As `Ablation` names it."""
    protocol: str
    l2: tuple[float, ...]
    collision: tuple[float, ...]


TABLES = {
    "Table 2: the main result": [
        PaperRow("top-2", "noavg", (0.23, 0.63, 1.23, 0.70), (0.05, 0.14, 0.44, 0.21)),
        PaperRow("top-2", "temavg", (0.17, 0.35, 0.59, 0.37), (0.03, 0.10, 0.34, 0.16)),
        PaperRow("top-2, ego status", "noavg", (0.19, 0.52, 1.12, 0.61), (0.02, 0.11, 0.29, 0.14)),
        PaperRow("top-2, ego status", "temavg", (0.14, 0.28, 0.51, 0.31), (0.01, 0.06, 0.13, 0.07)),
    ],
    "Table 3: the stages": [
        PaperRow("top-1, without Stage A", "noavg", (0.23, 0.65, 1.40, 0.76), (0.15, 0.39, 0.89, 0.48)),
        PaperRow("top-1, without Stage B", "noavg", (0.23, 0.69, 1.41, 0.78), (0.13, 0.42, 0.93, 0.49)),
        PaperRow("top-1", "noavg", (0.23, 0.64, 1.25, 0.71), (0.06, 0.16, 0.51, 0.24)),
        PaperRow("top-1, without Stage A, ego status", "noavg", (0.23, 0.64, 1.39, 0.75), (0.14, 0.37, 0.83, 0.45)),
        PaperRow("top-1, without Stage B, ego status", "noavg", (0.22, 0.66, 1.36, 0.75), (0.11, 0.44, 0.97, 0.51)),
        PaperRow("top-1, ego status", "noavg", (0.21, 0.56, 1.13, 0.63), (0.03, 0.13, 0.31, 0.16)),
    ],
    "Table 4: the number of exemplars": [
        PaperRow("top-0", "noavg", (0.24, 0.66, 1.30, 0.73), (0.06, 0.18, 0.55, 0.26)),
        PaperRow("top-1", "noavg", (0.23, 0.64, 1.25, 0.71), (0.06, 0.16, 0.51, 0.24)),
        PaperRow("top-2", "noavg", (0.23, 0.63, 1.23, 0.70), (0.05, 0.14, 0.44, 0.21)),
        PaperRow("top-3", "noavg", (0.25, 0.68, 1.27, 0.73), (0.07, 0.19, 0.59, 0.28)),
        PaperRow("top-4", "noavg", (0.31, 0.78, 1.41, 0.83), (0.09, 0.23, 0.74, 0.35)),
        PaperRow("top-0, ego status", "noavg", (0.21, 0.58, 1.15, 0.65), (0.05, 0.15, 0.38, 0.19)),
        PaperRow("top-1, ego status", "noavg", (0.21, 0.56, 1.13, 0.63), (0.03, 0.13, 0.31, 0.16)),
        PaperRow("top-2, ego status", "noavg", (0.19, 0.52, 1.12, 0.61), (0.02, 0.11, 0.29, 0.14)),
        PaperRow("top-3, ego status", "noavg", (0.22, 0.58, 1.17, 0.66), (0.07, 0.19, 0.44, 0.23)),
        PaperRow("top-4, ego status", "noavg", (0.24, 0.62, 1.26, 0.71), (0.08, 0.21, 0.53, 0.27)),
    ],
}
