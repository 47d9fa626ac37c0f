"""The data files of a ROS bag. Each is judged by its content, whatever its name or the bag's metadata says."""

import re
import shutil
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import yaml

from data_builders.errors import InputError

BAG_SUFFIXES = (".bag", ".mcap", ".db3")
ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_MARKS = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_DATA_FILE = re.compile(r"(.+\.(?:mcap|db3))(\.zstd?)?", re.IGNORECASE)


def is_ros2_bag(folder: Path) -> bool:
    metadata = folder / "metadata.yaml"
    return metadata.is_file() and b"rosbag2_bagfile_information" in metadata.read_bytes()


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def is_bag_file(path: Path) -> bool:
    """Other programs write SQLite files too, so those count only under a bag's name."""
    return _start_of(path).startswith((b"#ROSBAG", b"\x89MCAP")) or _DATA_FILE.fullmatch(path.name) is not None


def data_files(path: Path) -> list[Path]:
    """Playing a compressed bag leaves a plain copy of each file beside it, which is then the one that is read."""
    if not path.is_dir():
        return [path]
    files: dict[str, Path] = {}
    for file in sorted(path.glob("[!.]*")):
        if file.is_file() and is_bag_file(file):
            named = _DATA_FILE.fullmatch(file.name)
            files.setdefault(named[1] if named else file.name, file)
    return list(files.values())


def missing_files(path: Path) -> list[str]:
    """Return the names of the data files that a ROS 2 bag's metadata lists, and that are not there."""
    with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
        listed = yaml.safe_load((path / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        names = [Path(name).name.removesuffix(".zstd") for name in listed["relative_file_paths"]]
        return [name for name in names if not any(file.name.startswith(name) for file in path.iterdir())]
    return []


def readable_form(file: Path, scratch: Path) -> Path:
    """Return `file` as `rosbags` can open it: decompressed, and under the suffix of its format.

    `scratch` is a name without a suffix, for a copy or a link.
    """
    if _start_of(file).startswith(ZSTD_MARK):
        with pa.input_stream(file, "zstd") as packed, scratch.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        file = scratch
    start = _start_of(file)
    if start.startswith(b"\x89MCAP") and b"ros1" in start:
        raise InputError(f"{file}: is an MCAP of ROS 1 messages. Give the .bag that it was made from.")
    suffix = next((suffix for mark, suffix in _MARKS.items() if start.startswith(mark)), file.suffix)
    if file == scratch:
        return file.rename(scratch.with_suffix(suffix))
    if suffix == file.suffix and not set(str(file)) & set("#?%"):  # it puts the path into an SQLite address unescaped
        return file
    try:
        scratch.with_suffix(suffix).symlink_to(file.absolute())
    except OSError as error:  # Windows allows links only in developer mode
        raise InputError(
            f"{file}: can be read only through a link, which this system does not allow. "
            f"Rename it, so that its path has no #, ? or % and ends in {suffix}."
        ) from error
    return scratch.with_suffix(suffix)
