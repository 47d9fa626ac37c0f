"""Finding what is new since a remembered drive."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from data_builders.arguments import setting
from data_builders.drives.formats import ReaderKeywords, ReaderOptions, reader_options
from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.files.hub import is_local
from data_builders.knowledge.manifest import is_stored
from data_builders.perception.new_things import ChangeSighting, new_things
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.keyframes import Keyframe
from data_builders.places.place_map import PlaceMap, describe_frames
from data_builders.progress import notices, track
from data_builders.reading.conventions import read_like
from data_builders.reading.footage import read_footage
from data_builders.report.files import ReportFiles
from data_builders.report.sightings import changes_report
from data_builders.runtime.sharding import choose_device
from data_builders.sources import PathName
from kept.api.knowledge import open_knowledge_base


def _is_knowledge_base(name: str) -> bool:
    return not name.startswith("sim:") and (not is_local(name) or is_stored(Path(name).expanduser()))


def _map_of(earlier: str, backbone: str | None, device: str | None, options: ReaderOptions) -> PlaceMap:
    """Return the map of a knowledge base, or of the earlier recording itself."""
    if _is_knowledge_base(earlier):
        if backbone is not None:
            raise InputError(f"{earlier}: has its descriptors already. Give {setting('backbone')} when you build it.")
        return open_knowledge_base(earlier, device=device).places(whole=True)
    keyframes = [
        Keyframe(footage.name, number, frame, number > 0, metres if number else None, time)
        for footage in read_footage([earlier], options)
        for number, (frame, time, metres) in enumerate(footage.moments)
    ]
    descriptor = PlaceDescriptor.load(backbone, choose_device(device))
    return PlaceMap(descriptor, keyframes, describe_frames(descriptor, [k.image for k in keyframes if k.image])[:, 0])


def _described(drive: str, thing: ChangeSighting, name: str | None) -> dict[str, Any]:
    found, then = thing.change.to_json(), thing.keyframe
    seen = {"drive": drive, "time": round(thing.time, 3), "box": found["box"], "score": found["score"], "name": name}
    return seen | {"place": {"drive": then.drive, "time": round(then.time or 0.0, 3)}}


def summary_of(result: dict[str, Any]) -> str:
    count = len(result["changes"])
    found = {0: "Nothing new was found", 1: "One new thing was found"}.get(count, f"{count} new things were found")
    return f"{found}. The memory knew the place of {result['compared']} of the {result['frames']} frames."


def changes(
    sources: PathName | Sequence[PathName],
    knowledge_base: PathName,
    *,
    model: PathName | None = None,
    backbone: str | None = None,
    report: PathName | None = None,
    device: str | None = None,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Find each thing that a drive shows and that the remembered drives of the same places do not.

    Returns `changes`, each with the `drive`, `time` and `box` of its best sighting, its `score`, its `name` and the
    remembered `place`. Of the drives' `frames`, only those at a known place were `compared`.

    Args:
        sources: recordings as for `read_clips`. A video or a folder of pictures needs no poses.
        knowledge_base: a knowledge base, or the earlier recording itself.
        model: a pretrained vision-language model, by folder or Hub id, which names each thing from its crop.
        backbone: a pretrained image model to compare an earlier recording with. A knowledge base has its own.
        report: FILE.html, which shows then and now side by side.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        reader: how the sources are read, as in `read_clips`.
    """
    names = [os.fspath(name) for name in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    files, earlier = ReportFiles.named(report), os.fspath(knowledge_base)
    options = reader_options(read_like(earlier if _is_knowledge_base(earlier) else None, reader))
    files.check(*names, earlier)
    drives, namer = read_footage(names, options), None
    if model is not None:
        from data_builders.perception.naming import Namer

        namer = Namer(os.fspath(model), device)
    places = _map_of(earlier, backbone, device, options)

    found, pictures, compared = [], [], 0
    for footage in drives:
        things, known = new_things(places, track(footage.moments, f"Comparing {footage.name}", "frame"))
        if not known:
            notices.warning("%s: shows no place that %s knows, so nothing was compared.", footage.name, earlier)
        compared += known
        for thing in things:
            name = None if namer is None else namer(decode(thing.frame), thing.change.box)
            found.append(_described(footage.name, thing, name))
            pictures.append((thing.frame, thing.keyframe.image))

    settings = {"knowledge_base": earlier, "backbone": places.descriptor.backbone, "model": model and os.fspath(model)}
    result = {"changes": found, "frames": sum(len(footage.moments) for footage in drives), "compared": compared}
    written = files.write(lambda: changes_report(summary_of(result), found, pictures, settings))
    return result | {"settings": settings} | written
