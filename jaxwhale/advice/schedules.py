"""Future catches, constant or by year."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.numerics.missing_codes import codes_apart

Label = float | str  # a constant catch, or the name of one that varies
_UNNAMED = "by year"
_SEASON = re.compile(r"\s*\d{4}\s*[-/–]\s*\d")


def read_schedules(catch: Any, years: range) -> dict[Label, np.ndarray]:
    """The catch in each of `years`, from a number, a mapping by year, a list of these, or a mapping of them by name."""
    if isinstance(catch, Mapping) and catch and not any(_is_number(key) or _SEASON.match(str(key)) for key in catch):
        return {str(name): _by_year(entry, years) for name, entry in catch.items()}
    entries = list(catch) if isinstance(catch, Iterable) and not isinstance(catch, Mapping | str) else [catch]
    if not entries:
        raise InputError("Each catch must be a finite number, zero or more, but found none.")
    schedules: dict[Label, np.ndarray] = {}
    varying = sum(isinstance(entry, Mapping) for entry in entries)
    names = (_UNNAMED if varying == 1 else f"{_UNNAMED} {number}" for number in range(1, varying + 1))
    for entry in entries:
        amounts = _by_year(entry, years)
        schedules[next(names) if isinstance(entry, Mapping) else float(entry)] = amounts
    return schedules


def _by_year(entry: Any, years: range) -> np.ndarray:
    if not isinstance(entry, Mapping):
        return np.full(len(years), _amount(entry))
    span = f"Catches are taken from {years[0]} to {years[-1]}, as projection.years says"
    if strays := [key for key in entry if not (_is_number(key) and float(key) in years)]:
        raise InputError(f"There is a catch for {strays[0]!r}, which is no year of the projection. {span}.")
    amounts = {int(float(year)): _amount(amount) for year, amount in entry.items()}
    if missing := [year for year in years if year not in amounts]:
        more = f" and {len(missing) - 1} more years" if len(missing) > 1 else ""
        raise InputError(f"There is no catch for {missing[0]}{more}. {span}: give each year its catch, 0 if none.")
    catches = np.array([amounts[year] for year in years])
    # A plan may well step up to 99 whales, so only the longer codes are doubted.
    for code in (code for code in codes_apart(catches) if code != 99 and catches[catches != code].any()):
        raise InputError(
            f"The catch for {years[int(np.argmax(catches == code))]}, {code:.10g}, looks like a code for a missing "
            f"value. Give that year its catch, 0 if none. If this catch is meant, write it as {code + 0.001:.10g}."
        )
    return catches


def _amount(amount: Any) -> float:
    if isinstance(amount, bool) or not isinstance(amount, Real) or not 0 <= float(amount) < math.inf:
        raise InputError(f"Each catch must be a finite number, zero or more, but found {amount!r:.60}.")
    return float(amount)


def _is_number(key: Any) -> bool:
    try:
        float(key)
    except (TypeError, ValueError):
        return False
    return True
