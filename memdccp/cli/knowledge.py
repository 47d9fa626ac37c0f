"""`memdccp kb build` and `memdccp kb add`."""

from data_builders.command_line.options import AsJson, Device, KnowledgeFolder, Model, NewKnowledgeBase, Sources
from data_builders.command_line.running import describe_fields, reporting
from data_builders.files.outputs import require_apart
from memdccp.cli.options import Reading


def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: Reading,
    model: Model = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Remember windows, with their frames and commands.

    Example: memdccp kb build laps/ --out my-memory
    """
    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources, model)
        reading = how.usable(sources)
        from memdccp.knowledge import build_knowledge_base
        from memdccp.loading import load_model

        result |= build_knowledge_base(load_model(model, device), reading.windows, out).info()
        result["skipped"] = dict(reading.skipped)


def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: Reading,
    model: Model = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Add the windows that a memory does not hold yet. A running controller takes them up at its next step.

    Example: memdccp kb add my-memory laps/new-circuit
    """
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, describe_fields) as result:
        before, reading = KnowledgeBase(kb), how.usable(sources)
        from memdccp.knowledge import add_to_knowledge_base
        from memdccp.loading import load_model

        after = add_to_knowledge_base(load_model(model, device), before, reading.windows)
        result |= {"added": len(after) - len(before), "entries": len(after), "skipped": dict(reading.skipped)}
