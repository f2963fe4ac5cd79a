"""The description that a model is made from, and that a saved result carries."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.errors import InputError
from jaxwhale.io.study.merging import FORMAT
from jaxwhale.numerics.frozen import Frozen

_FUNCTIONS = ("initial", "step", "abundance", "unfished", "distribution", "limit")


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
    reopened: bool = False  # by a saved result
    integer_na_is_number: bool = False

    @classmethod
    def saved(cls, content: Mapping[str, Any]) -> "Recipe":
        """A result keeps the model that it was made with.

        The first release read no standard errors or limits of an index, and the first two took R's integer NA for a
        number.
        """
        return cls(**{"indices_by_cv_alone": True, "integer_na_is_number": True, **content, "reopened": True})


def captured(settings: Any) -> Any:
    """A copy that nothing the caller does later can change: neither to a list, nor to what a function reads."""
    if isinstance(settings, Mapping):
        return {
            key: Frozen(value) if key in _FUNCTIONS and callable(value) else captured(value)
            for key, value in settings.items()
        }
    if isinstance(settings, list | tuple):
        return (list if isinstance(settings, list) else tuple)(map(captured, settings))
    if isinstance(settings, pd.Series):
        return from_series(settings, range(1000, 10_000))
    return settings.copy() if isinstance(settings, np.ndarray) else settings


def from_series(series: pd.Series, years: range) -> dict[Any, Any] | list[Any]:
    """By year if its index holds any of `years`, as numbers, dates or text. Otherwise its values."""
    if isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
        series = series.set_axis(series.index.year)
    leading = (re.match(r"\s*(-?\d+)", str(label)) for label in series.index)
    if series.index.equals(pd.RangeIndex(len(series))) or not any(m and int(m[1]) in years for m in leading):
        return series.tolist()
    if not series.index.is_unique:
        raise InputError(f"The year {series.index[series.index.duplicated()][0]} appears twice in a Series.")
    return series.to_dict()
