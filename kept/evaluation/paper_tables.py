"""The tables of `kept reproduce`: which of the paper's figures may stand beside ours, and what still differs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kept.evaluation import paper_figures
from kept.evaluation.baselines import BASELINES
from kept.evaluation.collisions import CUMULATIVE, rule_under
from kept.planning.plans import PlanOptions
from kept.training.recipe import Recipe

Tables = dict[str, list[list[str]]]
"""Each table's rows, under a row of headers."""

_PROTOCOLS = {"noavg": "NoAvg", "temavg": "TemAvg"}
_PARTS = {"encoder": "the encoder", "knowledge": "the knowledge base", "c": "Stage C"}
_ALWAYS_DIFFERENT = (
    "The prompt holds what the paper's does, in our own words. The model also reads those numbers at a marker token, "
    "and is trained on the paper's regression loss beside the text. The authors' code trains on the text alone.",
    "Answers are written under a grammar, with the likeliest token each time. One that a car could not drive is scored "
    "as constant velocity, and counted in the last column. The authors' code asks again, up to three times, when an "
    "answer cannot be read.",
    "The paper names UniAD's and ST-P3's protocols, and the authors' script counts collisions in a third way, "
    f"`--collision {CUMULATIVE}`. Which of them made the paper's collision rates is not known.",
)


@dataclass(frozen=True)
class Experiment:
    """How a run was trained and scored."""

    recipe: Recipe
    options: PlanOptions
    collision: str
    run: Mapping[str, Any]
    """From `describe_run`."""
    scored: int
    without_frames: int
    """How many of the scored clips lack an image."""

    def other_inputs(self) -> list[str]:
        """Say how the inputs or the decoding differ from the paper's. Any such difference rules out a comparison."""
        model = self.recipe.model
        past = model.get("history_seconds", 3), model.get("history_step_seconds", 0.5)
        differences = {
            "The model is given no waypoint, and the paper's always has one.": not self.options.waypoint,
            "Plans come from the numeric head, and the paper's are written.": self.options.decoding != "text",
            "The model is shown another past than the paper's states of 3, 2 and 1 s ago.": past != (3, 1),
            "The model is shown fewer than seven frames in training.": self.recipe.c.frames < 7,
            "Plans start from the draft, which the paper does not have.": bool(self.recipe.memory.candidates),
            f"{self.without_frames:,} of the scored clips lack an image, and are planned from motion alone.": bool(
                self.without_frames
            ),
        }
        return [sentence for sentence, differs in differences.items() if differs]

    def _other_sizes(self) -> list[str]:
        steps, papers = self.run["steps"], paper_figures.CLIPS
        ours = {name: steps.get(name, {}).get("samples", 0) for name in ("encoder", "c")}
        ours["knowledge"] = self.run["clips"]["knowledge"]
        sentences = [
            f"There are {ours[part]:,} clips for {words}, and the paper has {papers[part]:,}."
            for part, words in _PARTS.items()
            if ours[part] != papers[part]
        ]
        epochs = ", ".join(
            f"{step['steps'] * step['batch'] / step['samples']:.2g} for Stage {stage.upper()}"
            if (step := steps.get(stage))
            else f"none for Stage {stage.upper()}"
            for stage in "abc"
        )
        return [
            *sentences,
            f"The epochs are {epochs}. The paper gives 3 for Stages A and B, and the authors' code has 5, 10 and 10.",
        ]

    def remaining_differences(self) -> list[str]:
        """List what differs from the paper beside the inputs."""
        recipe, steps, sentences = self.recipe, self.run["steps"], []
        if recipe.base != paper_figures.BASE:
            base = f"`{recipe.base}`" if recipe.base else "a small one from random weights"
            sentences.append(f"The model is {base}, and the paper's is Qwen2-VL-2B.")
        for stage in (stage for stage in "ab" if stage not in steps):
            sentences.append(
                f"Stage {stage.upper()} was skipped, so no model lacks it alone, and those rows are not run."
            )
        if "encoder" not in steps or recipe.encoder.model.get("motion_weight"):
            sentences.append(
                "Exemplars are not retrieved by the TFSF embedding of the frames alone, as the paper's are."
            )
        if max(recipe.c.exemplars):
            sentences.append("Stage C is trained with exemplars, and the paper's is not.")
        sentences.append(
            f"The {self.scored:,} scored clips are from nuScenes' official validation scenes. The paper scores "
            f"{paper_figures.CLIPS['scored']:,} clips of a split of its own, which it does not publish."
        )
        split = recipe.split
        if "encoder" in steps and split.encoder[1] > split.stages[0] and split.stages[1] > split.encoder[0]:
            sentences.append("The encoder and the stages are trained on the same scenes, and the paper's are not.")
        if self.options.waypoint:
            sentences.append(
                "The waypoint lies 30 m further along the recorded path, so it gives part of the answer away. The "
                "paper does not say where its waypoint lies."
            )
        if "a" in steps:
            sentences.append(
                "Stage A's questions are made from nuScenes' boxes. The paper takes them from earlier work."
            )
        sentences.append(
            f"One model serves with and without ego status, which {recipe.c.ego_status:.0%} of its samples were shown."
        )
        height, width = recipe.model.get("image_size") or (recipe.model.get("max_pixels", 262_144), 1)
        sentences.append(
            f"Frames have up to {height * width:,} pixels. The authors' code trains at 262,144, and plans at 1,003,520."
        )
        return [*sentences, *self._other_sizes(), *_ALWAYS_DIFFERENT]


