"""One input for each pipeline, made of arithmetic alone."""

import numpy as np

from tests import builders

_PICTURES = [(np.indices((48, 96, 3)).prod(axis=0) // 9 + 20 * n).astype(np.uint8) for n in range(7)]

TASKS = {"kept": "trajectory-planning", "rag_tp": "motion-forecasting", "memdccp": "driving-control"}
INPUTS = {
    "kept": {"frames": _PICTURES, "history": builders.circle(np.arange(-6, 1) / 2)[:, :2]},
    "rag_tp": {"history": builders.circle(np.arange(40) / 10)[:, :2], "lanes": [builders.circle(np.arange(12))[:, :2]]},
    "memdccp": {"frames": _PICTURES[:3]},
}


def flattened(result):
    """The leaves of a result, for `pytest.approx`."""
    if isinstance(result, dict | list):
        return [leaf for part in (result.values() if isinstance(result, dict) else result) for leaf in flattened(part)]
    return [result]
