"""A satellite receiver's fixes as a Drive, and GPX files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_builders.drives.logs import Log, drive_name, drive_of_positions
from data_builders.drives.readers.nmea import is_nmea as is_nmea
from data_builders.drives.readers.nmea import read_fixes
from data_builders.drives.record import Drive
from data_builders.drives.world import from_latitudes, resolution_of
from data_builders.errors import InputError
from data_builders.files.clocks import parse_iso_time
from data_builders.files.gpmf import read_gpmf
from data_builders.files.xml_files import read_xml
from data_builders.geometry import FloatArray

Fix = tuple[float, float, float]
"""Epoch seconds, latitude and longitude."""


def log_of_fixes(path: Path, fixes: Sequence[Fix] | FloatArray, skipped: Counter[str], zone: int | None) -> Log:
    time, latitude, longitude = np.array(fixes, float).T
    positions = from_latitudes(path, latitude, longitude, zone)
    has_fix = np.isfinite(positions[:, 0])
    skipped = skipped + Counter({"wild fix": int((~has_fix & np.isfinite(latitude + longitude)).sum())})
    resolution = resolution_of(latitude[has_fix], longitude[has_fix])
    return Log(path, time, positions, skipped, is_absolute=True, resolution=resolution)


def _drive(
    path: Path, fixes: Sequence[Fix] | FloatArray, skipped: Counter[str], zone: int | None, started: float | None
) -> Drive:
    log = log_of_fixes(path, fixes, skipped, zone)
    has_fix = np.isfinite(log.values[:, 0])
    log = replace(log, time=log.time[has_fix], values=log.values[has_fix])
    return replace(drive_of_positions(drive_name(path), log.with_rising_time()), started=started)


def read_gpx(path: Path, zone: int | None = None) -> Drive:
    """All its tracks and segments are one drive, which a pause splits."""
    fixes, skipped, started = list[Fix](), Counter[str](), None
    for point in read_xml(path, "GPX file").iter("trkpt"):
        try:
            time = parse_iso_time(point.findtext("time") or "", "")
        except InputError:
            skipped["point without a time"] += 1
            continue
        started = time if started is None else started
        try:
            if point.findtext("fix") == "none":
                skipped["no fix"] += 1
            else:
                fixes.append((time, float(point.attrib["lat"]), float(point.attrib["lon"])))
        except (KeyError, ValueError):
            skipped["damaged point"] += 1
    if not fixes:
        raise InputError(f"{path}: has no track point with a time and a fix. Export the recorded track, not a route.")
    return _drive(path, fixes, skipped, zone, started)


def read_nmea(path: Path, zone: int | None = None) -> Drive:
    fixes, skipped, started = read_fixes(path)
    return _drive(path, fixes, skipped, zone, started)


def read_gopro(path: Path, zone: int | None = None) -> Drive:
    """From an MP4's telemetry, or that track alone. Its `started` is the time of the video's first frame."""
    fixes, without_fix, started = read_gpmf(path)
    if not len(fixes):
        raise InputError(f"{path}: its GPS never had a fix. Switch the camera's GPS on, and wait for it to lock.")
    return _drive(path, fixes, Counter({"no fix": without_fix}), zone, started)
