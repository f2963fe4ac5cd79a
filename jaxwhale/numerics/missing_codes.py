"""Numbers such as -999 that stand for a missing value, and whether one stands apart from the data beside it."""

import re

import numpy as np

# As "%.7g" and "%.12g" write them. Seven digits are all that survive storage in single precision.
_NINES = re.compile(r"-?(9{2,}(\.9+)?|9\.99+(e\+\d+)?|9{3,}[0-8]|1e\+(09|[1-9]\d))|-(9\.9|9|1|8{3,}|7{3,})")
_ENDS_OF_INTEGERS = (32766, 32767, 32768, 65535, 2147483647, 4294967295)
_HUGE = 1e15  # netCDF's 9.96921e36, 1e20 and the largest floats
_COMMON = (99, -1, -9, -9.9)  # these are often real, and need stronger evidence
_FEW = 3


def is_code(value: float) -> bool:
    """Whether some data sets use this number for a missing value."""
    if abs(value) >= _HUGE or abs(value) in _ENDS_OF_INTEGERS:
        return True
    return any(_NINES.fullmatch(f"{value:.{digits}g}") for digits in (7, 12)) and not 9990 <= value < 9998


def same_code(value: float, code: float) -> bool:
    """Equal but for storage in single precision."""
    return abs(value - code) <= 1e-7 * abs(code)


def codes_apart(values: np.ndarray) -> list[float]:
    """The codes among `values` that lie too far from the other values to be taken for data without asking."""
    distinct, counts = np.unique(values, return_counts=True)
    coded = np.array([is_code(value) for value in distinct.tolist()], bool)
    others, varied = distinct[~coded], 2 * (~coded).sum() > counts[~coded].sum()
    return [
        code
        for code, count in zip(distinct[coded].tolist(), counts[coded].tolist(), strict=True)
        if _stands_apart(code, others, recurs=varied and count >= _FEW)
    ]


def _stands_apart(code: float, others: np.ndarray, recurs: bool) -> bool:
    """`others` are distinct and sorted. A code `recurs` if it is repeated among values that seldom are."""
    common = any(same_code(code, value) for value in _COMMON)
    if not len(others):
        return code <= -99 or code >= _HUGE
    low, high = float(others[0]), float(others[-1])
    nearest = min(max(code, low), high)
    gap, width = abs(code - nearest), high - low
    relative_gap = gap / max(abs(code), abs(nearest))
    if code < 0 and common:
        return len(others) >= 2 * _FEW and gap > 3 * width and (code < -1 or low > 0) and relative_gap > 0.75
    if code < 0:
        return low >= 0 or (gap > width / 2 and relative_gap > 0.3)
    if code < low:
        return len(others) >= _FEW and gap > width and relative_gap > (0.95 if common else 0.8)
    if common:
        return gap > 3 * width and relative_gap > (0.75 if len(others) >= _FEW else 0.9)
    if len(others) < _FEW:
        return relative_gap > 0.8
    return (recurs and relative_gap > 0.1) or (gap > width / 2 and relative_gap > (0.3 if code % 1 else 0.5))
