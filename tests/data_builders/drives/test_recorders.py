"""The left circle as real recorders write it, and real devices' files against other programs' readings of them."""

import csv
import json
import struct
from dataclasses import replace
from datetime import timedelta
from functools import reduce

import av
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kept
from data_builders.drives.readers.drive_csv import write_drive_csv
from data_builders.drives.record import FRONT
from data_builders.drives.world import from_latitudes
from data_builders.files.cells import degrees_of
from data_builders.files.clocks import parse_iso_time
from data_builders.files.xml_files import read_xml
from data_builders.reading.offsets import alignment_of, with_offset
from data_builders.simulator.courses import simulate_course
from tests import builders
from tests.recordings import START, assert_is_the_left_circle, clock, degrees, seconds_of, write_clock_video, write_gpx
from tests.saved_forms import survives_damage

SECONDS = np.arange(13.0)
FIRST_FRAMES = pytest.approx(np.arange(7) / 2, abs=0.1)


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"


def fixes(time=SECONDS):
    return [(START + timedelta(seconds=t), lat, lon) for t, lon, lat in zip(time, *degrees(time), strict=True)]


def nmea(layout="GNRMC,{clock},A,{place},9.7,,{date},,,A,V", time=SECONDS):
    def place(lat, lon):
        return f"{int(lat):02d}{lat % 1 * 60:09.6f},N,{int(lon):03d}{lon % 1 * 60:09.6f},E"

    filled = (layout.format(clock=f"{t:%H%M%S}.00", date=f"{t:%d%m%y}", place=place(*at)) for t, *at in fixes(time))
    return "".join(map(sentence, filled))


def write_video(path, times, codec="libx264", created=None, **options):
    with av.open(str(path), "w") as container:
        if created is not None:
            container.metadata["creation_time"] = (START + timedelta(seconds=created)).isoformat()
        stream = container.add_stream(codec, rate=10, options={"g": "10", "bf": "2", "b_strategy": "0"} | options)
        stream.width, stream.height = 64, 32
        for seconds in times:
            container.mux(stream.encode(av.VideoFrame.from_image(clock(seconds))))
        container.mux(stream.encode())


def remux(source, target, skipped=0, shift=0.0):
    with av.open(str(source)) as given, av.open(str(target), "w") as out:
        stream = out.add_stream_from_template(given.streams.video[0])
        for packet in [packet for packet in given.demux(video=0) if packet.size][skipped:]:
            ticks = round(shift / packet.time_base)
            packet.pts, packet.dts, packet.stream = packet.pts - ticks, packet.dts - ticks, stream
            out.mux(packet)
    source.unlink()


@pytest.mark.parametrize(
    "text",
    [
        nmea(),
        nmea("GPGGA,{clock},{place},6,08,0.9,500,M,47,M,,") + sentence("PGRMC,A,218.8,100,,,,,,A,3,1,2,4,30"),
        nmea("GNGNS,{clock},{place},ANN,08,0.9,500,47,,,V"),
        nmea("IIGLL,{place},{clock},A,A"),
        nmea(time=SECONDS[[0, 1, 2, 3, 5, 4, *range(6, 13)]]),
    ],
    ids=["4.1", "dead reckoning beside a maker's own", "GNS", "GLL", "one late"],
)
@pytest.mark.parametrize("name", ["log.gpx", "20250301_N.gps"])
def test_nmea_is_read_under_any_name(tmp_path, text, name):
    (tmp_path / name).write_text(text)
    assert_is_the_left_circle(kept.read_clips(tmp_path), within=0.1)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DATE,TIME,LATITUDE N/S,LONGITUDE E/W", "{t:%y%m%d},{t:%H%M%S},{south:.7f}S,{west:.7f}W"),
        ("DATE,TIME,VALID,LATITUDE,N/S,LONGITUDE,E/W,", "{t:%Y/%m/%d},{t:%H:%M:%S},SPS,{lat:.7f},N,{lon:.7f},E"),
        ("Time;Lat;Lon", "{t:%d.%m.%Y %H:%M:%S};N 48° {minutes:.6f}';{lon:.7f}"),
        ('"Session","1"\n\nTime,GPS Latitude,GPS Longitude\nms,deg,deg', '"{ms:,}",{lat:.7f},{lon:.7f}'),
        ("DATE,TIME,LAT,LON,HEIGHT\n,,-,,-", "{t:%y%m%d},{t:%H%M%S},{lat:.7f},{lon:.7f},500"),
        ("time,lat,lon", "{ms} ms,{lat:.7f}°,{lon:.7f}°"),
        ("time,latitude,longitude,x,y,z", "{t:%Y-%m-%dT%H:%M:%S},{lat:.7f},{lon:.7f},0.0{ms},0.9,9.8"),
    ],
    ids=[
        "packed",
        "hemisphere columns",
        "minutes",
        "units row and thousands",
        "no units",
        "units in cells",
        "accelerometer",
    ],
)
def test_tables_as_loggers_write_them(tmp_path, header, row):
    lines = [
        row.format(t=t, lat=lat, lon=lon, south=96 - lat, west=22 - lon, minutes=60 * (lat - 48), ms=900 + 1000 * n)
        for n, (t, lat, lon) in enumerate(fixes())
    ]
    (tmp_path / "log.csv").write_text("\n".join([header, *lines]))
    assert_is_the_left_circle(kept.read_clips(tmp_path), within=0.1)
    survives_damage(tmp_path / "log.csv", lambda: kept.read_clips(tmp_path / "log.csv"))


