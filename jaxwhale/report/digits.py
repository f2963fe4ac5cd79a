"""Numbers with no more digits than their precision supports."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxwhale.io.export import readable

_MOST_DIGITS = 7


def decimals_for(value: float, spreads: Iterable[float]) -> int | None:
    """So that the mean spread is 4 to 35 of the last digit, as a rule; negative for tens. None without a spread."""
    real = [abs(spread) for spread in spreads if math.isfinite(spread) and abs(spread) > 1e-9 * abs(value)]
    if not real or not math.isfinite(value):
        return None
    unit = sum(real) / len(real) / 3.5
    if abs(value) >= min(real):  # it keeps two digits, however far the other end of its interval lies
        unit = min(unit, abs(value) / 10)
    return -math.floor(math.log10(max(unit, abs(value) * 10.0 ** (1 - _MOST_DIGITS))))


def with_decimals(value: float, decimals: int | None) -> str:
    if decimals is None or not math.isfinite(value):
        return significant(value, 3)
    if abs(value) >= 1e12 or decimals > 6:
        digits = decimals + math.floor(math.log10(abs(value))) if value else 0
        return _with_minus(f"{value:.{min(max(digits, 0), _MOST_DIGITS)}e}" if value else "0")
    if decimals < 0 and value:  # the short end of a lopsided interval keeps two digits of its own
        decimals = max(decimals, min(0, 1 - math.floor(math.log10(abs(value)))))
    return _with_minus(f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}")


def significant(value: float, digits: int | None) -> str:
    if digits is None:
        return _with_minus(readable(float(value)))
    return _with_minus(readable(float(f"{value:.{digits}g}")))


def interval(value: float, lower: float, upper: float, suffix: str = "", most: int | None = None) -> tuple[str, str]:
    """The value, and its interval in words; empty if it has none. An open end is NaN. `most` caps the decimals."""
    decimals = decimals_for(value, (value - lower, upper - value))
    shown = decimals if most is None else min(most, 9 if decimals is None else decimals)
    centre, low, high = (with_decimals(number, shown) + suffix for number in (value, lower, upper))
    if decimals is None:
        return centre if not math.isnan(value) else "", ""
    if math.isnan(lower):
        return centre, f"up to {high}"
    return centre, f"from {low} up" if math.isnan(upper) else f"{low} to {high}"


def rounded(table: pd.DataFrame, columns: Iterable[str], spreads: pd.DataFrame) -> pd.DataFrame:
    """With `columns` as text. Each row takes its digits from its `spreads`, and the first column's size."""
    listed = [name for name in columns if name in table]
    rows = zip(table[listed[0]].to_numpy(float), spreads.to_numpy(float), strict=True)
    decimals = [decimals_for(value, own) for value, own in rows]
    return table.assign(**{name: list(map(with_decimals, table[name], decimals)) for name in listed})


def rounded_to_interval(table: pd.DataFrame, centre: str) -> pd.DataFrame:
    """For a table with `lower` and `upper`, and perhaps a mean and percentiles."""
    further = [name for name in table if name == "mean" or (str(name)[0].isdigit() and str(name).endswith("%"))]
    spreads = table[["lower", "upper"]].sub(table[centre], axis=0)
    return rounded(table, [centre, "lower", "upper", *further], spreads)


def chance(share: float) -> str:
    """A few thousand draws give a chance to about one in a hundred, and never certainty."""
    return "" if np.isnan(share) else "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def _with_minus(text: str) -> str:
    return "−" + text[1:] if text.startswith("-") else text
