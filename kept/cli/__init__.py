"""The `kept` command. Each verb parses, calls the library and prints; heavy imports wait until a verb runs."""

import kept
from data_builders.command_line.groups import add_verbs
from data_builders.command_line.running import new_app, run
from data_builders.command_line.verbs import add_shared_verbs
from kept.cli import changes, data, driving, knowledge, planning, research, serving, training

app = new_app("KEPT: plan the next 3 s of a drive from seven camera frames and similar past drives.")
add_verbs(app, planning.demo, data.inspect, data.prepare, training.train, training.merge, training.export)
add_verbs(app, planning.predict, planning.evaluate, driving.drive, training.ablate, research.reproduce, research.navsim)
add_verbs(app, changes.changes, serving.serve, serving.ros)
add_shared_verbs(
    app,
    "kept",
    knowledge.build,
    knowledge.add,
    knowledge.encode,
    open_knowledge_base=lambda name: kept.open_knowledge_base(name),
    merge=lambda model, out: kept.merge(model, out),
)


def main() -> None:
    run(app, "kept")
