"""Modules and names that have moved or been renamed stay importable as they were."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


def _moved(old_package: str, new_package: str, modules: str) -> dict[str, str]:
    return {f"{old_package}.{name}": f"{new_package}.{name}" for name in modules.split()}


MODULES = {
    **_moved(
        "data_builders.drives",
        "data_builders.drives.readers",
        "commands donkey drive_csv jderobot kept_json kitti kitti_odometry kitti_raw "
        "nuscenes nuscenes_splits nuscenes_tables udacity",
    ),
    **_moved(
        "data_builders.scenarios",
        "data_builders.scenarios.readers",
        "argoverse lanelet scenarionet track_tables waymo_json waymo_tfrecord",
    ),
    **_moved("data_builders.models", "data_builders.training", "loop muon recipes runs"),
    **_moved("kept", "kept.engines", "attention prefix vision"),
    **_moved("kept.acceleration", "kept.engines", "attention linear prefix vision"),
    **_moved("kept", "kept.planning", "candidates conflicts decoding inputs loading planner plans uncertainty"),
    **_moved("kept", "kept.trajectories", "feasibility kinematics paths"),
    **_moved(
        "data_builders.driving",
        "data_builders.control",
        "driver envelope follower governor odometry repeat route tracker trail",
    ),
    **_moved("data_builders.driving", "data_builders.closed_loop", "metadrive report runs trials worlds"),
    **_moved(
        "data_builders.models",
        "data_builders.hub",
        "cards checkpoints embedding folders pipelines pretrained publishing",
    ),
    **_moved("data_builders.models", "data_builders.runtime", "sharding turns weights"),
    "data_builders.driving": "data_builders.control",
    "data_builders.models": "data_builders.hub",
    "kept.acceleration": "kept.engines",
    "kept.examples": "kept.planning.prompting",
    "kept.gate": "kept.legacy.gate",
    "kept.layout": "kept.backbones.layout",
    "kept.retrieval.ways": "kept.retrieval.branches",
    "kept.retrieval.weighing": "kept.retrieval.draft",
    "kept.streaming": "kept.planning.stream",
    **_moved(
        "kept", "kept.retrieval", "exemplars graph_files index key_choice key_space keys knowledge memory stream_memory"
    ),
    **_moved("kept", "kept.evaluation", "baselines ego_mlp report"),
    **_moved("kept", "kept.training", "sft_files"),
    **_moved("kept.training", "kept", "losses"),
    **_moved("rag_tp.training", "rag_tp", "losses"),
    **_moved("data_builders.drives", "data_builders.reading", "inspection recordings"),
    **_moved("data_builders.models", "data_builders.places", "backbones"),
    "data_builders.drives.sources": "data_builders.reading.clips",
    "data_builders.drives.window_sources": "data_builders.reading.windows",
    "data_builders.scenarios.sources": "data_builders.reading.tracks",
    "data_builders.knowledge.live": "data_builders.live_knowledge",
    "data_builders.knowledge.places": "data_builders.places.descriptors",
    "kept.training.decoys": "kept.training.distractors",
    "memdccp.looks": "memdccp.descriptors",
    "kept.caches": "data_builders.knowledge.frame_cache",
    "kept.products": "kept.engines.linear",
    "data_builders.command_line.showing": "data_builders.report.files",
}
"""Each old module's new name."""

FIRST_DEMO_SOURCE = "sim:0-7"

