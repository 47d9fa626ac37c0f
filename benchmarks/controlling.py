"""One step of memDCCP with 35,515 memories, against Keras on TensorFlow, which `make bench` installs."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

from benchmarks.measuring import Row, in_turn
from data_builders.drives.windows import WINDOWS
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples
from memdccp.batching import read_pictures
from memdccp.controller import Controller
from memdccp.index import index_files
from memdccp.keras_files import import_keras
from memdccp.modeling import to_pixel_values
from memdccp.retrieval import WindowMemory
from tests.keras_models import keras_memdccp

MEMORIES = 35_515


def _memory(model, folder):
    rng, names = np.random.default_rng(0), [str(row) for row in range(MEMORIES)]
    rows = pa.table(
        {"id": names, "drive": names, "frame": range(MEMORIES), "target": rng.random((MEMORIES, 2)).tolist()}
    )
    samples = Samples(WINDOWS, rows.schema, lambda _: [rows]).with_vectors("features", rng.random((MEMORIES, 50)))
    keys = rng.random((MEMORIES, 2))
    return WindowMemory(KnowledgeBase.build(folder, samples, keys, model.fingerprint(), {}, index_files), model)


def step():
    os.environ |= {"CUDA_VISIBLE_DEVICES": "", "TF_CPP_MIN_LOG_LEVEL": "2"}
    sys.path.insert(0, f"{sys.prefix}/tensorflow")
    import tensorflow as tf
    import tf_keras  # Keras 2, in which the users' checkpoints were made

    tf.config.threading.set_intra_op_parallelism_threads(torch.get_num_threads())
    theirs, pictures = keras_memdccp(tf_keras), np.random.default_rng(0).integers(0, 255, (1, 3, 100, 50, 3), np.uint8)
    with tempfile.TemporaryDirectory() as name:
        theirs.save(f"{name}/model.h5")
        model = import_keras(Path(name) / "model.h5", as_declared=True)
        controller = Controller(model, _memory(model, Path(name) / "memory"))
    frames = tf.constant(to_pixel_values(torch.from_numpy(pictures)).movedim(2, -1).numpy())
    graph, xla = (tf.function(lambda x: theirs(x, training=False), jit_compile=jit) for jit in (False, True))
    readings = read_pictures(model, pictures)
    paths = {
        "graph": lambda _: graph(frames).numpy(),
        "xla": lambda _: xla(frames).numpy(),
        "ours": lambda _: controller.correct(read_pictures(model, pictures)),
        "retrieval": lambda _: controller.correct(readings),
    }
    seconds, results = in_turn(paths, 9, repeats=30)
    error = float(abs(results["graph"][0] - readings.prediction).max())
    times = {name: [1000 * value for value in values] for name, values in seconds.items()}
    best = min(("graph", "xla"), key=lambda name: np.median(times[name]))
    share = round(float(np.median(times["retrieval"]) / np.median(times["ours"])), 3)
    notes = {"faster_baseline": best, "largest_difference": error, "retrieval_share": share}
    return [Row("memDCCP, one step", times[best], times["ours"], error < 1e-5, notes, "ms")]
