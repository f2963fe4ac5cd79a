"""Draws of everything that decides a trajectory."""

from typing import NamedTuple

import numpy as np


class Points(NamedTuple):
    values: dict[str, np.ndarray]  # every parameter: fixed, free and solved for, [draw]
    effects: np.ndarray  # [draw, innovation]

    def thinned(self, most: int) -> "Points":
        every = slice(None, None, -(-len(self.effects) // most))
        return Points({name: draws[every] for name, draws in self.values.items()}, self.effects[every])