def _cells(ours: Mapping[str, float] | None, theirs: tuple[float, ...] | None) -> list[str]:
    cells = [f"{value:.2f}" for value in ours.values()] if ours else ["not run"] * 4
    return [f"{cell} ({value:.2f})" for cell, value in zip(cells, theirs, strict=True)] if theirs else cells


def tables_of(planners: Mapping[str, Mapping[str, Any]], experiment: Experiment) -> Tables:
    """Return the tables. A figure of the paper stands in brackets where the inputs and the protocol are its own."""
    rule, is_comparable = experiment.collision, not experiment.other_inputs()
    collisions = "Cumulative collision (%)" if rule == CUMULATIVE else "Collision (%)"
    headers = [f"{name} {at}" for name in ("L2 (m)", collisions) for at in ("1 s", "2 s", "3 s", "mean")]

    def row(variant: str, protocol: str, l2: Any = None, collision: Any = None) -> list[str]:
        scores = planners.get(variant, {})
        ours = {key: (scores.get(key) or {}).get(protocol) for key in ("l2", "collision")}
        has_its_rule = rule_under(rule, protocol) == rule_under("paper", protocol)
        return [
            variant,
            _PROTOCOLS[protocol],
            *_cells(ours["l2"], l2 if is_comparable else None),
            *_cells(ours["collision"], collision if is_comparable and has_its_rule else None),
            f"{100 * scores['failed'] / scores['samples']:.1f}" if scores else "",
        ]

    tables = {title: [row(*each) for each in rows] for title, rows in paper_figures.TABLES.items()}
    in_paper = {each.variant for rows in paper_figures.TABLES.values() for each in rows}
    tables["Our variants"] = [row(name, "noavg") for name in planners if name not in {*in_paper, *BASELINES}]
    tables["Baselines and controls"] = [row(name, "noavg") for name in planners if name in BASELINES]
    return {title: [["Variant", "Protocol", *headers, "Fell back (%)"], *rows] for title, rows in tables.items()}


def _introduction(experiment: Experiment) -> list[str]:
    options, rules = experiment.options, [rule_under(experiment.collision, protocol) for protocol in _PROTOCOLS]
    inputs = "its frames, its past and a waypoint" if options.waypoint else "its frames and its past"
    answers = "writes its answer" if options.decoding == "text" else "answers through its numeric head"
    setting = (
        f"Unless a row says otherwise, the model plans each of {experiment.scored:,} clips from {inputs}, and "
        f"{answers}. Top-k is the number of retrieved exemplars in the prompt. Collisions are counted by the rule "
        f"`{rules[0]}` under NoAvg, and `{rules[1]}` under TemAvg."
    )
    if other_inputs := experiment.other_inputs():
        reasons = [f"- {sentence}" for sentence in other_inputs]
        return [setting, "", "**The paper's figures are left out, because this run has other inputs:**", "", *reasons]
    beside = (
        "The paper's figures stand in brackets, wherever the inputs and the protocol are the same as ours. "
        "[Other things still differ](#what-still-differs-from-the-paper), so read those before you compare."
    )
    return [setting, "", beside]


_NOTES = {
    "Our variants": (
        "The paper has none of these rows. They score the same model, which was not trained anew for a missing input."
    ),
    "Baselines and controls": (
        "They see all seven past positions, and so the present speed. `ego-mlp` sees no frames, and has the waypoint "
        "if the model has. The last two average the futures of retrieved clips, with no model."
    ),
}


def as_markdown(tables: Tables, experiment: Experiment) -> str:
    lines = ["# KEPT on nuScenes", "", *_introduction(experiment)]
    for title, (headers, *rows) in tables.items():
        lines += ["", f"## {title}", "", *([_NOTES[title], ""] if title in _NOTES else [])]
        lines += [f"| {' | '.join(cells)} |" for cells in (headers, ["---"] * len(headers), *rows)]
    lines += ["", "## What still differs from the paper", ""]
    lines += [f"- {sentence}" for sentence in experiment.remaining_differences()]
    return "\n".join(lines) + "\n"
