"""Finding road users with any pretrained object detector."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModelForObjectDetection

from data_builders.drives.obstacles import Obstacle
from data_builders.errors import InputError
from data_builders.hub.helper_models import load_helper
from data_builders.runtime.sharding import choose_device

_LEAST_SCORE = 0.5
_MOST_ENLARGED = 1.5  # a small frame gains nothing from the 800 pixels that DETR asks for, and takes far longer
_FOOT_POINTS = 15
_BONNET_WIDTH, _BONNET_TOP = 0.7, 0.6  # shares of the frame


class ObjectDetector:
    """`name` is a folder or Hub id that `AutoModelForObjectDetection` opens. All its classes count as obstacles."""

    def __init__(self, name: str, device: Any = None) -> None:
        self.name, wanted = name, "an object detector, such as facebook/detr-resnet-50"
        self._model, self._processor = load_helper(name, AutoModelForObjectDetection, AutoImageProcessor, wanted)
        if not hasattr(self._processor, "post_process_object_detection"):
            raise InputError(f"{name}: its image processor gives no boxes. Give {wanted}.")
        self._model.to(choose_device(device))

    def _size_for(self, image: Image.Image) -> dict[str, Any]:
        size = {name: pixels for name, pixels in dict(self._processor.size).items() if pixels}
        if "shortest_edge" in size:
            size["shortest_edge"] = min(size["shortest_edge"], round(_MOST_ENLARGED * min(image.size)))
        return size

    @torch.no_grad()
    def __call__(self, image: Image.Image) -> list[Obstacle]:
        """Return what the frame shows, the likeliest first. The vehicle's own bonnet is left out."""
        inputs = self._processor(images=image, size=self._size_for(image), return_tensors="pt")
        outputs = self._model(**inputs.to(self._model.device))
        (found,) = self._processor.post_process_object_detection(outputs, _LEAST_SCORE, [(1.0, 1.0)])
        obstacles, (width, height) = [], image.size
        for score, label, box in zip(*(found[key].tolist() for key in ("scores", "labels", "boxes")), strict=True):
            left, top, right, bottom = np.clip(box, 0, 1).tolist()
            if right - left < _BONNET_WIDTH or top < _BONNET_TOP:
                foot = np.linspace((left, bottom), (right, bottom), _FOOT_POINTS)
                pixels = left * width, top * height, right * width, bottom * height
                obstacles.append(Obstacle(pixels, score, self._model.config.id2label[label], foot=foot))
        return sorted(obstacles, key=lambda obstacle: -obstacle.score)