@pytest.mark.parametrize("cell", ["-48.1173", "48.1173 S", "S48,1173", "4807.038S", "48°7'2.28\"S", "S 48 7.038"])
def test_a_latitude_in_any_usual_form(cell):
    assert degrees_of(cell) == pytest.approx(-48.1173)


@pytest.mark.parametrize(("rate", "decimals", "within"), [(20, 5, 1.0), (18, 7, 0.1)])
def test_a_fast_receiver_s_rounding_is_smoothed(tmp_path, rate, decimals, within):
    time = np.arange(12 * rate) / rate
    longitude, latitude = degrees(time).round(decimals)
    clips = kept.read_clips(builders.write_csv(tmp_path, {"time": time, "lat": latitude, "lon": longitude}))
    assert np.median([np.hypot(*(c.future[-1, :2] - builders.CIRCLE_END)) for c in clips.with_future()]) < within


def test_cleaning_reads_no_later_fix_for_a_clip_s_past(tmp_path):
    time, noise = np.arange(200) / 10, np.random.default_rng(0).normal(0, 0.3, (200, 2))
    paths = [builders.circle(time)[:, :2] + noise for _ in range(2)]
    paths[1][101:] = paths[1][100] + (paths[1][101:] - paths[1][100]) * [1, -1]
    columns = [{"time": time, "x": x, "y": y} for x, y in (path.T for path in paths)]
    clips = [kept.read_clips(builders.write_csv(tmp_path / str(n), each))[14] for n, each in enumerate(columns)]
    assert (clips[0].time, clips[0].history) == (10, pytest.approx(clips[1].history, abs=1e-6))


def test_jumps_are_dropped_and_counted_and_bursts_give_clips(tmp_path):
    time = np.arange(31.0)
    y = 25.0 * (time == 6) - 15.0 * (time == 17) + 30.0 * (time >= 26)
    clips = kept.read_clips(builders.write_csv(tmp_path / "a", {"time": time, "x": 10 * time, "y": y})).with_future()
    assert (len(clips), clips.skipped["fix that jumps"]) == (18, 3)
    assert all(clip.future[-1, :2] == pytest.approx([30, 0]) for clip in clips)

    rows = np.arange(48)
    bursts = {"time": rows // 4 + rows % 4 * 0.033, "x": 2.5 * rows, "y": 0 * rows}
    assert kept.read_clips(builders.write_csv(tmp_path / "b", bursts))[1].future[-1] == pytest.approx([30, 0, 10])


def test_a_slow_log_gives_no_invented_corner_and_its_bends_reach_the_turn_rate_baseline(tmp_path, caplog):
    assert len(kept.read_clips(write_gpx(tmp_path / "sparse", 5 * SECONDS))) == 0
    assert "fixes are 5 s apart" in caplog.text
    scores = kept.evaluate(write_gpx(tmp_path / "slow", SECONDS), baseline="constant-turn-rate")
    assert scores["l2"]["noavg"]["3s"] < 0.3

    turned = (0.4 * (SECONDS - 4)).clip(0, 1.6)  # a corner of 25 m at 10 m/s, which ends at 8 s
    before, after = 10 * (SECONDS - 4).clip(max=0), 10 * (SECONDS - 8).clip(0)
    x, y = before + 25 * np.sin(turned) + after * np.cos(1.6), 25 * (1 - np.cos(turned)) + after * np.sin(1.6)
    clip = kept.read_clips(builders.write_csv(tmp_path / "corner", {"time": SECONDS, "x": x, "y": y}))[6]
    assert (clip.time, clip.future[-1, :2]) == (9, pytest.approx([30, 0], abs=0.3))


def test_files_of_one_drive_become_one(tmp_path):
    for name, time in (("a", SECONDS[:6]), ("b", SECONDS[6:])):
        (tmp_path / f"{name}.nmea").write_text(nmea(time=time))
    assert (len(clips := kept.read_clips(tmp_path)), clips.recordings) == (10, 1)
    (tmp_path / "b.nmea").write_text(nmea())
    assert (len(clips := kept.read_clips(write_gpx(tmp_path, SECONDS))), clips.recordings) == (10, 1)


def test_a_video_starts_with_its_log_and_not_with_the_first_fix(tmp_path):
    waiting = nmea("GPRMC,{clock},V,,,,,,,{date},,,N", SECONDS[:2])
    (tmp_path / "20250301_N.gps").write_text(waiting + nmea(time=SECONDS[2:]))
    write_clock_video(tmp_path / "20250301_NF.mp4", np.arange(121) / 10)
    write_clock_video(tmp_path / "20250301_NR.mp4", np.zeros(121))
    assert np.subtract(seconds_of(kept.read_clips(tmp_path)[0].frames), 2) == FIRST_FRAMES


@pytest.mark.parametrize("zone", [0, 7200])
def test_a_video_s_parts_play_in_turn_from_its_own_clock(tmp_path, zone):
    for number, (start, end) in enumerate([(2, 4), (4, 9), (9, 12)]):
        write_video(tmp_path / f"FILE{number}.MP4", np.arange(10 * start, 10 * end) / 10, created=start + zone)
    clips = kept.read_clips(write_gpx(tmp_path, SECONDS))
    assert np.subtract(seconds_of(clips[0].frames), 2) == FIRST_FRAMES
    assert np.subtract(seconds_of(clips[5].frames), 7) == FIRST_FRAMES


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "libx264"), ("a.h264", "libx264"), ("a.mpg", "libx264")])
def test_frames_with_no_true_stamps_are_counted(tmp_path, name, codec):
    write_video(tmp_path / name, np.arange(121) / 10, codec)
    clips = kept.read_clips(write_gpx(tmp_path, SECONDS))
    assert np.subtract(seconds_of(clips[-1].frames), 9) == FIRST_FRAMES
    assert seconds_of(clips[0].frames) == FIRST_FRAMES


