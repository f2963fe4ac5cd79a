"""The catches that `years`, or `where` on the year, keep from the model. A rule's catch history must hold them.

Rows are also left out because another table has the same whales. Two tables that the model uses one after the other
are taken for such a pair, and two that it uses side by side for different fisheries, as long as the numbers agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxwhale.advice.management import ExcludedCatches
from jaxwhale.errors import InputError
from jaxwhale.io.study.sources import Context, year_ranges
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.limits import MAX_YEARS

_EITHER = (
    'If the rules should count them, set management.catch_history = "tables". If the catches that the model takes '
    'are the whole history, set it to "model".'
)


@dataclass(eq=False)
class _Record:
    """Arrays are [year, sex, ground], from MAX_YEARS before the model's years to as long after them."""

    place: str
    taken: np.ndarray  # by the model
    left_out: np.ndarray
    in_use: np.ndarray  # [year]: from its first to its last in the model
    factor: float | None  # from recorded whales to killed ones, if that is one known number
    counted: np.ndarray  # the part of `left_out` that is found to count


def excluded_catches(
    context: Context, grounds: np.ndarray, values: Mapping[str, float], killed: bool, count_all: bool
) -> ExcludedCatches | None:
    """`grounds` is [small area, ground], and `values` are those of the parameters that are known."""
    if not any(_is_cut(section) for _, section, _ in context.catch_records):
        return None
    first, unclear = context.years[0] - MAX_YEARS, list[tuple[int, str]]()
    records = [
        _record(name, section, series, context, values, unclear) for name, section, series in context.catch_records
    ]
    for record in records:
        doubt = _count(record, [other for other in records if other is not record], first, count_all)
        if killed and record.factor is None and record.counted.any():
            doubt = doubt or (_years(record.counted, first), "its multiplier is not one known number for those years.")
        if doubt:
            cause = f"the catches of {year_ranges(doubt[0])} are left out of the model, and {doubt[1]}"
            unclear.append((doubt[0][0], context.reading.message(record.place, cause)))
    counted = sum(r.counted * (r.factor if killed and r.factor is not None else 1.0) for r in records)
    years = _years(np.asarray(counted), 0)
    if not years and not unclear:
        return None
    by_sex = np.einsum("ag,tsg->ast", grounds, counted)
    told = np.stack([by_sex.sum(1), by_sex[:, 0] / (2 if by_sex.shape[1] == 1 else 1)], 1)
    told = np.concatenate([told, told.sum(0, keepdims=True)]) if len(told) > 1 else told
    earliest, latest = min([MAX_YEARS, *years]), max([MAX_YEARS, *years])
    return ExcludedCatches(
        earlier=told[..., earliest:MAX_YEARS].copy(),
        later=told[..., MAX_YEARS : latest + 1].copy(),
        unclear=tuple(unclear),
    )


def _other_filters(section: Any) -> dict[str, Any]:
    of_years = {fold_header(str(header)) for header in ("year", "season", section.columns.get("year", "year"))}
    return {key: chosen for key, chosen in section.where.items() if fold_header(key) not in of_years}


def _is_cut(section: Any) -> bool:
    return section.table is not None and (section.years is not None or _other_filters(section) != section.where)


