"""The official nuScenes splits, by scene number."""

from data_builders.arguments import setting
from data_builders.errors import InputError

_SCENES = {
    "val": "3 12-18 35-36 38-39 92-110 221 268-278 329-332 344-346 519-524 552-565 625-627 629-630 632-638 770-771 "
    "775 777-778 780-784 794-800 802 904-917 919-931 962-963 966-969 971-972 1059-1073",
    "test": "77-91 111-119 140 142-148 265-266 279-282 307-314 333-343 481-498 547-551 601-604 606-624 827-831 "
    "833-842 844-846 932-933 935-943 1026-1043",
    "mini_train": "61 553 655 757 796 1077 1094 1100",
    "mini_val": "103 916",
}


def _scene_names(split: str) -> set[str]:
    spans = [span.split("-") for span in _SCENES[split].split()]
    return {f"scene-{number:04d}" for span in spans for number in range(int(span[0]), int(span[-1]) + 1)}


def in_split(scene: str, split: str) -> bool:
    """Whether the scene named `scene` belongs to `split`. Every scene outside val and test is in train."""
    if split == "train":
        return not (in_split(scene, "val") or in_split(scene, "test"))
    if split not in _SCENES:
        raise InputError(f"{setting('split')} is {split!r}. The nuScenes splits are train, {', '.join(_SCENES)}.")
    return scene in _scene_names(split)