NAMES = {
    "data_builders.command_line.options": {
        "parse_part": "data_builders.sources:parse_part",
        "require_one_of": "data_builders.arguments:require_one_of",
    },
    "data_builders.drives.readers.nuscenes_tables": {"Reading": "SampleData"},
    "data_builders.reading.clips": {"Reading": "ClipList"},
    "data_builders.reading.windows": {"WindowReading": "WindowList"},
    "data_builders.knowledge.frame_cache": {"weights_state": "data_builders.runtime.weights:weights_state"},
    "data_builders.hub.folders": {"load_weights": "data_builders.hub.checkpoints:load_weights"},
    "data_builders.places.descriptors": {
        "EdgeDescriptor": "PlaceDescriptor",
        "OutlineDescriptor": "PlaceDescriptor",
        "Whitening": "data_builders.places.whitening:Whitening",
    },
    "data_builders.report.files": {
        "Showing": "ReportFiles",
        "ReportFile": "data_builders.command_line.options:ReportFile",
        "require_suffix": "data_builders.arguments:require_suffix",
    },
    "data_builders.scenarios.centring": {"MAX_SPEED_MPS": "MAX_TRACK_SPEED_MPS"},
    "data_builders.scenarios.cutting": {"Cut": "TrackCut"},
    "data_builders.scenarios.record": {"STEP_S": "TRACK_STEP_S"},
    "data_builders.scenarios.samples": {"NAMES": "NAME_COLUMNS"},
    "data_builders.reading.tracks": {"Stream": "SampleStream"},
    "data_builders.simulator.driver": {"Manner": "DrivingStyle"},
    "kept.engines.linear": {"FastProducts": "LinearKernels"},
    "kept.engines.vision": {"Vision": "VisionCache", "FEATURES": "TOKENS_FOLDER"},
    "kept.batching": {"END_OF_TURN": "kept.backbones.qwen:Qwen2VL.end_of_turn"},
    "kept.cli.options": {"Reading": "ClipOptions", "usable": "data_builders.reading.clips:ClipList.require_clips"},
    "kept.cli.planning": {"Planning": "PlanningOptions"},
    "kept.configuration": {"BASE_MODEL_TYPES": "kept.backbones.families:BASE_MODEL_TYPES"},
    "kept.demo": {"SOURCE": "data_builders.moved:FIRST_DEMO_SOURCE"},
    "kept.evaluation.baselines": {"RetrievalOnly": "kept.evaluation.retrieval_rules:RetrievalOnly"},
    "kept.planning.loading": {
        "BASELINES": "kept.evaluation.baselines:BASELINES",
        "load_baseline": "kept.evaluation.baselines:load_baseline",
    },
    "kept.retrieval": {
        "Match": "kept.retrieval.memory:Match",
        "Retriever": "kept.retrieval.retriever:Retriever",
        "open_retriever": "kept.retrieval.retriever:open_retriever",
    },
    "kept.retrieval.index": {"SAMPLES": "data_builders.drives.clip_rows:CLIPS"},
    "kept.retrieval.memory": {"require_pose": "kept.retrieval.keyframes:require_pose"},
    "kept.training.distractors": {"DecoyFrame": "DistractorFrame"},
    "kept.training.stages": {"LANGUAGE_LINEARS": "kept.backbones.qwen:Qwen2VL.lora_targets"},
    "memdccp.batching": {"Readings": "NetworkOutputs"},
    "memdccp.cli.options": {"Reading": "WindowOptions", "Controlling": "ControlOptions"},
    "memdccp.cli.simulation": {"Lap": "LapOptions"},
    "memdccp.controller": {"ControlStream": "memdccp.stream:ControlStream"},
    "memdccp.descriptors": {"new_descriptor": "data_builders.places.descriptors:PlaceDescriptor.load"},
    "memdccp.retrieval": {"Memory": "WindowMemory"},
    "rag_tp.cli.options": {"Reading": "TrackOptions", "shape_of": "rag_tp.api.data:shape_of"},
    "rag_tp.index": {"SAMPLES": "data_builders.scenarios.samples:AGENT_SAMPLES"},
    "rag_tp.retrieval": {"Retriever": "TrackRetriever"},
}
"""For each of today's modules, the names that it no longer has: their new name there, or `module:name`."""


def _old_name(module: str, name: str) -> Any:
    if name not in NAMES[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    new = NAMES[module][name]
    return resolve_name(new if ":" in new else f"{module}:{new}")


class _Alias(Loader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MODULES[module.__name__])


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_name, module.__name__)
        super().exec_module(module)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MODULES:
            return ModuleSpec(name, _Alias())
        spec = PathFinder.find_spec(name, path) if name in NAMES else None
        if spec is None or spec.origin is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _WithOldNames(name, spec.origin)
        return spec


def keep_old_names() -> None:
    sys.meta_path.insert(0, _Finder())