def _record(
    name: str, section: Any, series: Any, context: Context, values: Mapping[str, float], unclear: list[tuple[int, str]]
) -> _Record:
    """`series` is None for the catches of a sex ratio, whose section decides for itself within the model's years."""
    place = f"{'observations' if series is None else 'catches'}.{name}"
    years = np.arange(context.years[0] - MAX_YEARS, context.years[1] + MAX_YEARS + 1)
    taken, inside = np.zeros((len(years), *context.dynamics.catch_shape)), slice(MAX_YEARS, -MAX_YEARS)
    whole = np.zeros_like(taken)
    try:
        if series is None or _is_cut(section):
            whole = _in_all_years(name, section, context, years, values)
    except InputError as error:
        cause = f"a rule needs the rows that the model leaves out, and they cannot be used: {error.problems[0]}"
        advice = 'If the catches that the model takes are the whole history, set management.catch_history = "model".'
        unclear.append((int(years[0]), context.reading.message(place, f"{cause} {advice}")))
    taken[inside] = whole[inside] if series is None else series.nominal
    left_out = np.where(taken.any((1, 2), keepdims=True), 0.0, whole)
    caught = _years(taken, years[0]) or context.years
    begin, end = section.years if series is not None and section.years else (caught[0], caught[-1])
    multiplier = getattr(section, "multiplier", None)
    factor = None if getattr(section, "periods", None) else 1.0 if multiplier is None else _number(multiplier, values)
    in_use = (years >= max(begin, context.years[0])) & (years <= min(end, context.years[1]))
    return _Record(place, taken, left_out, in_use, factor, np.zeros_like(taken))


def _in_all_years(
    name: str, section: Any, context: Context, years: np.ndarray, values: Mapping[str, float]
) -> np.ndarray:
    recorded = np.zeros((len(years), *context.dynamics.catch_shape))
    span = int(years[0]), int(years[-1])
    wide = replace(context, years=span, understood=[], warnings=[], components=[], recorded=recorded)
    built = section.model_copy(update={"years": None, "where": _other_filters(section)}).build(name, wide)
    if not hasattr(built, "low"):
        return wide.recorded
    if built.high is None:
        return built.low
    if (position := _number(built.position, values)) is not None:
        return built.low + position * (built.high - built.low)
    kept = np.flatnonzero(section.build(name, replace(wide, years=span)).high.any((1, 2)))
    if np.delete(built.high - built.low, kept, 0).any():
        raise InputError("`position` is not one known number. Give its parameter a value in management.assume.")
    return built.low


def _number(setting: Any, values: Mapping[str, float]) -> float | None:
    return float(setting) if isinstance(setting, int | float) else values.get(str(setting))


def _years(catches: np.ndarray, first: int) -> list[int]:
    return (first + np.flatnonzero(catches.any((1, 2)))).tolist()


def _count(record: _Record, others: list[_Record], first: int, count_all: bool) -> tuple[list[int], str] | None:
    """Fill in `record.counted`. Returns the years that are in doubt, if any, and why."""
    left, grounds, doubt = record.left_out.copy(), record.left_out.any((0, 1)), None

    def whales(catches: np.ndarray) -> np.ndarray:
        return catches[..., grounds].sum((1, 2))

    rivals = [other for other in others if (other.taken + other.left_out)[..., grounds].any()]
    beside = [other for other in rivals if (other.in_use & record.in_use).sum() > 1]
    in_turn = [other for other in rivals if other not in beside]
    for other in in_turn:  # the same rows, which another section takes or has counted
        left[((other.taken + other.counted) == left).all((1, 2))] = 0
    replaced = np.any([other.in_use for other in in_turn] or [np.zeros(len(left), bool)], 0) & (whales(left) > 0)
    if replaced.any() and not count_all:
        if sum(whales(other.taken)[replaced].sum() for other in in_turn) >= whales(left)[replaced].sum() / 2:
            left[replaced] = 0
        else:
            doubt = replaced, [other for other in in_turn if other.in_use[replaced].any()]
    for other in rivals:
        theirs = whales(other.counted if other in in_turn else other.taken)
        shared = (theirs > 0) & (whales(left) > 0)
        if shared.any() and (other in in_turn or theirs[shared].sum() >= whales(left)[shared].sum() / 2):
            doubt = doubt or (shared, [other])
    record.counted = left
    if doubt is None or count_all:
        return None
    cause = f"{' and '.join(other.place for other in doubt[1])} may or may not hold the same whales. {_EITHER}"
    return (first + np.flatnonzero(doubt[0])).tolist(), cause
