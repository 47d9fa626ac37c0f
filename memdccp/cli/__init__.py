"""The `memdccp` command. Each verb parses, calls the library and prints; heavy imports wait until a verb runs."""

import memdccp
from data_builders.command_line.groups import add_verbs
from data_builders.command_line.running import new_app, run
from data_builders.command_line.verbs import add_shared_verbs
from memdccp.cli import controlling, converting, data, knowledge, serving, simulation, training

app = new_app("memDCCP+RAG: from camera frames to speed and yaw rate, corrected by a memory.")
add_verbs(app, controlling.demo, data.inspect, data.prepare, training.train, training.tune)
add_verbs(app, controlling.predict, controlling.evaluate, simulation.drive, simulation.record)
app.command("import")(converting.import_keras)
add_verbs(app, converting.export, serving.serve, serving.ros)
add_shared_verbs(
    app, "memdccp", knowledge.build, knowledge.add, open_knowledge_base=lambda name: memdccp.open_knowledge_base(name)
)


def main() -> None:
    run(app, "memdccp")
