from dataclasses import replace

import hnswlib
import numpy as np
import pytest

from data_builders.errors import InputError
from data_builders.geometry import unit_rows
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.nearest import Graph
from kept.evaluation.retrieval_rules import RetrievalOnly
from kept.planning.plans import PlanOptions
from kept.retrieval.growing_rows import GrowingRows
from kept.retrieval.index import ClusteredIndex, IndexSettings
from kept.retrieval.keys import KeyMaker, PlaceKeys
from kept.retrieval.knowledge import add_to_knowledge_base, build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.retrieval.route_rows import RouteRows
from kept.retrieval.stored_rows import StoredRows
from tests.builders import straight_clip, tiny_encoder

MOTION = KeyMaker(None)


def retriever_of(clips, folder):
    return Retriever.of(build_knowledge_base(clips, folder, MOTION), MOTION)


def ids(retriever, clip, top_k, **options):
    return [exemplar.clip.id for exemplar in retriever.retrieve([clip], top_k, **options)[0]]


def test_probing_every_cell_finds_the_exact_top_two_and_one_cell_does_not():
    keys = np.random.default_rng(0).normal(size=(1100, 16)).astype(np.float32)
    keys /= np.linalg.norm(keys, axis=1, keepdims=True)
    index = ClusteredIndex.build(keys[100:], IndexSettings(clusters=10, probes=1, ef=50))
    exact = np.argsort(-keys[:100] @ keys[100:].T)[:, :2].tolist()
    assert [[row for row, _ in index.search(query, 2, probes=10)] for query in keys[:100]] == exact
    assert 0.3 < index.recall() < 0.8


@pytest.mark.parametrize("clusters", [1, 4])
@pytest.mark.parametrize("indexed", [150, 200], ids=["rows added since", "all indexed"])
def test_a_search_gives_the_best_rows_that_are_not_excluded(clusters, indexed):
    keys = np.random.default_rng(0).normal(size=(200, 8)).astype(np.float32)
    keys /= np.linalg.norm(keys, axis=1, keepdims=True)
    built = ClusteredIndex.build(keys[:indexed], IndexSettings(clusters=clusters, probes=4))
    index = ClusteredIndex(keys, built.settings, built.centroids, built.graphs)
    for query in keys[::10]:
        best = np.argsort(-keys @ query)[:5].tolist()
        rows, similarities = zip(*index.search(query, 3, {best[0], best[2]}), strict=True)
        assert rows == (best[1], best[3], best[4])
        assert similarities == pytest.approx(keys[list(rows)] @ query, abs=1e-6)
    assert index.search(keys[0], 0) == []


@pytest.mark.parametrize("clusters", [1, 4])
def test_equal_keys_trap_no_search_and_are_found_in_a_stored_index_with_rows_added_since(clusters, tmp_path):
    rng = np.random.default_rng(0)
    keys = rng.normal(size=(700, 8))
    keys[:500] = keys[0] + 1e-6 * rng.normal(size=(500, 8))
    keys = (keys / np.linalg.norm(keys, axis=1, keepdims=True)).astype(np.float32)
    settings = IndexSettings(clusters=clusters, probes=4)
    for name, data in ClusteredIndex.build(keys[:690], settings).files().items():
        (tmp_path / name).write_bytes(data)
    index = ClusteredIndex.load(keys, settings, {file.name: file for file in tmp_path.iterdir()})
    assert [index.search(keys[row], 1)[0][0] for row in range(500, 700)] == list(range(500, 700))
    assert sorted(row for row, _ in index.search(keys[0], 100, set(range(400)))) == list(range(400, 500))


def test_k_above_the_size_gives_fewer_exemplars_nearest_first(tmp_path):
    retriever = retriever_of([straight_clip(speed, str(speed)) for speed in (2, 9, 14)], tmp_path)
    assert ids(retriever, straight_clip(10), 5) == ["9", "14", "2"]


def test_a_parked_cars_identical_keys_can_all_be_found(tmp_path):
    retriever = retriever_of([straight_clip(0, str(n)) for n in range(300)] + [straight_clip(9, "moving")], tmp_path)
    assert len(set(ids(retriever, straight_clip(0), 300)) - {"moving"}) == 300
    assert ids(retriever, straight_clip(9), 2)[0] == "moving"


