"""The pages as a reader meets them, on a desktop and on a phone: what they say first, and what their address holds."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import kept
import memdccp
from data_builders.closed_loop.report import runs_report
from data_builders.closed_loop.runs import Faults, drive_world, expert
from data_builders.closed_loop.worlds import open_worlds
from data_builders.control.driver import Command
from data_builders.report.content import Detail, Entry, SceneView
from data_builders.report.page import write_page
from tests.data_builders.report.test_report import listed, made_up

pytestmark = pytest.mark.slow


@pytest.fixture(params=[390, 1400], ids=["phone", "desktop"])
def open_page(request, visit):
    def go(path):
        page = visit(path)
        page.set_viewport_size({"width": request.param, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= request.param
        return page

    return go


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """A folder of reports on a memory of three drives, and on runs that go wrong."""
    folder = tmp_path_factory.mktemp("pages")
    memory = kept.build_knowledge_base(["sim:course3/0", "sim:course3/2", "sim:course4/0"], folder / "kb")
    memory.info(report=folder / "memory.html")
    kept.evaluate("sim:course3/1", knowledge_base=memory, report=folder / "plans.html")
    rooms, box = open_worlds(["sim:rooms0", "sim:rooms0/box"])
    indoors = memdccp.build_knowledge_base("sim:rooms0", folder / "rooms-kb")
    runs = {
        "lost": (rooms, memdccp.Driver(indoors, baseline="repeat", wait=None), Faults(covered=(4.0, 99.0))),
        "blocked": (box, memdccp.Driver(indoors, baseline="repeat", wait=None), Faults()),
        "collision": (box, expert, Faults()),
    }
    for name, run in runs.items():
        write_page(runs_report([drive_world(*run, keeps_frames=True)], {}), folder / f"{name}.html")
    return folder


def rows_of(page):
    return {row[0]: row[1:] for row in (each.split("\t") for each in page.locator("#table tr").all_inner_texts())}


def test_a_memory_of_several_drives_shows_their_lengths_and_where_each_picture_was_taken(open_page, pages):
    page = open_page(pages / "memory.html")
    assert page.inner_text("#summary").startswith("It holds 3 drives")
    assert list(rows_of(page)) == ["drive", "sim-course3/0", "sim-course3/2", "sim-course4/0"]
    assert page.locator("#route svg").bounding_box()["width"] > 300
    seen = []
    for row in ("8", "20"):
        page.fill("#slider", row)
        seen += [page.get_attribute("#detail img", "src"), page.get_attribute("#route .marker", "cx")]
    assert (len(set(seen)), "holds this place 2 times" in page.inner_text("#verdict")) == (4, True)
    page.select_option("#drive", label="sim-course4/0")
    assert "holds this place once" in page.inner_text("#verdict")


def test_plans_open_with_their_result_in_words_at_a_known_place(open_page, pages):
    page = open_page(pages / "plans.html")
    said, rows = list(map(float, re.findall(r"([\d.]+) m", page.inner_text("#summary")))), rows_of(page)
    names = "with the memory", "without the memory"
    assert said[:2] == pytest.approx([float(rows[name][1]) for name in names], abs=0.006)
    assert said[2] == pytest.approx(min(float(rows[name][1]) for name in list(rows)[3:]), abs=0.006)
    assert "L2 is the distance" in page.inner_text("#caption")
    assert int(re.search(r"probability of (\d+)%", page.inner_text("#verdict"))[1]) >= 60
    assert page.locator(".canvas polyline[class]").last.get_attribute("class") == "baseline"


@pytest.mark.parametrize(
    ("name", "summary", "shown"),
    [
        ("lost", "stopped as lost after", "lost"),
        ("blocked", "drove its route to the end", "something new is"),
        ("collision", "collided after", "The run ends here: collided"),
    ],
)
def test_a_run_says_what_went_wrong_and_its_filter_leads_there(open_page, pages, name, summary, shown):
    page = open_page(pages / f"{name}.html")
    assert summary in page.inner_text("#summary")
    (_, _, seconds, *_) = list(rows_of(page).values())[1]
    page.focus("#slider")
    page.keyboard.press("End")
    assert f" at {seconds} s" in page.inner_text("#name")
    page.select_option("#filter", name)
    page.locator("#list button").last.click()
    assert shown in page.inner_text("#name") + page.inner_text("#verdict")
    assert page.locator("#detail img").count() == (1 if name == "collision" else 2)
    expect(page.locator("#name")).to_be_in_viewport()


def test_an_offset_is_in_the_metres_of_the_map():
    (world,) = open_worlds(["sim:course3/1"])
    run = drive_world(world, lambda *_: Command(0.5, 0.3, "driving"), Faults())
    last = runs_report([run], {}).entries[-1]
    assert last.error == pytest.approx(np.linalg.norm(run.lane - last.position, axis=1).min(), rel=0.2)


def test_the_address_holds_the_moment_the_order_and_the_filter(open_page, tmp_path):
    entries = [Entry(f"a&b/{n}", "x", float(n), ("fallback",) * (n % 2), time=n) for n in range(6)]
    write_page(made_up(entries), tmp_path / "r.html")
    page = open_page(tmp_path / "r.html")
    page.select_option("#order", "worst")
    page.select_option("#filter", "fallback")
    page.click("#list button")
    page.keyboard.press("ArrowLeft")
    expect(page).to_have_url(re.compile("%2F4"))
    link, state = page.url, (["a&b/5", "a&b/3", "a&b/1"], "a&b/4")

    page.reload()
    assert (listed(page), page.inner_text("#name")) == state
    page.goto("about:blank")
    page.go_back()
    assert (listed(page), page.inner_text("#name"), page.input_value("#order")) == (*state, "worst")
    page.go_back()
    expect(page.locator("#name")).to_have_text("a&b/0")
    page.go_back()
    expect(page.locator("#list button")).to_have_count(6)
    page.goto("about:blank")
    page.goto(link)
    assert (listed(page), page.inner_text("#name")) == state


def test_a_new_sample_shows_from_its_top(open_page, tmp_path):
    report = made_up([Entry(name, "x") for name in "ab"])
    long = {f"text {n}": "words" for n in range(40)}
    write_page(replace(report, detail=lambda row: Detail(SceneView("ab"[row]), texts=long)), tmp_path / "r.html")
    page = open_page(tmp_path / "r.html")
    page.locator("#detail pre").last.scroll_into_view_if_needed()
    page.locator("#list button").last.click()
    expect(page.locator("#name")).to_be_in_viewport()


def test_a_swipe_up_from_the_map_scrolls_the_page_and_leaves_the_paths(visit, tmp_path):
    write_page(made_up([Entry(str(n), "x") for n in range(40)]), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    before, box = page.get_attribute(".canvas svg", "viewBox"), page.locator(".canvas").bounding_box()
    screen = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
        points = [] if kind == "touchEnd" else [{"x": box["x"] + 100, "y": box["y"] + 250 - 25 * step}]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect(page.locator("h1")).not_to_be_in_viewport()
    assert page.get_attribute(".canvas svg", "viewBox") == before


def test_the_worst_steering_and_the_heaviest_exemplars_can_be_reached(visit, tmp_path):
    memory = memdccp.build_knowledge_base("sim:course3/0", tmp_path / "kb", part=(0, 0.4))
    windows = memdccp.read_windows("sim:course3/1", part=(0, 0.4))
    controls = memdccp.predict(windows, knowledge_base=memory, report=tmp_path / "r.html")
    worst = int(np.argmax([abs(each["w"] - window.target[1]) for each, window in zip(controls, windows, strict=True)]))
    page = visit(tmp_path / "r.html")
    page.select_option("#order", label="steering error (rad/s), largest first")
    page.click("#list button")
    assert page.inner_text("#name") == windows[worst].id
    heaviest = max(exemplar["weight"] for exemplar in controls[worst]["exemplars"])
    assert page.locator("figcaption").first.inner_text().endswith(f"weight {heaviest:.0%}")

    def points_drawn():
        return len(page.locator("#charts polyline[class='trace driven w']").first.get_attribute("points").split())

    whole = points_drawn()
    page.click("[aria-label='Zoom the charts in']")
    assert points_drawn() == pytest.approx(whole / 2, abs=3)
