import re
from dataclasses import replace

import av
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import kept
import memdccp
from data_builders.drives.readers.drive_csv import write_drive_csv
from data_builders.files.frames import BytesFrame, encode
from data_builders.reading.clips import read_clips
from data_builders.report import page as pages
from data_builders.report.content import Detail, Entry, Line, Report, SceneView
from data_builders.simulator.courses import simulate_course
from kept.evaluation.report import scene_of
from tests import builders, scenario_builders

HOSTILE = "<img src=x onerror=alert(1)><script>alert(2)<!--"


def listed(page):
    return page.locator("#list button span:first-child").all_inner_texts()


def made_up(entries, frame=lambda row: None):
    return Report(
        "</title>" + HOSTILE,
        entries,
        lambda row: Detail(SceneView(entries[row].id, frame(row), (), [Line("truth", np.eye(2))])),
        flags=("collision", "fallback"),
    )


@pytest.mark.slow
def test_a_drive_whose_name_is_html_is_shown_as_text_and_can_be_stepped_through(kept_cli, visit, tmp_path):
    kept_cli("evaluate", builders.write_circle(tmp_path / HOSTILE, images=True), "--report", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert page.inner_text("#name") == listed(page)[0] == f"{HOSTILE}/6"
    figures = page.inner_text("#figures")
    assert all(text in figures for text in ("TemAvg", "NoAvg", "with the memory", "constant-velocity", "not checked"))
    assert page.locator("figcaption").count() >= 2
    assert "[front camera, 0.5 s ago]" in page.text_content("#detail")
    assert "Skipped when reading" in page.inner_text("#skipped")
    for key, row in (("ArrowLeft", 6), ("ArrowRight", 7), ("ArrowRight", 8), ("ArrowLeft", 7)):
        page.keyboard.press(key)
        assert page.inner_text("#name") == f"{HOSTILE}/{row}"
    page.fill("#slider", "4")
    assert page.inner_text("#name") == f"{HOSTILE}/10"


@pytest.mark.slow
def test_a_click_on_the_route_or_the_errors_goes_to_that_moment_and_it_plays(visit, tmp_path):
    entries = [Entry(str(n), "x", n, (), 100.0 + n, (10.0 * n, 0.0), 2.0 * n, 1 - n / 4) for n in range(5)]
    pages.write_page(replace(made_up(entries), error_unit="m"), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert (
        page.inner_text("#errors-legend") == "without the memory: 4.00 m on averagewith the memory: 2.00 m on average"
    )

    def click(chart, across):
        box = page.locator(chart).bounding_box()
        page.click(chart, position={"x": across * box["width"], "y": box["height"] / 2})
        return page.inner_text("#name")

    assert [click("#route svg", 0.95), click("#route svg", 0.3), click("#errors svg", 0.75)] == ["4", "1", "3"]
    assert page.inner_text("#verdict").strip() == "Error: 3.00 m. Without the memory: 6.00 m. The memory's weight: 25%."
    by_error = page.locator("#route circle").nth(4).get_attribute("style")
    page.select_option("#colouring", "weight")
    assert page.locator("#route circle").first.get_attribute("style") == by_error

    widths = [page.locator(".canvas svg").get_attribute("viewBox").split()[2]]
    page.click("[aria-label='Zoom in']")
    assert float(page.locator(".canvas svg").get_attribute("viewBox").split()[2]) == float(widths[0]) / 2
    page.click("#play")
    expect(page.locator("#name")).to_have_text("4")
    expect(page.locator("#play")).to_have_text("Play")


@pytest.mark.slow
def test_remembered_traffic_is_drawn_with_six_modes_that_can_be_told_apart(rag_tp_cli, visit, tmp_path):
    rag_tp_cli("kb", "build", "sim:junction3/1", "--by-position", "--stride", "1", "--out", tmp_path / "kb")
    rag_tp_cli("evaluate", "sim:junction3/0", "--kb", tmp_path / "kb", "--report", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    modes = page.locator("#detail > .views polyline.result").all()
    assert len({mode.get_attribute("stroke") for mode in modes}) == 6
    assert page.locator("#detail > .views polyline.exemplar").count()
    assert re.search(r"remembered tracks.*mode 1: \d+%.*mode 6", page.text_content("#detail .legend"))
    assert re.match(r"sim-junction3-1, track \d+ at [\d.]+ s", page.locator("figcaption").first.inner_text())
    assert page.locator("#errors polyline.unaided").count()


@pytest.mark.slow
def test_the_list_sorts_by_error_and_filters_by_flag(visit, tmp_path):
    entries = [Entry("a", "x", 0.2), Entry("b", "x", None, ("fallback",)), Entry("</script>", "y", 3.0, ("collision",))]
    pages.write_page(made_up(entries), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    for order, names in (("worst", ["</script>", "a", "b"]), ("best", ["a", "</script>", "b"])):
        page.select_option("#order", order)
        assert listed(page) == names
    page.select_option("#filter", "collision")
    page.click("#list button")
    assert (listed(page), page.inner_text("#name"), page.inner_text("#left-out")) == (["</script>"], "</script>", "")


@pytest.mark.slow
def test_a_page_of_many_samples_is_bounded_keeps_the_worst_and_says_what_it_left_out(visit, tmp_path):
    noise = encode(Image.fromarray(np.random.default_rng(0).integers(0, 255, (360, 640, 3), np.uint8)), "BMP")
    entries = [Entry(f"drive-{row // 40}/{row}", f"drive-{row // 40}", row / 1000) for row in range(12_000)]
    pages.write_page(made_up(entries, lambda row: BytesFrame(noise + str(row).encode())), tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 23e6
    page = visit(tmp_path / "r.html")
    assert "of 12,000 samples have pictures" in page.inner_text("#left-out")
    assert "The list holds 10,000" in page.inner_text("#left-out")
    page.select_option("#order", "worst")
    page.click("#list button")
    assert (page.inner_text("#name"), page.locator("#detail img").count()) == ("drive-299/11999", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "write", "word"),
    [
        ("kept", None, "similarity"),
        ("rag_tp", scenario_builders.write_argoverse, "weight"),
        ("memdccp", builders.write_jderobot, "distance"),
    ],
)
def test_each_model_shows_its_experiences_and_its_knowledge_bases_clusters(cli, visit, tmp_path, package, write, word):
    (tmp_path / "run").mkdir()
    source = write(tmp_path / "run") if write else builders.write_circle(tmp_path / "run")
    assert cli(package, "predict", source, "--report", tmp_path / "r.html", "--json").json["report"]
    page = visit(tmp_path / "r.html")
    assert word in page.locator("figcaption").first.inner_text()
    assert page.locator("#detail > .views polyline.result").count() == (6 if package == "rag_tp" else 1)
    own = __import__(package).__path__[0] + "/bundled/knowledge_base"
    entries = cli(package, "kb", "info", own, "--report", tmp_path / "kb.html", "--json").json["entries"]
    page = visit(tmp_path / "kb.html")
    if package == "rag_tp":
        assert sum(int(name.split()[-2].replace(",", "")) for name in listed(page)) == entries
    else:
        assert re.match(r"It holds [\d,]+ (drives|entries)", page.inner_text("#summary"))
        assert page.locator("#detail img, #detail polyline").count()


def test_a_path_is_drawn_where_the_camera_sees_the_road(tmp_path):
    (truth,) = scene_of(read_clips([builders.write_nuscenes(tmp_path)]).clips[0], "").on_frame
    forward, left = builders.CIRCLE_END  # the camera is 1.5 m up, with a focal length of 1000 pixels
    assert truth.points[-1] * [1600, 900] == pytest.approx(
        [800 - 1000 * left / forward, 450 + 1000 * 1.5 / forward], abs=1
    )


def test_a_video_has_a_picture_for_each_sample_and_never_replaces_a_recording(kept_cli, tmp_path):
    drive = builders.write_circle(tmp_path / "run", seconds=6.5)
    for name in ("v.mp4", "v.gif"):
        assert kept_cli("evaluate", drive, "--baseline", "constant-velocity", "--video", tmp_path / name, "--json").json
    with av.open(tmp_path / "v.mp4") as video:
        assert (len(list(video.decode(video=0))), Image.open(tmp_path / "v.gif").n_frames) == (2, 2)
    builders.write_video(drive / "front.mp4", 14, 2)
    assert "Choose another" in kept_cli("predict", drive / "drive.csv", "--video", drive / "front.mp4").error


@pytest.mark.slow
def test_a_controller_s_commands_are_charted_and_every_sample_shows_them(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "MAX_DETAILED", 3)
    memory = memdccp.build_knowledge_base("sim:course3/0", tmp_path / "kb", part=(0, 0.4))
    memdccp.evaluate("sim:course3/1", part=(0, 0.4), knowledge_base=memory, report=tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert page.locator("#charts .legend").all_inner_texts() == ["without the memorydrivenwith the memory"] * 2
    for row in ("20", "21"):
        page.fill("#slider", row)
        assert page.inner_text("#detail .legend").count("rad/s") == 3
        arc, square = (page.locator(f".canvas {part}").bounding_box() for part in (".truth", "svg"))
        assert max(arc["width"], arc["height"]) > square["width"] / 4
    page.clock.install()
    page.click("#play")
    page.clock.run_for(2000)
    assert int(page.input_value("#slider")) >= 21 + 19  # in real time, at 10 Hz


@pytest.mark.slow
def test_a_late_video_is_named_with_its_offset_and_one_slider_moves_frame_and_track(kept_cli, visit, tmp_path):
    write_drive_csv(simulate_course(3, 0), tmp_path / "lap")
    assert kept_cli("inspect", tmp_path / "lap", "--video-offset", "2", "--report", tmp_path / "r.html").status == 0
    page, shown = visit(tmp_path / "r.html"), []
    assert re.search(r"frames are stamped (1\.9|2\.0|2\.1) s too late", page.inner_text(".fault"))
    for step in ("20", "40"):
        page.fill("input", step)
        shown += [page.get_attribute("img", "src"), page.get_attribute("circle", "transform")]
    assert (len(set(shown)), page.locator(".chart .result").count()) == (4, 1)
    assert "disagree in lap" in page.inner_text("#summary")
    assert page.locator(".axis").first.inner_text().split()[:3] == ["0", "5", "10"]
    expect(page).to_have_url(re.compile("drive0=40"))
    page.reload()
    assert page.get_attribute("img", "src") == shown[2]


@pytest.mark.slow
def test_fingers_pan_and_zoom_the_map(visit, tmp_path):
    pages.write_page(made_up([Entry("a", "x")]), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    screen, box = page.context.new_cdp_session(page), page.locator(".canvas").bounding_box()

    def swipe(*moves):
        for kind, across in zip(("touchStart", "touchMove", "touchEnd"), (*moves, ()), strict=True):
            points = [{"x": box["x"] + x, "y": box["y"] + 100, "id": finger} for finger, x in enumerate(across)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        return np.array(page.get_attribute(".canvas svg", "viewBox").split(), float)

    first, panned, pinched = swipe([100], [100]), swipe([100], [200]), swipe([150, 200], [125, 225])
    assert first[0] - panned[0] == pytest.approx(100 / box["width"] * first[2], rel=0.05)
    assert pinched[2] == pytest.approx(first[2] / 2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1400])
def test_a_click_takes_the_nearest_point_of_two_at_one_time_and_shows_it(visit, tmp_path, width):
    entries = [Entry(f"{error} at {time}", "x", error, time=time) for time in (0, 1, 2) for error in (0.0, 9.0)]
    pages.write_page(made_up(entries), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    page.set_viewport_size({"width": width, "height": 600})
    for down, name in ((0.1, "9.0 at 1"), (0.75, "0.0 at 1")):
        box = page.locator("#errors svg").bounding_box()
        page.click("#errors svg", position={"x": 0.55 * box["width"], "y": down * box["height"]})
        assert page.inner_text("#name") == name
        expect(page.locator(".canvas")).to_be_in_viewport(ratio=0.9)


@pytest.mark.slow
def test_the_map_shows_gain_and_cost_and_the_keyboard_s_focus_is_outlined(visit, tmp_path):
    entries = [Entry(str(n), "x", 1.0, (), n, (n, 0.0), unaided, 0.5) for n, unaided in enumerate((0.0, 2.0))]
    pages.write_page(replace(made_up(entries), error_unit="m"), tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    page.select_option("#colouring", "gain")
    cost, gain = (page.locator("#route circle").nth(n).get_attribute("style") for n in (0, 1))
    assert ("#b35806" in cost, "#2166ac" in gain) == (True, True)
    assert page.inner_text("#route-legend") == "cost 1.00 mgained 1.00 m"
    page.keyboard.press("Tab")
    assert page.evaluate("getComputedStyle(document.activeElement).outlineWidth") == "3px"


@pytest.mark.slow
def test_the_driven_path_lies_on_the_modes_and_scenarios_of_one_moment_have_a_chart(rag_tp_cli, visit, tmp_path):
    (tmp_path / "run").mkdir()
    rag_tp_cli("evaluate", scenario_builders.write_argoverse(tmp_path / "run"), "--report", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert page.locator(".canvas polyline[class]").last.get_attribute("class") == "truth"
    assert page.locator("#errors polyline.error[stroke-width='5']").count() == len(listed(page)) > 0


@pytest.mark.slow
def test_a_model_car_s_drive_uses_its_memory_is_not_all_stopping_and_says_that_it_has_no_boxes(visit, tmp_path):
    memory = kept.build_knowledge_base("sim:course3/0", tmp_path / "kb")
    scores = kept.evaluate("sim:course3/1", knowledge_base=memory, report=tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert scores["breakdown"]["stopping"]["samples"] < scores["samples"] / 4
    assert page.evaluate("data.samples.filter((sample) => sample.weight > 0.1).length") > 0.8 * scores["samples"]
    assert "Collisions not checked" in page.inner_text("#caption")
    assert "collision" not in page.inner_text("#filter")
