"""The page and the video that a caller asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_builders.arguments import require_suffix
from data_builders.files.outputs import require_apart
from data_builders.progress import is_main_process, notices, track
from data_builders.sources import PathName, optional_path

if TYPE_CHECKING:
    from data_builders.report.content import Report


@dataclass(frozen=True)
class ReportFiles:
    report: Path | None = None
    video: Path | None = None

    @classmethod
    def named(cls, report: PathName | None, video: PathName | None = None) -> "ReportFiles":
        """Take the names as a public function's caller gave them."""
        return cls(optional_path(report), optional_path(video))

    def check(self, *sources: Any) -> None:
        """Refuse a wrong suffix, or a file that would replace a source. Call this before the long part of the work."""
        require_suffix(self.report, "report", ".html", ".htm")
        require_suffix(self.video, "video", ".mp4", ".gif")
        for path in (self.report, self.video):
            require_apart(path, *sources)

    def write(
        self, make: Callable[[], "Report"], rate: float = 2.0, skipped: Mapping[str, int] | None = None
    ) -> dict[str, Any]:
        """Returns the files' names by option. `rate` is samples a second in the video."""
        if not (self.report or self.video):
            return {}
        report = replace(make(), skipped=skipped or {})  # in every process, since they may share the work
        if not is_main_process():
            return {}
        from data_builders.report.page import write_page
        from data_builders.report.picture import draw
        from data_builders.report.video import MAX_GIF_FRAMES, write_video

        if self.report:
            write_page(report, self.report)
        if self.video:
            count = len(report.entries)
            if self.video.suffix.lower() == ".gif" and count > MAX_GIF_FRAMES:
                notices.warning("A GIF holds the first %d of %d samples. An MP4 holds all.", MAX_GIF_FRAMES, count)
                count = MAX_GIF_FRAMES
            write_video(
                (draw(report.detail(row)) for row in track(range(count), "Filming", "sample")), self.video, rate
            )
        return {name: str(path) for name, path in vars(self).items() if path}
