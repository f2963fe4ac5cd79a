"""The estimates of an area with a limit: its own surveys, and sums of the surveys of its parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxwhale.advice.management import NO_YEAR, Untold
from jaxwhale.io.study.fields import Reading


@dataclass(frozen=True, eq=False)
class Row:
    year: int
    estimate: float
    cv: float
    log_se: float  # as the Catch Limit Algorithm takes it
    areas: frozenset[int]
    one_sighting: float = 1.0
    link: tuple[str, int] | None = None  # its observation and its place in that one's correlations
    span: int = 0  # the years from its own to that of its last part

    @property
    def end(self) -> int:
        return self.year + self.span


class Gathered(NamedTuple):
    rows: list[Row]  # no survey is in two of them
    used: list[Row]  # the surveys in those
    newest: list[Row]  # sums of each part's last survey, where that is none of the rows
    only_as_latest: list[Row]  # the surveys in these
    untold: tuple[Untold, ...]


def gather(surveys: Sequence[Row], unit: frozenset[int], period: int, reading: Reading) -> Gathered:
    """A sum is closed as soon as its parts cover the area, so no later survey changes it."""
    own = [row for row in surveys if row.areas == unit]
    parts = sorted((row for row in surveys if row.areas < unit), key=lambda row: row.year)
    # A complete survey of one year stands alone, whatever the period.
    groups = _groups(parts, unit, 1)
    grouped = {row for group in groups for row in group}
    groups += _groups([row for row in parts if row not in grouped], unit, period)
    for name in (row.link[0] for group in groups for row in group if row.link):
        cause = f"the errors of observations.{name} are linked between years, so its rows cannot be added"
        raise reading.error("management", f"{cause} to those of other areas.")
    rows = sorted([*own, *(_added(group, unit) for group in groups)], key=lambda row: row.year)
    newest, recent = list[Row](), list[Row]()
    for year in sorted({row.year for row in parts}):
        last = _last_of_each_part([row for row in parts if year - period < row.year <= year])
        if _cover(last, unit) and set(last) not in map(set, groups) and not any(row.link for row in last):
            total = _added(last, unit)
            if all(row.year != total.year for row in own):
                newest, recent = [*newest, total], recent + last
    used = [*own, *(row for group in groups for row in group)]
    return Gathered(rows, used, newest, recent, tuple(_untold(parts, [row.end for row in rows + newest], unit)))


def _untold(parts: list[Row], told: list[int], unit: frozenset[int]) -> Iterator[Untold]:
    for year in sorted({row.year for row in parts}):
        since = max((end for end in told if end <= year), default=-NO_YEAR)
        if _cover(last := _last_of_each_part([row for row in parts if since < row.year <= year]), unit):
            yield Untold(last[-1].year, last[0].year, min((end for end in told if end > year), default=NO_YEAR))


def _groups(waiting: list[Row], unit: frozenset[int], period: int) -> list[list[Row]]:
    groups = []
    while waiting:
        first = waiting[0].year
        ends = sorted({row.year for row in waiting if row.year < first + period})
        candidates = ([row for row in waiting if row.year <= end] for end in ends)
        if group := next((rows for rows in candidates if _cover(rows, unit)), None):
            groups.append(group)
        waiting = waiting[len(group) :] if group else [row for row in waiting if row.year > first]
    return groups


def _cover(rows: list[Row], unit: frozenset[int]) -> bool:
    parts = {row.areas for row in rows}
    return frozenset().union(*parts) == unit and sum(map(len, parts)) == len(unit)


def _last_of_each_part(rows: list[Row]) -> list[Row]:
    """Of rows in the order of their years."""
    chosen: list[Row] = []
    for row in reversed(rows):
        if all(not row.areas & other.areas or (row.areas, row.year) == (other.areas, other.year) for other in chosen):
            chosen.append(row)
    return chosen


def _added(rows: list[Row], unit: frozenset[int]) -> Row:
    """Within a part, log estimates are averaged by precision. The parts then add up, and so do their variances."""
    seen = [row for row in rows if row.estimate > 0]
    estimate, variances = 0.0, np.zeros(2)
    for part in dict.fromkeys(row.areas for row in seen):
        own = [row for row in seen if row.areas == part]
        weights = np.array([[row.cv**-2, row.log_se**-2] for row in own])
        mean = float(np.exp(np.average(np.log([row.estimate for row in own]), weights=weights[:, 0])))
        estimate, variances = estimate + mean, variances + mean**2 / weights.sum(0)
    cv, log_se = (np.sqrt(variances) / estimate).tolist() if estimate else (1.0, 1.0)
    first, last = min(row.year for row in rows), max(row.year for row in rows)
    middle, one_sighting = (first + last) // 2, float(np.mean([row.one_sighting for row in rows]))
    return Row(middle, estimate, cv, log_se, unit, one_sighting, span=last - middle)
