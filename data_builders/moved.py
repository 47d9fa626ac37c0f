"""Modules and names that have moved or been renamed stay importable as they were."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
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
    **_moved("kept.acceleration", "kept.engines", "attention prefix vision"),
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
    "data_builders.places.alignment": "data_builders.places.video_sync",
    "kept.acceleration": "kept.engines",
    "kept.examples": "kept.planning.prompting",
    "kept.gate": "kept.legacy.gate",
    "kept.layout": "kept.backbones.layout",
    "kept.retrieval.route_memory": "kept.retrieval.route_rows",
    "kept.retrieval.stream_memory": "kept.retrieval.growing_rows",
    "kept.stream_memory": "kept.retrieval.growing_rows",
    "kept.retrieval.ways": "kept.retrieval.branches",
    "kept.retrieval.weighing": "kept.retrieval.draft",
    "kept.streaming": "kept.planning.stream",
    **_moved("kept", "kept.retrieval", "exemplars graph_files index key_choice key_space keys knowledge"),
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
    "data_builders.command_line.showing": "data_builders.report.files",
}
"""This maps the old name of each module to its new name."""

NAMES = {
    "data_builders.closed_loop.runs": {"Run": "Rollout", "Step": "RolloutStep"},
    "data_builders.closed_loop.worlds": {"World": "WorldSpec"},
    "data_builders.control.follower": {"Sighting": "Observation"},
    "data_builders.drives.readers.commands": {"Command": "LoggedCommand"},
    "data_builders.places.descriptors": {"Backbone": "ImageBackbone"},
    "data_builders.report.content": {"Scene": "SceneView"},
    "data_builders.simulator.driver": {"Driver": "ExpertDriver"},
    "data_builders.simulator.routes": {"Route": "RouteLayout"},
    "memdccp.training.recipe": {"Recipe": "MemDCCPRecipe"},
    "rag_tp.baselines": {"ConstantVelocity": "ConstantVelocityForecaster"},
    "rag_tp.forecaster": {"Recalled": "RetrievedRows"},
    "rag_tp.forecasts": {"Forecast": "AgentForecast"},
    "rag_tp.training.recipe": {"Recipe": "RagTpRecipe"},
}
"""For each of today's modules, this maps the old names of its classes to their new names."""


def _old_name(module: str, name: str) -> Any:
    if name not in NAMES[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(module), NAMES[module][name])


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
