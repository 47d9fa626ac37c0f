"""GPS tracks: GPX files, and NMEA logs."""

import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import gpxpy
import numpy as np
import pynmea2
from gpxpy.gpx import GPXException

from data_builders.drives.logs import Log, drive_name, drive_of_positions
from data_builders.drives.record import Drive
from data_builders.drives.world import from_latitudes
from data_builders.errors import InputError
from data_builders.files.text import read_start, read_text

_DAY_S = 86_400
_SENTENCE = re.compile(r"\$[A-Z]{2}([A-Z]{3}),[^$\n]*")

Fix = tuple[float, float, float]
"""Epoch seconds, latitude and longitude."""


def _drive(path: Path, fixes: list[Fix], skipped: Counter[str], zone: int | None) -> Drive:
    time, latitude, longitude = np.array(fixes).T
    log = Log(path, time, from_latitudes(path, latitude, longitude, zone), skipped)
    return drive_of_positions(drive_name(path), log.with_rising_time())


def read_gpx(path: Path, zone: int | None = None) -> Drive:
    """All its tracks and segments are one drive, which a pause splits."""
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text:
        raise InputError(f"{path}: declares a DOCTYPE, which GPX has no use for. Delete that declaration.")
    try:
        points = [point for point, *_ in gpxpy.parse(re.sub(r"^<\?xml[^>]*>", "", text)).walk()]
        timed = [(p.time.replace(tzinfo=p.time.tzinfo or UTC), p.latitude, p.longitude) for p in points if p.time]
        fixes = [(moment.timestamp(), float(latitude), float(longitude)) for moment, latitude, longitude in timed]
    except (GPXException, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: is not a whole GPX file ({str(error)[:200]}). Export it again.") from error
    if not fixes:
        raise InputError(f"{path}: has no track point with a time. Export the recorded track, not a planned route.")
    return _drive(path, fixes, Counter(["point without a time"] * (len(points) - len(fixes))), zone)


def is_nmea(path: Path) -> bool:
    return bool(re.search(r"\$G[A-Z](RMC|GGA),", read_start(path)))


def _nmea_fix(sentence: Any) -> Fix | None:
    """None if the receiver had no fix. A GGA sentence has no date, so its time counts from midnight."""
    if not sentence.is_valid or not sentence.lat or not sentence.lon:
        return None
    day = sentence.datestamp if sentence.sentence_type == "RMC" else datetime(1970, 1, 1).date()
    return datetime.combine(day, sentence.timestamp, UTC).timestamp(), sentence.latitude, sentence.longitude


def read_nmea(path: Path, zone: int | None = None) -> Drive:
    """From its RMC sentences or, if it has none, its GGA sentences."""
    sentences = list(_SENTENCE.finditer(read_text(path, lossy=True)))
    kind = "RMC" if any(match[1] == "RMC" for match in sentences) else "GGA"
    skipped = Counter(f"unused sentence {match[1]}" for match in sentences if match[1] != kind)
    fixes: list[Fix] = []
    has_checksums = sum("*" in match[0] for match in sentences) > len(sentences) / 2
    for match in (match for match in sentences if match[1] == kind):
        try:  # a logger may add its own time after the checksum
            fix = _nmea_fix(pynmea2.parse(re.sub(r"(\*\w\w).*", r"\1", match[0]), check=has_checksums))
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
            skipped["damaged sentence"] += 1
            continue
        if fix is None:
            skipped["no fix"] += 1
        else:
            days = round((fixes[-1][0] - fix[0]) / _DAY_S) if fixes and kind == "GGA" else 0
            fixes.append((fix[0] + days * _DAY_S, *fix[1:]))
    if not fixes:
        raise InputError(f"{path}: has no whole RMC or GGA sentence with a fix. Check that it is an NMEA log.")
    return _drive(path, fixes, skipped, zone)
