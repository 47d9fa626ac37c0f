"""Writing a KEPT model as a plain checkpoint of its backbone, which other engines load."""

from pathlib import Path

from transformers import GenerationConfig

from data_builders.files.outputs import staged_folder, write_json
from data_builders.hub.checkpoints import without_weight_bars
from data_builders.hub.folders import KNOWLEDGE_BASE
from data_builders.hub.pretrained import copy_part
from kept import storage
from kept.configuration import FORMAT_VERSION
from kept.modeling import KeptModel
from prompts.answer import MOST_ANSWER_TOKENS


def losses_in_export(model: KeptModel) -> list[str]:
    """Return in words what the model was trained with that a plain checkpoint cannot hold."""
    config = model.config
    height, width = config.image_size or (0, 0)
    is_stretched = model.backbone.takes_squares and (height != width if height else config.keeps_frame_shape)
    is_tuned = config.plans_with_head or bool(config.adapters)
    lost = {
        "the numeric modules": is_tuned and config.uses_numeric_modules,
        "pooled frames": config.layout != "paper",
        "frames that are not square": is_tuned and is_stretched,
    }
    return [name for name, is_lost in lost.items() if is_lost]


def write_plain_checkpoint(model: KeptModel, out: Path) -> None:
    """Write the backbone, with a processor and generation settings that treat a prompt as our planner does.

    The templates, the planning settings and the knowledge base lie beside them, where only we look. The model's own
    processor is changed to the one that is written.
    """
    config, processor = model.config, model.processor
    settings = {name: getattr(config, name) for name in storage.PLANNING_SETTINGS}
    settings["image_size"] = model.backbone.suit_processor(
        processor, config.vlm_config, config.image_size, config.max_pixels
    )
    tokenizer = processor.tokenizer
    ends = sorted({tokenizer.convert_tokens_to_ids(model.backbone.end_of_turn), tokenizer.eos_token_id} - {None})
    with staged_folder(out) as scratch, without_weight_bars():
        model.vlm.save_pretrained(scratch)
        greedy = GenerationConfig(
            do_sample=False, eos_token_id=ends, pad_token_id=tokenizer.pad_token_id, max_new_tokens=MOST_ANSWER_TOKENS
        )
        greedy.save_pretrained(scratch)
        storage.save_parts(model, scratch)
        processor.image_processor.save_pretrained(scratch)  # llama.cpp's converter reads this older file
        copy_part(KNOWLEDGE_BASE, model.folder, scratch)
        write_json(scratch / storage.PLANNING_FILE, {"format_version": FORMAT_VERSION} | settings)
