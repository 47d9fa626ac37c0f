"""Finding the same place again, by look or by position, and never a clip's own future."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModel, pipeline

import kept
from data_builders.drives.clip import NO_POSE
from data_builders.knowledge.base import KnowledgeBase
from data_builders.simulator.routes import build_route
from kept.retrieval.alignment import level_paths
from kept.retrieval.key_choice import place_keys
from kept.retrieval.keys import KeyMaker, PlaceKeys
from kept.retrieval.knowledge import add_to_knowledge_base, build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import ClipRows
from tests import builders
from tests.builders import straight_clip
from tests.examples import flattened

TRACK = 13
TRANSFORMER = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 16}
BACKBONES = {
    "dinov2": TRANSFORMER | {"image_size": 28, "patch_size": 14},
    "vit": TRANSFORMER | {"image_size": 32, "patch_size": 8},
    "clip": {"vision_config": TRANSFORMER | {"image_size": 32, "patch_size": 8}, "text_config": TRANSFORMER},
    "resnet": {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
    "swin": {"image_size": 64, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 1], "window_size": 4},
}


def save_backbone(folder, kind, seed=0):
    torch.manual_seed(seed)
    AutoModel.from_config(AutoConfig.for_model(kind, **BACKBONES.get(kind, TRANSFORMER))).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def passes():
    """Two passes of a track with no fork."""
    return [kept.read_clips([f"sim:route{TRACK}/{number}"]).with_future().clips for number in (0, 1)]


def best_two(base, keys, clips):
    return [
        [(each.clip.id, each.similarity) for each in found] for found in Retriever.of(base, keys).retrieve(clips, 2)
    ]


def share_of_same_place(retriever, clips):
    """How many best matches were driven within a second of the query's place."""
    best = [found[0].clip for found in retriever.retrieve(clips, 1)]
    gaps = [np.linalg.norm(a.pose[:2] - b.pose[:2]) for a, b in zip(best, clips, strict=True)]
    return np.mean(gaps < np.median([clip.history[-1, 2] for clip in clips]))


def test_place_keys_find_the_same_place_on_another_pass_more_often_than_motion_does():
    """On the first five tracks from seed 100, whatever their light."""
    tracks, shares = [seed for seed in range(100, 120) if not build_route(seed).is_street][:5], []
    for seed in tracks:
        first, second = (kept.read_clips(f"sim:route{seed}/{number}").with_future() for number in (0, 1))
        makers = PlaceKeys(), KeyMaker(None)
        shares.append(
            [share_of_same_place(Retriever(ClipRows(first, keys.keys(first), keys)), second) for keys in makers]
        )
    default, motion = np.mean(shares, axis=0)
    assert default > max(0.5, motion + 0.1)


def test_a_drive_that_is_added_is_recognised_as_if_it_had_been_there_from_the_start(passes, sim_clips, tmp_path):
    keys, new = PlaceKeys(), passes[0][:20]
    grown = add_to_knowledge_base(build_knowledge_base(sim_clips, tmp_path / "grown", keys), new, keys)
    whole = build_knowledge_base([*sim_clips, *new], tmp_path / "whole", keys)
    assert best_two(grown, keys, passes[1][:10]) == best_two(whole, keys, passes[1][:10])


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("by_position", [False, True])
@pytest.mark.parametrize("kind", ["place", "backbone", "tfsf", "motion"])
def test_a_clip_cannot_retrieve_its_own_future_under_any_kind_of_key(passes, tmp_path, kind, by_position, random):
    keys = {
        "place": PlaceKeys,
        "backbone": lambda: place_keys(save_backbone(tmp_path / "backbone", "dinov2")),
        "tfsf": lambda: KeyMaker(builders.tiny_encoder()),
        "motion": lambda: KeyMaker(None),
    }[kind]()
    clips = passes[0][:36]
    retriever = Retriever.of(build_knowledge_base(clips, tmp_path / "kb", keys, by_position=by_position), keys)
    clip = clips[18]
    allowed = {other.id for other in clips if abs(other.time - clip.time) > 6.01}
    known_by = [clip, replace(clip, frames=()), replace(clip, id="renamed"), replace(clip, drive="", time=0.0)]
    for found in retriever.retrieve(known_by, len(clips), random=random):
        assert {exemplar.clip.id for exemplar in found} == allowed


def passing(name, x, y, yaw):
    return straight_clip(10, name, drive=name, pose=np.array([x + 4e5, y + 5e6, yaw]))


def test_position_recalls_what_passed_here_in_this_direction(tmp_path):
    entries = [passing("far", 80, 0, 0), passing("oncoming", 0, 0, np.pi), passing("near", 2, 0, 0)]
    entries += [passing("crossing", 0, 0, np.pi / 2), passing("next", 6, 1, 0)]
    retriever = Retriever.of(build_knowledge_base(entries, tmp_path, PlaceKeys(), by_position=True), PlaceKeys())
    (found,) = retriever.retrieve([passing("query", 0, 0, 0)], 3)
    assert [exemplar.clip.id for exemplar in found if exemplar.query_pose is not None] == ["near", "next"]
    assert len(found) == 3


