"""A stream that remembers."""

import numpy as np
import pytest
from transformers import pipeline

import kept
from data_builders.drives.clip_rows import clips_of
from data_builders.files.frames import decode
from data_builders.geometry import to_ego_frame
from data_builders.simulator.passes import simulate_pass
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import ClipRows
from tests import builders

TRACK = 13


@pytest.fixture(scope="module")
def planner():
    kept.register()
    return pipeline("trajectory-planning")


def drive(stream, number, camera=True):
    """The plans of one pass, and their mean distance from what was then driven."""
    recorded = simulate_pass(TRACK, number)
    poses, frames = recorded.poses[::5], recorded.cameras["front"].frames[::5]
    plans = [stream(decode(frame) if camera else None, pose) for frame, pose in zip(frames, poses, strict=True)]
    errors = [
        np.linalg.norm(np.array(plan["trajectory"])[:, :2] - to_ego_frame(poses[n + 1 : n + 7, :2], poses[n]), axis=1)
        for n, plan in enumerate(plans[:-6])
        if plan
    ]
    return plans, np.mean(errors)


@pytest.mark.parametrize("by_position", [False, True], ids=["by look", "by position, with no camera"])
def test_the_second_lap_is_better_for_the_first(planner, by_position):
    stream = planner.stream(remember=True, by_position=by_position, name="laps")
    first_lap, _ = drive(stream, 0, camera=not by_position)
    stream.reset()
    plans, error = drive(stream, 1, camera=not by_position)
    assert error < 0.9 * drive(planner.stream(), 1, camera=not by_position)[1]
    named = {exemplar["id"] for plan in plans[6:] for exemplar in plan["exemplars"]}
    assert named & {f"laps/{step}" for step in range(len(first_lap))}


@pytest.mark.parametrize(("own_gap", "first"), [(4.0, "known"), (1.0, "own")])
def test_exemplars_come_first_from_the_memory_that_knows_the_place_better(bundled, own_gap, first):
    def memory(name, gap):
        clips = [builders.straight_clip(name=f"{name} {n}", drive=name, pose=np.array([gap, 0, 0])) for n in range(3)]
        return Retriever(ClipRows(clips, PlaceKeys().keys(clips), PlaceKeys(), by_position=True))

    planner = KeptPlanner(bundled, memory("known", 2.0), PlanOptions(top_k=4), remembered=memory("own", own_gap))
    (query,) = planner.retrieve([builders.straight_clip(pose=np.zeros(3))])
    retrieved = query.branches[0].retrieved
    assert retrieved.place.drive == first
    assert [exemplar.clip.drive == first for exemplar in retrieved] == [True] * 3 + [False]


@pytest.mark.parametrize("by_position", [False, True])
def test_a_stream_never_recalls_a_moment_of_the_last_six_seconds(planner, by_position):
    """Frames and motion never change and the car hardly moves, so the latest moments would be as good as any."""
    stream = planner.stream(remember=True, by_position=by_position, name="slow", top_k=2000)
    for step in range(24):
        plan = stream(builders.shade(9), (0.01 * step, 0, 0))
        if step in (12, 18, 19, 23):
            own = {exemplar["id"] for exemplar in plan["exemplars"] if exemplar["id"].startswith("slow/")}
            assert own == {f"slow/{earlier}" for earlier in range(6, step - 12)}


def test_the_memory_is_bounded_and_is_saved_with_the_futures_that_were_driven(planner, kept_cli, tmp_path):
    stream, poses = planner.stream(remember=True, capacity=5, name="ring"), builders.circle(np.arange(30) / 2)
    with pytest.raises(kept.InputError, match="nothing is remembered yet"):
        stream.save(tmp_path / "kb")
    for step in range(26):
        stream(builders.shade(step), poses[step])
    saved = clips_of(stream.save(tmp_path / "kb"))
    assert (stream.remembered, [clip.id for clip in saved]) == (5, [f"ring/{step}" for step in range(15, 20)])
    assert saved[0].future[-1, :2] == pytest.approx(builders.CIRCLE_END)
    assert np.asarray(decode(saved[0].frames[-1])).mean() == pytest.approx(4 * 15, abs=1)

    for step in range(26, 30):
        stream(builders.shade(step), poses[step])
    assert len(stream.save(tmp_path / "kb")) == 9
    plans = kept_cli("predict", "sim:0", "--part", "0:0.15", "--kb", tmp_path / "kb", "--json").json["plans"]
    assert plans[0]["exemplars"][0]["id"].startswith("ring/")


def test_no_moment_is_given_a_future_from_across_a_gap(planner):
    stream = planner.stream(remember=True)
    for start in (0, 1000):
        for step in range(12):
            stream(None, (start + 4.0 * step, 0, 0))
        stream.reset()
    assert stream.remembered == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [({"remember": True, "capacity": 0}, "1 or more"), ({"by_position": True}, "remember=True"), ({}, "no memory")],
)
def test_a_stream_that_cannot_do_what_is_asked_says_why(planner, tmp_path, options, message):
    with pytest.raises(kept.InputError, match=message):
        planner.stream(**options).save(tmp_path)


def straight_on(stream, times, frame=builders.shade):
    """The plans of a car that does 10 m/s."""
    return [stream(frame(round(time)), (10.0 * time, 0, 0), time=time) for time in times]


@pytest.mark.parametrize(
    "times",
    [np.arange(41) / 10, np.delete(np.arange(17) / 2, [13, 14, 15]), np.array([0, 0.7, 1.9, 2.2, 3.4, 4.1])],
    ids=["10 Hz", "with a gap", "uneven"],
)
def test_a_stream_with_a_clock_plans_as_one_at_two_hertz(planner, times):
    expected = straight_on(planner.stream(frames=False, top_k=0), np.arange(7) / 2)[-1]
    plan = straight_on(planner.stream(frames=False, top_k=0), times)[-1]
    assert np.array(plan["trajectory"]) == pytest.approx(np.array(expected["trajectory"]), abs=0.02)


def test_a_torn_frame_costs_its_own_moment_alone_and_is_never_saved(planner, tmp_path):
    stream, torn = planner.stream(remember=True), tmp_path / "torn.jpg"
    torn.write_bytes(b"\xff\xd8\xff\xe0 and no more")
    straight_on(stream, np.arange(10) / 2)
    with pytest.raises(kept.InputError, match=r"torn\.jpg"):
        stream(torn, (50.0, 0, 0), time=5.0)
    assert all(straight_on(stream, np.arange(11, 30) / 2))
    saved = clips_of(stream.save(tmp_path / "kb"))
    assert all(decode(frame).width for clip in saved for frame in clip.frames)
    assert [clip.future[-1, 0] for clip in saved] == pytest.approx([30.0] * len(saved))
