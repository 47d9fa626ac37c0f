"""Reports of single frames: the places that words found, and the things that are new since an earlier drive."""

from collections.abc import Mapping, Sequence
from typing import Any

from data_builders.files.frames import Frame
from data_builders.report.content import Detail, Entry, Figures, Report, SceneView, outlines_on


def _moment(place: Mapping[str, Any]) -> str:
    return f"{place['drive']} at {place['time']:.1f} s"


def places_report(words: str, verdict: str, places: Sequence[Mapping[str, Any]], frames: Sequence[Frame]) -> Report:
    """`places` are as `find` gives them, and `verdict` is a sentence on how well they fit."""
    views = [
        SceneView(f"{_moment(place)}, with a score of {place['score']:.2f}", frame)
        for place, frame in zip(places, frames, strict=True)
    ]
    return Report(
        f"Places like “{words}”",
        [Entry(_moment(place), "places", time=rank) for rank, place in enumerate(places)],
        lambda row: Detail(views[row], views[:row] + views[row + 1 :], heading="The other places"),
        Figures(
            "A score runs from 0 to 1.",
            ["place", "score"],
            [[_moment(place), f"{place['score']:.2f}"] for place in places],
        ),
        summary=verdict,
    )


def changes_report(
    verdict: str,
    changes: Sequence[Mapping[str, Any]],
    pictures: Sequence[tuple[Frame, Frame | None]],
    settings: dict[str, Any],
) -> Report:
    """Each change has today's frame and the remembered frame."""

    def title(change: Mapping[str, Any]) -> str:
        return f"{change['name'] or 'something new'}, on {_moment(change)}"

    def detail(row: int) -> Detail:
        change, (now, then) = changes[row], pictures[row]
        today = SceneView(f"{title(change)}, with a score of {change['score']:.2f}", now, outlines_on(now, [change]))
        return Detail(today, before=SceneView(f"Then: {_moment(change['place'])}", then))

    entries = [Entry(title(change), change["drive"], time=change["time"]) for change in changes]
    return Report("What is new", entries, detail, settings=settings, summary=verdict)
