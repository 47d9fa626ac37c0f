"""Lane centre lines from a Lanelet2 map of the INTERACTION dataset."""

from pathlib import Path

import numpy as np
import utm

from data_builders.files.xml_files import read_xml
from data_builders.geometry import FloatArray
from data_builders.scenarios.record import expecting, resampled

_POINTS = 40


def _projected(latitude: FloatArray, longitude: FloatArray) -> FloatArray:
    """The dataset's metres: UTM in the zone of latitude and longitude (0, 0), less that point's."""
    east, north = utm.from_latlon(np.append(latitude, 0), np.append(longitude, 0), 31, force_northern=True)[:2]
    return np.column_stack([east[:-1] - east[-1], north[:-1] - north[-1]])


def _centre_line(left: FloatArray, right: FloatArray) -> FloatArray:
    """Bounds are shared between lanes, so either may be stored backwards. Travel has the left one on its left."""
    left, right = resampled(left, _POINTS), resampled(right, _POINTS)
    if np.hypot(*(left - right[::-1]).T).sum() < np.hypot(*(left - right).T).sum():
        right = right[::-1]
    centre = (left + right) / 2
    ahead, aside = np.gradient(centre, axis=0), left - right
    return centre if (ahead[:, 0] * aside[:, 1] - ahead[:, 1] * aside[:, 0]).sum() >= 0 else centre[::-1]


def read_lanelets(path: Path) -> list[FloatArray]:
    with expecting("a Lanelet2 map", path):
        root = read_xml(path, "Lanelet2 map")
        nodes = root.findall("node")
        degrees = np.array([[float(node.attrib[name]) for name in ("lat", "lon")] for node in nodes])
        if abs(degrees).max() > 1:
            raise ValueError("its nodes are not about latitude and longitude (0, 0), as INTERACTION's are")
        points = dict(zip((node.attrib["id"] for node in nodes), _projected(*degrees.T), strict=True))
        ways = {way.attrib["id"]: [nd.attrib["ref"] for nd in way.findall("nd")] for way in root.findall("way")}
        lanes = []
        for relation in root.findall("relation"):
            tags = {tag.get("k"): tag.get("v") for tag in relation.findall("tag")}
            drivable = tags.get("type") == "lanelet" and tags.get("subtype", "road") in ("road", "highway")
            if drivable and relation.get("action") != "delete":
                bounds = {member.get("role"): member.attrib["ref"] for member in relation.findall("member")}
                left, right = (np.array([points[ref] for ref in ways[bounds[side]]]) for side in ("left", "right"))
                lanes.append(_centre_line(left, right))
        return lanes
