"""Planning with no cache and no guess, to hold the fast paths against."""

import re

import torch

from kept.batching import Batcher
from kept.retrieval.branches import RetrievedBranch
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Retrieved
from kept.retrieval.key_choice import keys_for
from kept.retrieval.retriever import Retriever
from prompts.answer import BEFORE_NUMBERS, CLOSING


def example_with(planner, clip, exemplars):
    """The planner's prompt for exemplars that are given."""
    return planner.prompt(clip, RetrievedBranch(Retrieved(exemplars), command=clip.command))


def drafts_with(clips, exemplars):
    """What a training task asks for each of `clips`, from the same exemplars."""
    return lambda index: draft_of(clips[index].history, Retrieved(exemplars), len(exemplars))


def plain_batch(planner, clip):
    """Every frame goes in as pixels, and the exemplars come from a retriever with no cache."""
    retrieved = Retrieved()
    if planner.resolved.top_k:
        retriever = Retriever.of(planner.retriever.base, keys_for(planner.retriever.base, None))
        (retrieved,) = retriever.retrieve([planner.options.shown(clip)], planner.resolved.retrieved)
    return Batcher(planner.model.processor, planner.model.config)([planner.prompt(clip, RetrievedBranch(retrieved))])


@torch.no_grad()
def cached_answer(planner, clip):
    """The model's answer through the planner's caches, before any trust or check."""
    (query,) = planner.retrieve([clip])
    (branch,) = query.branches
    (answer,) = planner._answerer([planner.prompt(clip, branch)])
    return answer.trajectory


def allowed_after(tokenizer, written):
    """The tokens that the grammar allows after an answer's first tokens, worked out from its text. None at its end."""
    rest = tokenizer.decode(written)
    for index, fixed in enumerate(BEFORE_NUMBERS):
        if not rest.startswith(fixed):
            return [tokenizer.encode(fixed)[len(tokenizer.encode(rest))]]
        rest = rest.removeprefix(fixed)
        if not (number := re.match(r" -?\d+\.\d", rest)):
            form = (r" -?" if index % 3 < 2 else " ") + r"((0|[1-9]\d{0,2})(\.\d?)?)?"
            pieces = (".", *"0123456789") if rest else (" ", " -")
            return [tokenizer.encode(piece)[0] for piece in pieces if re.fullmatch(form, rest + piece)]
        rest = rest[number.end() :]
    return None


@torch.no_grad()
def plain_answer(model, batch):
    """Greedy decoding under the grammar, with the whole sequence run again at every choice. Also its tokens' count."""
    tokenizer, written = model.processor.tokenizer, []
    while allowed := allowed_after(tokenizer, written):
        if len(allowed) > 1:
            ids = torch.cat([batch["input_ids"], torch.tensor([written])], dim=1)
            logits = model(**batch | {"input_ids": ids, "attention_mask": None}, logits_to_keep=1).logits[0, -1]
            allowed = [allowed[int(logits[allowed].argmax())]]
        written += allowed
    return tokenizer.decode(written) + CLOSING, len(written)
