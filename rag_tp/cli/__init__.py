"""The `rag-tp` command. Each verb parses, calls the library and prints; heavy imports wait until a verb runs."""

import rag_tp
from data_builders.command_line.groups import add_verbs
from data_builders.command_line.running import new_app, run
from data_builders.command_line.verbs import add_shared_verbs
from rag_tp.cli import data, forecasting, knowledge, training

app = new_app("RAG-TP: forecast any vehicle's motion from a knowledge base that can be swapped.")
add_verbs(app, forecasting.demo, data.inspect, data.prepare, training.train, forecasting.predict, forecasting.evaluate)
add_shared_verbs(
    app,
    "rag-tp",
    knowledge.build,
    knowledge.add,
    knowledge.prune,
    open_knowledge_base=lambda name: rag_tp.open_knowledge_base(name),
    group="scenario",
)


def main() -> None:
    run(app, "rag-tp")
