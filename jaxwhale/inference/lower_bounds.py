"""Lower bounds of a parameter and of what it alone decides, from a bootstrap's grid."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxwhale.inference.bootstrap import LEVELS, DevianceTest, GridPoint, monte_carlo_probabilities
from jaxwhale.inference.replicates import Outcome
from jaxwhale.inference.sensitivity import describe_estimates
from jaxwhale.inference.simulation import unsimulated

_TOLERATED_FAILURES = 0.001
_SCAN = 150  # values on each side of the estimate at which derived quantities are read
_UPPER_GRID, _UPPER_SURVEY = 7, 30
_SAME = 1e-9

Stretch = tuple[float, float]


class LowerBounds(NamedTuple):
    grid: list[GridPoint]
    bounds: dict[float, dict[str, float]]  # by level, then by name
    intervals: dict[float, dict[str, tuple[float, float]]]
    profile_bounds: dict[float, dict[str, float]]
    problems: list[str]
    cautions: list[str]


class Curves:
    """The quantities that the tested parameter alone decides, as functions of it. They need not be monotonic."""

    def __init__(self, test: DevianceTest) -> None:
        model, self.test = test.model, test
        self.name = model.parameters.free[test.position]
        others = set(model.parameters.free) - {self.name}
        decided = [
            *(model.backwards.unknowns if model.backwards else ()),
            *(name for name, quantity in model.derived if not quantity.parameters & others),
        ]
        self.names = [self.name, *(decided if model.drivers == (self.name,) and not model.effect_count else ())]
        self.known: dict[float, np.ndarray] = {}

    def at(self, value: float) -> np.ndarray:
        return self._read([value])[0]

    def _read(self, values: list[float]) -> list[np.ndarray]:
        new, best = [value for value in dict.fromkeys(values) if value not in self.known], self.test.best.theta
        thetas = [np.where(np.arange(len(best)) == self.test.position, value, best) for value in new]
        for value, (read, _) in zip(new, describe_estimates(self.test.model, thetas), strict=True):
            self.known[value] = np.array([value, *(read.quantities[name] for name in self.names[1:])], float)
        return [self.known[value] for value in values]

    @cached_property
    def top(self) -> float:
        """The largest value that could be accepted."""
        return self.test.highest()

    @cached_property
    def falling(self) -> np.ndarray:
        """Which quantities are lower somewhere above the estimate than at it."""
        if not self.names[1:]:
            return np.zeros(1, bool)
        here = self.at(self.test.estimate)
        return self._least([(self.test.estimate, self.top)]) < here - _SAME * np.abs(here)

    def lowest(self, low: float, above: Sequence[Stretch] | None) -> dict[str, float]:
        """Over the accepted values: from `low` to the estimate, and the stretches above it (None if not known)."""
        if np.isnan(low):
            return dict.fromkeys(self.names, np.nan)
        least = self._least([(low, self.test.estimate), *(above or ())]) if self.names[1:] else np.array([low])
        return dict(zip(self.names, np.where(self.falling & (above is None), np.nan, least).tolist(), strict=True))

    def _least(self, stretches: Sequence[Stretch]) -> np.ndarray:
        inner = [value for value in self._scan if any(low < value < high for low, high in stretches)]
        return np.min(self._read([*np.ravel(stretches).tolist(), *inner]), axis=0)

    @cached_property
    def _scan(self) -> list[float]:
        bottom = min(value for value, fit in self.test.fits.items() if fit.feasible) if self.test.fits else self.top
        sides = ((min(bottom, self.test.estimate), self.test.estimate), (self.test.estimate, self.top))
        return [value for low, high in sides for value in _spaced(low, high, _SCAN)]


def _spaced(low: float, high: float, count: int) -> list[float]:
    return (np.geomspace if low > 0 else np.linspace)(low, high, count).tolist()


def upper_grid(test: DevianceTest, top: float) -> list[float]:
    """Above the estimate, evenly spaced in the root of the observed deviance and in the value together."""
    values = _spaced(test.estimate, top, _UPPER_SURVEY)
    roots = np.sqrt([min(test.observed(value), 16.0) for value in values])
    length = np.r_[0, np.cumsum(np.abs(np.diff(roots)) + 2 / _UPPER_SURVEY)]
    return np.interp(np.linspace(0, length[-1], _UPPER_GRID + 1)[1:], length, values).tolist()


def accepted_above(test: DevianceTest, top: float, allowed: Callable[[float], float]) -> list[Stretch]:
    """The stretches from the estimate to `top` in which the observed deviance is no more than `allowed` there."""

    def accepted(value: float) -> bool:
        return test.observed(value) <= allowed(value)

    def edge(inside: float, outside: float) -> float:
        for _ in range(14):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
        return inside

    values, ends = _spaced(test.estimate, top, _UPPER_SURVEY), [test.estimate]
    for last, value in pairwise(values):
        if accepted(value) != (was := len(ends) % 2 == 1):
            ends.append(edge(last, value) if was else edge(value, last))
    ends += [top] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True))


def lower_bounds(
    test: DevianceTest, simulate: Callable[[Sequence[float]], list[GridPoint]], at: Sequence[float] | None, count: int
) -> LowerBounds:
    """`simulate` runs `count` replicates at each of some values. Without `at`, the grid finds and refines itself."""
    grid: list[GridPoint] = []
    values = at or test.first_grid()
    while values:
        grid = sorted(grid + simulate(values), key=lambda point: point.value)
        values = [] if at else test.refinements(grid)
    curves = Curves(test)
    falls = bool(curves.falling.any())
    if falls and not at:
        grid = sorted(grid + simulate(upper_grid(test, curves.top)), key=lambda point: point.value)
    usable = [point for point in grid if np.isfinite(point.held.nll) and (point.outcomes != Outcome.FAILED).any()]

    limits: list[tuple[float, int]] = []  # that were found between the grid's points, each with its rejected side

    def accepted(allowed: Callable[[float], float]) -> list[Stretch]:
        stretches = accepted_above(test, curves.top, allowed)
        limits.extend([*((low, -1) for low, _ in stretches[1:]), *((high, 1) for _, high in stretches)])
        return stretches

    def above(probability: float) -> list[Stretch] | None:
        if not falls or not usable:
            return None if falls else []
        places, quantiles = np.array([(p.value, min(p.quantile(probability), 1e6)) for p in usable]).T
        stretches = accepted(lambda value: float(np.interp(value, places, quantiles)))
        return stretches if stretches[-1][1] <= places[-1] * (1 + _SAME) else None

    def bounds_at(probability: float) -> dict[str, float]:
        if probability >= 1:
            return curves.lowest(np.nan, None)
        return curves.lowest(test.crossing(grid, probability).value, above(probability))

    def by_profile(level: float) -> dict[str, float]:
        stretches = accepted(lambda _: test.one_sided(level)) if falls and level < 0.5 else []
        bound = test.profile_bound(level)
        limits.extend([(bound, -1)] if level < 0.5 else [])
        return curves.lowest(bound, stretches)

    bounds, intervals = {level: bounds_at(1 - level) for level in LEVELS}, {}
    for level in LEVELS:
        low, high = map(bounds_at, monte_carlo_probabilities(level, count))
        intervals[level] = {name: (low[name], high[name]) for name in curves.names}
    problems, cautions = _judge_replicates(test, grid, curves.name)
    _judge_crossings(test, grid, curves.name, at is not None, problems, cautions)
    if rough := [level for level in LEVELS if monte_carlo_probabilities(level, count)[0] >= 1]:
        cautions.append(f"{count} replicates are too few for the {_percents(rough)} bound. Use 1,000 or more.")
    if falls:
        cautions.append(_of_falling(curves, above(1 - LEVELS[0])))
    by_profiles = {} if test.at_infinity else {level: by_profile(level) for level in LEVELS}
    if stalled := dict.fromkeys(_number(limit) for limit, sign in limits if test.stalled_beside(limit, sign)):
        problems.append(
            f"The fit to the real data did not converge beside {curves.name} = {'; '.join(stalled)}, where a bound "
            "rests on it. Fix parameters that the data do not determine, or narrow their bounds."
        )
    return LowerBounds(grid, bounds, intervals, by_profiles, problems, cautions)


def _of_falling(curves: Curves, widest: list[Stretch] | None) -> str:
    names, name = ", ".join(np.array(curves.names)[curves.falling]), curves.name
    text = f"{names} can fall as {name} rises, so the bound is the least over every accepted {name}."
    if widest is None:
        return f"{text} Where the grid does not reach the highest of those, there is none: let it find its own values."
    if widest[-1][1] == curves.test.upper:
        return f"{text} Those reach {name}'s own upper bound, {_number(curves.test.upper)}, which may decide it."
    return text


def _judge_replicates(test: DevianceTest, grid: list[GridPoint], name: str) -> tuple[list[str], list[str]]:
    problems, cautions = unsimulated(test.model), list[str]()
    total = sum(len(point.outcomes) for point in grid)
    failed, retried, impossible = (
        sum(p.tally(o) for p in grid) for o in (Outcome.FAILED, Outcome.RETRIED, Outcome.IMPOSSIBLE)
    )
    if failed or retried:
        text = f"Of {total:,} replicates, {retried} needed a retry; {failed} never converged and are left out."
        if failed > _TOLERATED_FAILURES * total:
            problems.append(f"{text} Fix parameters that the data do not determine, or narrow their bounds.")
        else:
            cautions.append(text)
    if impossible:
        exception = ", or as zero if no process errors let the stock survive" * bool(test.model.effect_count)
        cautions.append(
            f"{impossible:,} replicates crash or break a limit at the {name} under test. Their deviance counts as "
            f"infinite{exception}."
        )
    if crashing := [_number(point.value) for point in grid if not point.held.feasible]:
        cautions.append(f"The real catches crash the stock, or a limit is broken, at {name} = {'; '.join(crashing)}.")
    if stalled := [_number(point.value) for point in grid if point.held.feasible and not point.held.converged]:
        problems.append(f"The fit to the real data did not converge at {name} = {'; '.join(stalled)}.")
    if not test.best.converged:
        problems.append("The free fit to the real data did not converge. The likelihood may rise right up to a crash.")
    return problems, cautions


def _judge_crossings(
    test: DevianceTest, grid: list[GridPoint], name: str, chosen_grid: bool, problems: list[str], cautions: list[str]
) -> None:
    crossings = {level: test.crossing(grid, 1 - level) for level in LEVELS}
    if missing := [level for level, crossing in crossings.items() if np.isnan(crossing.value)]:
        span = f"{name} from {_number(grid[0].value)} to {_number(grid[-1].value)}"
        advice = (
            "Widen the grid, or let it find its own values."
            if chosen_grid
            else "The data reject nothing down to the parameter's own lower bound."
        )
        text = f"No crossing on the grid ({span}) for the {_percents(missing)} bound. {advice}"
        (problems if len(missing) == len(LEVELS) else cautions).append(text)
    if at_edge := [level for level, crossing in crossings.items() if crossing.value == test.edge]:
        cautions.append(
            f"No crossing for the {_percents(at_edge)} bound: nothing is rejected down to "
            f"{name} = {_number(test.edge)}, the least that is possible with these catches. That value is given."
        )
    for level, crossing in crossings.items():
        if crossing.lower_stretch and np.isfinite(crossing.value):
            ends = dict.fromkeys((min(crossing.lower_stretch), max(crossing.lower_stretch)))
            values = " to ".join(map(_number, ends))
            cautions.append(
                f"Below the {100 * level:g}% bound lies a stretch that is not rejected either: {name} = {values}."
            )


def _percents(levels: Sequence[float]) -> str:
    return ", ".join(f"{100 * level:g}%" for level in levels)


def _number(value: float | None) -> str:
    return f"{value:,.0f}" if value and abs(value) >= 1000 else f"{value:.5g}"
