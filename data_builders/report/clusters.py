"""A knowledge base's clusters with examples, as a report."""

from collections.abc import Callable, Sequence

import numpy as np

from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.content import Detail, Entry, Report, SceneView, counted

_EXAMPLES = 8


def cluster_report(
    base: KnowledgeBase, clusters: Sequence[str], scene_of: Callable[[int], SceneView], noun: str = "cluster"
) -> Report:
    """`clusters` names each row's cluster. A cluster is shown by rows spread evenly over it."""
    names, members, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable").tolist()

    def detail(place: int) -> Detail:
        rows = np.flatnonzero(members == order[place])
        first, *others = map(
            scene_of, rows[np.linspace(0, len(rows) - 1, min(len(rows), 1 + _EXAMPLES)).astype(int)].tolist()
        )
        title = f"{entries[place].id}. Shown: {first.title}"
        return Detail(
            SceneView(title, first.frame, first.on_frame, first.from_above), others, heading=f"More of this {noun}"
        )

    entries = [Entry(f"{names[number]}: {sizes[number]:,} entries", "") for number in order]
    summary = f"It holds {len(base):,} entries, in {counted(len(names), noun)}. Each {noun} is shown by a few examples."
    return Report(
        f"Knowledge base {base.folder.resolve().name}", entries, detail, settings=base.info(), summary=summary
    )
