"""The `kept` command. Each verb parses, calls the library and prints; heavy imports wait until a verb runs."""

from data_builders.command_line import new_app, run
from kept.cli import data, knowledge, planning, training

app = new_app("KEPT: plan the next 3 s of a drive from seven camera frames and similar past drives.")
for verb in (
    planning.demo,
    data.inspect,
    data.prepare,
    training.train,
    training.merge,
    planning.predict,
    planning.evaluate,
    training.ablate,
):
    app.command()(verb)
app.add_typer(knowledge.app, name="kb")


def main() -> None:
    run(app, "kept")
