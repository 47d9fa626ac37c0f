"""What `inspect` says of drives, for KEPT and memDCCP alike."""

from typing import Any

from data_builders.arguments import require_suffix
from data_builders.drives.description import describe_drive
from data_builders.files.outputs import require_apart
from data_builders.reading.clips import ClipList
from data_builders.reading.offsets import check_alignments, mending_offset
from data_builders.reading.windows import WindowList
from data_builders.sources import PathName, optional_path


def inspection(samples: ClipList | WindowList, counts: dict[str, Any], report: PathName | None) -> dict[str, Any]:
    """`counts` are the package's own. `report` names an HTML page to write."""
    result: dict[str, Any] = samples.summary() | counts
    result["drives"] = [describe_drive(drive) for drive in samples.drives]
    alignments = check_alignments(samples.drives)
    for drive, described in zip(samples.drives, result["drives"], strict=True):
        if (alignment := alignments.get(drive.name)) and alignment.is_telling:
            described["alignment"] = {
                "video_offset": mending_offset(drive, alignment),
                "correlation": round(alignment.correlation, 2),
                "fault": alignment.fault,
            }
    if samples.first_missing_image:
        result["first_missing_image"] = samples.first_missing_image
    if page := optional_path(report):
        from data_builders.report.drives import write_drives_page

        require_suffix(page, "report", ".html", ".htm")
        require_apart(page, *samples.sources)
        write_drives_page(samples.drives, result["skipped"], page, alignments)
        result["report"] = str(page)
    return result
