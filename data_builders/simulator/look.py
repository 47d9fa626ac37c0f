"""A world's appearance: colours, light and markings."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Colour = tuple[float, float, float]
Marking = Literal["lanes", "red line", "none"]

_GROUNDS = ((80, 125, 60), (150, 135, 90), (150, 150, 145), (60, 90, 55), (205, 205, 210))
_SKIES = ((125, 175, 235), (195, 200, 210), (235, 180, 135), (60, 70, 110))


@dataclass(frozen=True)
class Look:
    """Colours are RGB from 0 to 255."""

    sky: Colour = _SKIES[0]
    ground: Colour = _GROUNDS[0]
    asphalt: Colour = (75, 75, 80)
    paint: Colour = (235, 235, 235)
    marking: Marking = "lanes"
    light: float = 1.0
    haze_m: float = 400.0
    """The distance at which things have faded by two thirds."""
    texture: float = 0.08
    """How much patches of ground and road differ in brightness."""

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Look":
        def near(colour: Colour, spread: float) -> Colour:
            red, green, blue = (np.array(colour) + rng.normal(0, spread, 3)).clip(0, 255).tolist()
            return red, green, blue

        grey = rng.uniform(45, 100)
        return cls(
            sky=near(_SKIES[rng.integers(len(_SKIES))], 12),
            ground=near(_GROUNDS[rng.integers(len(_GROUNDS))], 10),
            asphalt=near((grey, grey, grey), 3),
            paint=near((235, 235, 235) if rng.random() < 0.7 else (235, 205, 90), 8),
            light=rng.uniform(0.65, 1.1),
            haze_m=rng.uniform(150, 700),
            texture=rng.uniform(0.02, 0.1),
        )
