"""The bundled model on a simulated circuit that it has not seen, before and after it remembers one lap."""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from data_builders.drives.windows import Window, cut_windows
from data_builders.files.outputs import write_json_lines
from data_builders.report.page import write_page
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from memdccp.closed_loop import drive_lap
from memdccp.controller import Controller
from memdccp.knowledge import build_knowledge_base
from memdccp.loading import load_controller
from memdccp.metrics import evaluate
from memdccp.predictions import result_lines
from memdccp.report import control_report
from memdccp.retrieval import WindowMemory
from memdccp.stream import ControlStream

CIRCUIT = "sim:0"  # the bundled recipe trains on seeds from 1000
_ON_THE_PAGE = {"network alone": "base", "with one lap remembered": "rag"}  # so that the table and the charts agree
_KNOCKED = Conditions(shift=0.8)


def run_demo(out: Path) -> dict[str, Any]:
    """Write `controls.jsonl`, `report.html` and `lap.gif` to `out`. The scores are for a shifted camera."""
    controller, circuit = load_controller(None), Circuit.load(CIRCUIT)
    lap = drive_lap(ControlStream(controller), circuit, Conditions(), gif=out / "lap.gif")

    def windows(seed: int) -> list[Window]:
        return cut_windows(record_lap(circuit, _KNOCKED, seed, f"{circuit.name}-lap{seed}"), (0, 1), 1, Counter())

    taught, tested = windows(1), windows(2)
    before, _ = evaluate(controller, tested)
    with TemporaryDirectory() as scratch:
        memory = WindowMemory(
            build_knowledge_base(controller.model, taught, Path(scratch) / "memory"), controller.model
        )
        adapted = Controller(controller.model, memory, key="place")
        after, controls = evaluate(adapted, tested)
        scores = {
            "constant": after["constant"],
            "network alone": before["base"],
            "with the bundled memory": before["rag"],
            "linear recalibration on one lap": after["linear"],
            "with one lap remembered": after["rag"],
        }
        settings = adapted.settings() | {"knowledge_base": "one lap", "camera_shift": _KNOCKED.shift}
        shown = {_ON_THE_PAGE.get(name, name): errors for name, errors in scores.items()}
        write_page(control_report(tested, controls, adapted, shown, settings), out / "report.html")
    write_json_lines(out / "controls.jsonl", result_lines(tested, controls))
    files = {"picture": str(out / "lap.gif"), "report": str(out / "report.html")}
    return {"controllers": scores, "samples": len(tested), "camera_shift": _KNOCKED.shift, "lap": lap} | files