def test_frames_are_those_that_a_player_shows(tmp_path):
    trimmed, cut = write_gpx(tmp_path / "trimmed", SECONDS), write_gpx(tmp_path / "cut", SECONDS)
    write_video(trimmed / "whole.mp4", np.arange(-8, 121) / 10, bf="0")
    remux(trimmed / "whole.mp4", trimmed / "front.mp4", shift=0.8)
    assert seconds_of(kept.read_clips(trimmed)[0].frames) == FIRST_FRAMES
    write_video(cut / "whole.ts", np.arange(-2, 121) / 10, bf="0", sc_threshold="0")
    remux(cut / "whole.ts", cut / "front.ts", skipped=2)
    assert np.subtract(seconds_of(kept.read_clips(cut)[0].frames), 1) == FIRST_FRAMES


def test_a_slam_trajectory_of_a_camera_that_looks_down(tmp_path):
    time = np.arange(81) / 10
    x, y, yaw = builders.circle(time).T
    down = Rotation.from_euler("x", -20, degrees=True)
    turns = down.inv() * Rotation.from_rotvec(np.outer(yaw, [0, -1, 0])) * down
    np.savetxt(tmp_path / "poses.txt", np.column_stack([time, down.inv().apply(np.c_[-y, 0 * x, x]), turns.as_quat()]))
    assert_is_the_left_circle(kept.read_clips(tmp_path))


