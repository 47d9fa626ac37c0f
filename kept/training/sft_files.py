"""Writing clips as the LLaMA-Factory SFT files that the KEPT authors' code trains on."""

import io
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from PIL import Image

from data_builders.drives.clip import Clip
from data_builders.files.frames import FileFrame, Frame, decode
from data_builders.files.outputs import staged, write_json
from data_builders.knowledge.manifest import digest
from data_builders.progress import track
from kept.planning.plans import PlanOptions
from prompts.answer import write_answer
from prompts.messages import plan_prompt
from prompts.templates import Templates


def write_sft(clips: Sequence[Clip], path: Path, options: PlanOptions) -> None:
    """Frames that are not files yet, such as a video's, are written to a folder beside `path`."""
    templates, images = Templates.load(), path.resolve().with_name(f"{path.stem}-images")

    @cache
    def file_of(frame: Frame) -> str:
        if isinstance(frame, FileFrame):
            return str(frame.path.resolve())
        decode(frame)  # refuses what is not an image
        data = frame.read()
        file = images / f"{digest(data)}.{str(Image.open(io.BytesIO(data)).format).lower()}"
        with staged(file) as scratch:
            scratch.write_bytes(data)
        return str(file)

    records = []
    for clip in track(clips, "Writing", "clip"):
        assert clip.future is not None
        prompt = plan_prompt(templates, options.shown(clip), markers=False)
        system, user = ("".join(part.get("text", "<image>") for part in m["content"]) for m in prompt.messages)
        records.append(
            {
                "sample_token": clip.id,
                "messages": [
                    {"role": "user", "content": user},
                    {"role": "assistant", "content": write_answer(clip.future)},
                ],
                "system": system,
                "images": [file_of(picture.frame) for picture in prompt.pictures],
            }
        )
    write_json(path, records)
