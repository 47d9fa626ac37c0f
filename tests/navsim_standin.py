"""Writes the few modules of NAVSIM and nuPlan that an agent imports, with the signatures of version 1 or 2."""

_SAMPLING = """
from collections import namedtuple
TrajectorySampling = namedtuple("TrajectorySampling", "time_horizon interval_length")
"""
_RECORDS = """
from types import SimpleNamespace

class SensorConfig:
    build_no_sensors = staticmethod(lambda: SimpleNamespace(cam_f0=False, cam_b0=False))

class Trajectory:
    def __init__(self, poses, trajectory_sampling=(4, 0.5)):
        assert poses.shape == (trajectory_sampling[0] / trajectory_sampling[1], 3)
        self.poses = poses
"""
_AGENT = """
class AbstractAgent:
    def __init__(self, {arguments}requires_scene=False):
        self.requires_scene = requires_scene
"""


def write_navsim(folder, version):
    modules = {
        "nuplan/planning/simulation/trajectory/trajectory_sampling.py": _SAMPLING,
        "navsim/common/dataclasses.py": _RECORDS,
        "navsim/agents/abstract_agent.py": _AGENT.format(arguments="trajectory_sampling, " if version == 2 else ""),
    }
    for name, text in modules.items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(text)