@pytest.mark.parametrize("random", [False, True])
def test_a_clip_never_retrieves_one_that_shares_a_moment_with_it(tmp_path, random):
    clips = [straight_clip(5, f"run/{n}", drive="run", time=n / 2) for n in range(30)]
    retriever = retriever_of([*clips, replace(clips[15], id="other/15", drive="other")], tmp_path)
    assert set(ids(retriever, clips[15], 30, random=random)) == {"other/15", *(f"run/{n}" for n in (0, 1, 2, 28, 29))}


@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(b"torn")])
def test_a_damaged_index_is_rebuilt_from_the_rows(tmp_path, damage):
    build_knowledge_base([straight_clip(speed, str(speed)) for speed in range(20)], tmp_path, MOTION)
    damage(next((tmp_path / "index").iterdir()))
    assert ids(Retriever.of(KnowledgeBase(tmp_path), MOTION), straight_clip(7.2), 2) == ["7", "8"]


def test_another_encoders_knowledge_base_is_refused_with_the_remedy(tmp_path):
    base = build_knowledge_base([straight_clip()], tmp_path, MOTION)
    with pytest.raises(InputError, match=f"kept.build_knowledge_base.'{tmp_path}'"):
        Retriever.of(base, KeyMaker(tiny_encoder()))


def test_a_different_clip_with_a_known_id_is_refused(tmp_path):
    base = build_knowledge_base([straight_clip(5)], tmp_path, MOTION)
    with pytest.raises(InputError, match="a different clip called straight"):
        add_to_knowledge_base(base, [straight_clip(6)], MOTION)


@pytest.mark.parametrize("kind", ["tfsf", "place"])
def test_frames_enter_the_key_and_a_batch_equals_its_items(sim_clips, kind):
    maker = KeyMaker(tiny_encoder()) if kind == "tfsf" else PlaceKeys()
    clips = [sim_clips[0], replace(sim_clips[0], frames=sim_clips[60].frames), replace(sim_clips[0], frames=())]
    keys = maker.keys(clips)
    assert keys == pytest.approx(np.concatenate([maker.keys([clip]) for clip in clips]), abs=1e-5)
    assert np.linalg.norm(keys, axis=1) == pytest.approx(1, abs=1e-3)
    assert keys[0] @ keys[1] < 0.999


def test_retrieval_only_brakes_as_its_exemplar_did(tmp_path):
    past = straight_clip(9, "past", future_speed=7, pose=np.zeros(3))
    retriever = Retriever.of(build_knowledge_base([past], tmp_path, MOTION, by_position=True), MOTION)
    planner = RetrievalOnly(retriever, PlanOptions())
    assert planner.plan([straight_clip(9, pose=np.zeros(3))])[0].trajectory[-1] == pytest.approx([21, 0, 7])
    assert 7 < planner.plan([straight_clip(10, pose=np.zeros(3))])[0].trajectory[0, 2] < 8


@pytest.mark.parametrize("kind", ["stored", "route", "growing"])
def test_hnsw_proposes_the_places_and_the_motions_of_a_small_memory(sim_clips, tmp_path, monkeypatch, kind):
    sizes, knn_query = [], hnswlib.Index.knn_query

    def spy(index, *arguments, **options):
        sizes.append(index.dim)
        return knn_query(index, *arguments, **options)

    monkeypatch.setattr(hnswlib.Index, "knn_query", spy)
    known, keys = sim_clips[:12], PlaceKeys()
    rows = StoredRows(build_knowledge_base(known, tmp_path, keys), keys)
    if kind != "stored":
        rows = RouteRows(rows) if kind == "route" else GrowingRows(keys)
    for clip in known if kind == "growing" else ():
        rows.add(clip)
    query = replace(known[8], id="today", drive="today", time=1000.0)
    (retrieved,) = Retriever(rows).retrieve([query], 6)
    assert retrieved[0].clip.id == known[8].id
    assert sum(size >= 128 for size in sizes) == 7  # a search for each frame's place
    assert sizes.count(24) == 1  # and one for the motion


def test_a_graph_that_grows_and_forgets_finds_what_an_exact_search_does():
    vectors = unit_rows(np.random.default_rng(0).normal(size=(600, 8))).astype(np.float32)
    vectors[300:450] = vectors[300]  # a parked car
    graph = Graph(8)
    for row, vector in enumerate(vectors):
        graph.add(row, vector)
        if len(graph) > 200:
            graph.drop_oldest()
    assert graph.search(vectors[300], 50).tolist() == list(range(400, 450))
    for query in vectors[:50]:
        assert vectors[graph.search(query, 3)] @ query == pytest.approx(np.sort(vectors[400:] @ query)[:-4:-1])
