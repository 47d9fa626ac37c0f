import numpy as np
import pytest
from transformers import pipeline

import memdccp
from data_builders.reading.windows import read_windows
from memdccp.batching import read_windows_with
from memdccp.blending import Blending, blend, shares, situations
from memdccp.controller import Controller
from memdccp.knowledge import add_to_knowledge_base, build_knowledge_base
from memdccp.metrics import errors, recalibrated
from memdccp.retrieval import WindowMemory
from tests.examples import INPUTS, flattened


@pytest.fixture(scope="module")
def control():
    memdccp.register()
    return pipeline("driving-control")


@pytest.fixture(scope="module")
def windows():
    return read_windows(["sim:0"], (0, 0.4)).windows


def test_the_default_is_the_papers_equation_on_the_five_nearest_predictions(control):
    result, rows = control(INPUTS["memdccp"]), control.memory.base.dataset
    base = np.array([result["base"]["v"], result["base"]["w"]])
    low, high = np.transpose([control.model.config.v_range, control.model.config.w_range])
    nearest = np.argsort(np.linalg.norm(np.array(rows["key"]) - (base - low) / (high - low), axis=1))[:5]
    assert [exemplar["id"] for exemplar in result["exemplars"]] == rows[nearest]["id"]
    assert [result["v"], result["w"]] == pytest.approx(
        0.7 * base + 0.3 * np.mean(rows[nearest]["target"], axis=0), abs=1e-5
    )
    assert type(rows.get_index("key").faiss_index).__name__ == "IndexFlatL2"


def test_a_far_neighbour_counts_for_little_and_far_ones_together_do_too():
    share = shares(np.array([[0.0, 1.0], [3.0, 3.0]]), np.ones((2, 2), bool), Blending(alpha=1.0, reach=1.0))
    assert share == pytest.approx(np.array([[1, np.exp(-1)] / (1 + np.exp(-1)), [np.exp(-9) / 2] * 2]))


def test_a_residual_carries_over_the_networks_error():
    corrected = blend(np.array([[0.2, 0.2]]), np.array([[[0.5, 0.5]]]), np.array([[[0.6, 0.4]]]), np.ones((1, 1)), True)
    assert corrected == pytest.approx(np.array([[0.3, 0.1]]))


@pytest.mark.parametrize("key", ["prediction", "features"])
def test_a_window_never_retrieves_one_that_overlaps_it_or_from_another_situation(control, windows, tmp_path, key):
    memory = WindowMemory(build_knowledge_base(control.model, windows, tmp_path), control.model)
    readings = read_windows_with(control.model, windows)
    kinds = dict(zip(memory.base.ids, situations(readings.prediction), strict=True))
    controls = Controller(control.model, memory, key=key, k=30, by_situation=True).correct(readings, windows)
    found = [
        (window, exemplar["id"]) for window, one in zip(windows, controls, strict=True) for exemplar in one.exemplars
    ]
    assert len(set(kinds.values())) > 1
    assert min(abs(window.frame - int(name.split("/")[1])) for window, name in found) > 8
    assert all(kinds[window.id] == kinds[name] for window, name in found)


def test_a_known_circuit_narrows_the_search_and_a_new_one_is_left_uncorrected(control):
    known = control.memory.base.dataset[0]["circuit"]
    results = {
        name: control(INPUTS["memdccp"], same_circuit=True, circuit=name, k=40) for name in (f"{known}-2", "new")
    }
    drives = [{exemplar["id"].split("/")[0] for exemplar in result["exemplars"]} for result in results.values()]
    assert (drives, results["new"]["w"]) == ([{known}, set()], pytest.approx(results["new"]["base"]["w"]))


def test_a_stream_gives_the_windows_controls_and_takes_up_what_is_added_meanwhile(control, windows, tmp_path):
    base = build_knowledge_base(control.model, windows[100:102], tmp_path, by_place=False)
    small = pipeline("driving-control", model=control.model, knowledge_base=tmp_path)
    stream, frames = small.stream(), [window.frames[0].read() for window in windows[:11]]
    results = [stream(frame) for frame in frames[:10]]
    assert flattened(results[0]) == pytest.approx(flattened(small({"frames": frames[:1] * 3})), abs=1e-5)
    assert flattened(results[9]) == pytest.approx(flattened(small({"frames": frames[1:10:4]})), abs=1e-5)
    assert len(results[9]["exemplars"]) == 2

    add_to_knowledge_base(control.model, base, windows[2:3])
    assert stream(frames[10])["exemplars"][0] == {
        "id": "sim0/10",
        "distance": pytest.approx(0, abs=1e-3),
        "weight": 0.1,
    }
    stream.reset()
    assert stream(frames[0])["base"] == results[0]["base"]


def test_a_batch_equals_its_items_and_k_of_0_is_the_network_alone(control, windows):
    items = [{"frames": [frame.read() for frame in window.frames]} for window in windows[::40]]
    assert flattened(control(items, batch_size=8)) == pytest.approx(flattened(control(items)), abs=1e-4)
    alone = control(items[0], k=0)
    assert alone == alone["base"] | {"base": control(items[0])["base"], "exemplars": [], "place": None}


@pytest.mark.parametrize(
    ("item", "options", "message"),
    [
        ({"frames": INPUTS["kept"]["frames"]}, {}, "three images"),
        ({"frames": ["absent.png"] * 3}, {}, "absent.png: cannot be read"),
        (INPUTS["memdccp"], {"alpha": 2}, "alpha is wrong"),
        (INPUTS["memdccp"], {"key": "pixels"}, "'features' or 'place'"),
    ],
)
def test_bad_input_names_its_cause(control, item, options, message):
    with pytest.raises(memdccp.InputError, match=message):
        control(item, **options)


def test_errors_are_split_at_the_papers_sharp_turn():
    targets = np.array([[0.5, 0.71], [0.5, 0.288]])
    scores = errors(targets + np.array([[0.1, 0.0], [0.3, -0.2]]), targets)
    assert scores == pytest.approx({"mae": 0.15, "mae_v": 0.2, "mae_w": 0.1, "mae_sharp": 0.25, "mae_normal": 0.05})


def test_the_linear_baseline_finds_an_affine_map_despite_an_outlier():
    known = np.random.default_rng(0).random((50, 2))
    targets = known @ [[2, 0.5], [0, -1]] + [0.1, 0.2]
    targets[0] += 9
    assert recalibrated(np.array([[1.0, 1.0]]), known, targets) == pytest.approx(np.array([[2.1, -0.3]]), abs=1e-3)