def test_gopro_s_telemetry(tmp_path):
    def item(key, kind, size, data):
        return struct.pack(">4scBH", key, kind, size, len(data) // size) + data + b"\0" * (-len(data) % 4)

    def second(number):
        longitude, latitude = degrees(number + np.arange(18) / 18)
        stream = item(b"GPSU", b"U", 16, f"{START + timedelta(seconds=number):%y%m%d%H%M%S}.000".encode())
        stream += item(b"GPSF", b"L", 4, struct.pack(">I", 3 if number else 0))
        stream += item(b"SCAL", b"l", 4, struct.pack(">5i", 10**7, 10**7, 1000, 1000, 100))
        samples = np.rint(np.column_stack([latitude * 1e7, longitude * 1e7, np.zeros((18, 3))]))
        stream += item(b"GPS5", b"l", 20, samples.astype(">i4").tobytes())
        return item(b"DEVC", b"\0", 4, item(b"STRM", b"\0", 4, stream))

    (tmp_path / "GH01.bin").write_bytes(b"".join(map(second, range(10))))
    clips = kept.read_clips(tmp_path)
    assert (clips.formats, clips.skipped["no fix"]) == (("gopro",), 18)
    assert_is_the_left_circle(clips, within=0.15)
    survives_damage(tmp_path / "GH01.bin", lambda: kept.read_clips(tmp_path))


def test_deep_xml_is_refused_and_a_point_with_no_fix_is_counted(tmp_path):
    text = (file := write_gpx(tmp_path) / "track.gpx").read_text()
    file.write_text(text.replace("</time>", "</time><fix>none</fix>", 2))
    assert kept.read_clips(file).skipped["no fix"] == 2
    file.write_text("<gpx>" + "<a>" * 200_000 + "</a>" * 200_000 + "</gpx>")
    with pytest.raises(kept.InputError, match="nests over 100"):
        kept.read_clips(file)


def test_a_lidar_of_another_name(tmp_path):
    for table in (builders.write_nuscenes(tmp_path) / "v1.0-mini").iterdir():
        table.write_text(table.read_text().replace("LIDAR_TOP", "LIDAR_CONCAT"))
    assert_is_the_left_circle(kept.read_clips(tmp_path))


def test_an_offset_and_a_mirror_are_named_and_auto_mends_the_offset(kept_cli, tmp_path):
    drive = simulate_course(3, 0)
    late = drive.cameras[FRONT].frames[20:] + [None] * 20
    write_drive_csv(replace(drive, cameras={FRONT: replace(drive.cameras[FRONT], frames=late)}), tmp_path / "late")
    write_drive_csv(replace(drive, yaw_rate=-drive.yaw_rate), tmp_path / "mirrored")
    write_drive_csv(drive, tmp_path / "sound")
    inspected = kept_cli("inspect", tmp_path, "--json")
    offsets = [each["alignment"]["video_offset"] for each in inspected.json["drives"]]
    assert offsets == pytest.approx([2, 0, 0], abs=0.2)
    assert ("mirrored: its frames turn the other way" in inspected.err, "sound:" in inspected.err) == (True, False)
    assert f"--video-offset {offsets[0]}" in kept_cli("kb", "build", tmp_path / "late", "--out", tmp_path / "kb").err
    mended = kept.inspect(tmp_path / "late", video_offset="auto")["drives"][0]
    assert (mended["frames"]["from_s"], mended["alignment"]["fault"]) == (offsets[0], None)


@pytest.mark.parametrize("name", ["kitti-odometry", "udacity/mountain", "donkey-days/second"])
def test_an_offset_is_found_in_a_real_drive(recorded, name):
    drive = kept.read_clips(recorded / "drives" / name, stride=1000).drives[0]
    assert alignment_of(drive).fault is None
    for offset in (-5.0, 1.3, 5.0):
        assert alignment_of(with_offset(drive, offset)).offset == pytest.approx(-offset, abs=0.201)


def metres_off(path, reference):
    """From each of a reference's fixes that we hold a pose for at that time of day. Most must be among them."""
    drive = kept.read_clips(path, stride=1000).drives[0]
    times = np.array([parse_iso_time(time, "") for time, *_ in reference])
    theirs = from_latitudes(path, *np.array([place for _, *place in reference], float).T, None)
    apart = abs((times[:, None] - drive.time + 43_200) % 86_400 - 43_200)
    metres = np.linalg.norm(theirs - drive.poses[apart.argmin(axis=1), :2], axis=1)[apart.min(axis=1) < 0.03]
    assert np.isfinite(metres).sum() > 0.6 * len(reference), path
    return metres[np.isfinite(metres)]


def test_real_receivers_and_cameras_agree_with_other_programs(recorded):
    folder = recorded / "recorders"
    references = {
        file.with_name(file.name.removesuffix(".fixes.json")): json.loads(file.read_text())
        for file in folder.glob("gpsd/*.fixes.json")
    }
    for ours, theirs in (("mtk_logger.csv", "mtk_logger.gpx"), ("nmea.log", "nmea.gpx")):
        points = [p for p in read_xml(folder / "gpsbabel" / theirs, "").iter("trkpt") if p.findtext("fix") != "none"]
        references[folder / "gpsbabel" / ours] = [(p.findtext("time"), p.get("lat"), p.get("lon")) for p in points]
    for name, kind in (("hero07", "GPS5"), ("hero11", "GPS9")):
        rows = [
            row
            for row in csv.DictReader((folder / f"gopro/{name}.csv").read_text().splitlines())
            if row["name"] == kind
        ]
        references[folder / f"gopro/{name}.bin"] = [(row["time"], row["latitude"], row["longitude"]) for row in rows]
    assert len(references) == 38
    assert [path.name for path, reference in references.items() if metres_off(path, reference).max() > 1] == []
    assert len(kept.predict(folder / "gopro/max-heromode.mp4")) > 10


def test_a_column_that_is_there_but_empty_is_named_as_empty(tmp_path):
    (tmp_path / "drive.csv").write_text("time,lat,lon\n0,,11.5\n1,,11.5\n")
    with pytest.raises(kept.InputError, match=r"time, latitude \(empty\), longitude\."):
        kept.read_clips(tmp_path)