def test_an_exemplar_found_by_position_is_followed_from_where_the_query_is(tmp_path):
    """It turned left 15 m on. The query is 5 m further along, and looks 0.1 rad to the left."""
    corner = np.array([[5, 0, 10], [10, 0, 10], [15, 0, 10], [15, 5, 10], [15, 10, 10], [15, 15, 10.0]])
    entry = replace(passing("entry", 0, 0, 0), future=corner)
    retriever = Retriever.of(build_knowledge_base([entry], tmp_path, PlaceKeys(), by_position=True), PlaceKeys())
    ((exemplar,),) = retriever.retrieve([passing("query", 5, 0.5, 0.1)], 1)
    (path,), (misalignment,) = level_paths([exemplar])
    assert (path[9], misalignment) == (pytest.approx([10, 5], abs=1e-3), pytest.approx(0.1))


def test_position_is_unused_unless_asked_for_and_is_then_listed(kept_cli, passes, tmp_path):
    kept.register()
    clip = passes[1][20]
    moved = replace(clip, pose=clip.pose + np.array([500, 0, 0]))
    for name, flags in {"look": [], "position": ["--by-position"]}.items():
        kb = tmp_path / name
        assert kept_cli("kb", "build", f"sim:route{TRACK}/0", "--out", kb, *flags, "--json").json
        planner = pipeline("trajectory-planning", knowledge_base=kb)
        here, there = (np.array(planner(each)["trajectory"]) for each in (clip, moved))
        assert (abs(here - there).max() > 1e-3) == bool(flags)
        for way in ([], ["--baseline", "retrieval-only"]):
            result = kept_cli("evaluate", f"sim:route{TRACK}/1", "--part", "0:0.3", "--kb", kb, *way, "--json").json
            assert result["settings"]["inputs"] == ["frames", "history"] + ["position"] * len(flags)

    item = {"history": clip.history, "frames": [frame.read() for frame in clip.frames]}
    assert flattened(planner(item | {"pose": clip.pose})) == pytest.approx(flattened(planner(clip)), abs=1e-3)
    assert planner(item, top_k=0)["exemplars"] == []
    with pytest.raises(kept.InputError, match="has no pose"):
        planner(item)


def test_clips_with_no_pose_cannot_be_stored_by_position(tmp_path):
    for clip in (straight_clip(pose=NO_POSE), straight_clip(origin="kept-json")):
        with pytest.raises(kept.InputError, match="has no pose"):
            build_knowledge_base([clip], tmp_path / "kb", PlaceKeys(), by_position=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", BACKBONES)
def test_a_backbone_is_recorded_so_that_adding_and_planning_need_no_flag(kept_cli, tmp_path, kind):
    backbone, kb, start = save_backbone(tmp_path / kind, kind), tmp_path / "kb", ("--part", "0:0.25", "--json")
    built = kept_cli("kb", "build", "sim:0", "--out", kb, "--backbone", backbone, *start).json
    assert built["keys"] == {"kind": "place", "backbone": backbone}
    assert kept_cli("kb", "add", kb, "sim:1", *start).json["added"] == 4
    clip = replace(kept.read_clips(["sim:1"]).clips[2], id="unknown", drive="")
    kept.register()
    best = pipeline("trajectory-planning", knowledge_base=kb)(clip)["exemplars"][0]
    assert (best["id"], best["similarity"]) == ("sim-1/8", pytest.approx(1, abs=1e-3))


def test_a_backbone_that_is_changed_gone_or_no_image_model_is_named(kept_cli, tmp_path):
    backbone, kb, drive = save_backbone(tmp_path / "one", "vit"), tmp_path / "kb", ("sim:0", "--part", "0:0.25")
    assert kept_cli("kb", "build", *drive, "--out", kb, "--backbone", backbone, "--json").json
    save_backbone(tmp_path / "one", "vit", seed=1)
    assert "Embed it again" in kept_cli("predict", *drive, "--kb", kb).error
    (tmp_path / "one").rename(tmp_path / "moved")
    assert f"{kb}: needs the backbone" in kept_cli("predict", *drive, "--kb", kb).error
    text = save_backbone(tmp_path / "text", "bert")
    assert "Give an image model" in kept_cli("kb", "build", *drive, "--out", kb, "--backbone", text).error


@pytest.mark.parametrize(
    "change",
    [{"keys": {"kind": "smell"}}, {"keys": {"kind": "place", "by_position": "no"}}, {"index_settings": {}}],
    ids=str,
)
def test_a_damaged_record_of_the_keys_is_refused(kept_cli, sim_clips, tmp_path, change):
    build_knowledge_base(sim_clips[:3], tmp_path, PlaceKeys())
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    assert "Restore it from a copy" in kept_cli("predict", "sim:1", "--kb", tmp_path).error


def test_a_missing_whitening_is_fitted_again_from_the_rows(passes, tmp_path):
    keys = PlaceKeys()
    base = build_knowledge_base(passes[0], tmp_path, keys)
    before = np.array(best_two(base, keys, passes[1][:5]), object)
    base.stored_index()["whitening"].unlink()
    assert np.array(best_two(KnowledgeBase(tmp_path), keys, passes[1][:5]), object).ravel().tolist() == pytest.approx(
        before.ravel().tolist(), abs=1e-5
    )
