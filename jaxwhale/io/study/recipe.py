"""The description that a model is made from, and that a saved result carries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxwhale.io.study.merging import FORMAT
from jaxwhale.numerics.frozen import Frozen

_FUNCTIONS = ("initial", "step", "abundance", "unfished", "distribution")


@dataclass(frozen=True)
class Recipe:
    """All that is needed to make a model again."""

    name: str
    scenario: str
    source: str
    settings: dict[str, Any]
    fix: dict[str, float]
    files: dict[str, bytes]
    format: int = FORMAT
    indices_by_cv_alone: bool = False

    @classmethod
    def saved(cls, content: Mapping[str, Any]) -> "Recipe":
        """The first release read no standard errors or limits of an index, and its results were made without them."""
        return cls(**{"indices_by_cv_alone": True, **content})


def captured(settings: Any) -> Any:
    """A copy that nothing the caller does later can change: neither to a list, nor to what a function reads."""
    if isinstance(settings, Mapping):
        return {
            key: Frozen(value) if key in _FUNCTIONS and callable(value) else captured(value)
            for key, value in settings.items()
        }
    if isinstance(settings, list | tuple):
        return (list if isinstance(settings, list) else tuple)(map(captured, settings))
    return settings.copy() if isinstance(settings, np.ndarray) else settings
