"""Lower confidence bounds from simulated distributions of the deviance."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from jaxwhale.inference import line_search
from jaxwhale.inference.local_fits import Optimum, best_of, fit_each, fit_from
from jaxwhale.inference.maximum_likelihood import estimate_at
from jaxwhale.inference.replicates import REAL_DATA, Hypothesis, Outcome, fit_replicates, replicate_deviances
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import together
from jaxwhale.numerics.progress import progress

LEVELS = (0.025, 0.05, 0.1, 0.5)
_FIRST_GRID, _FULL_GRID = 12, 20
_HOPELESS = 30.0  # an observed deviance beyond which the grid need not go
_SURVEY = 40


class Store(Protocol):
    """Where finished chunks are kept, so that a killed run can resume."""

    def load(self, label: float, numbers: range) -> tuple[np.ndarray, np.ndarray] | None: ...

    def save(self, label: float, numbers: range, *arrays: np.ndarray) -> None: ...


class GridPoint(NamedTuple):
    value: float
    held: Optimum  # the fit to the real data at this value
    deviances: np.ndarray  # empty where the value is impossible for the real data
    outcomes: np.ndarray

    def tally(self, outcome: Outcome) -> int:
        return int((self.outcomes == outcome).sum())

    def known_deviances(self, replicates: int) -> np.ndarray:
        """NaN for a fit that failed, and for all where the value is impossible."""
        if not len(self.outcomes):
            return np.full(replicates, np.nan)
        return np.where(self.outcomes == Outcome.FAILED, np.nan, self.deviances)

    def quantile(self, probability: float) -> float:
        """Infinite deviances count; fits that failed do not."""
        deviances = self.deviances[self.outcomes != Outcome.FAILED]
        return float(np.quantile(deviances, probability, method="higher")) if len(deviances) else np.nan


class Crossing(NamedTuple):
    value: float  # NaN if the grid does not hold it
    between: tuple[float, float] | None
    lower_stretch: tuple[float, ...]  # values below the bound that are not rejected either


class DevianceTest:
    """The real data's deviance in one parameter, and its simulated distribution at any value."""

    def __init__(self, model: Assessment, position: int, best: Optimum, dispersion_at: float | None) -> None:
        self.model, self.position, self.best = model, position, best
        self.fits: dict[float, Optimum] = {}
        self.edge: float | None = None  # the lowest possible value, once a search has met it
        self.closed_forms = self._closed_forms(best)
        if line_search.applies(model, position):
            self._search_globally()
        self.closed_forms = self._closed_forms(self.best if dispersion_at is None else self.held(dispersion_at))

    @property
    def estimate(self) -> float:
        return float(self.best.theta[self.position])

    @property
    def upper(self) -> float:
        return float(np.asarray(self.model.parameters.upper)[self.position])

    @property
    def at_infinity(self) -> bool:
        return bool(np.asarray(self.model.parameters.open_ended)[self.position]) and self.estimate >= self.upper

    def held(self, value: float) -> Optimum:
        if value not in self.fits:
            starts = [self.best]
            if usable := [other for other, fit in self.fits.items() if fit.feasible]:
                starts.append(self.fits[min(usable, key=lambda other: abs(other - value))])
            found = best_of(fit_each(self.model, (start.theta for start in starts), (self.position, value)))
            if found.feasible and not found.converged:
                found = best_of([found, fit_from(self.model, found.theta, (self.position, value))])
            self.fits[value] = found
            if self.fits[value].feasible and self.fits[value].nll < self.best.nll - 1e-6:
                self.best = best_of([self.fits[value], fit_from(self.model, self.fits[value].theta)])
        return self.fits[value]

    def observed(self, value: float) -> float:
        held = self.held(value)
        return max(2 * float(held.nll - self.best.nll), 0.0) if held.feasible else np.inf

    def stalled_beside(self, limit: float, sign: int) -> bool:
        """Whether the fit that rejects the next value past a limit stopped short, which overstates the deviance."""
        past = [value for value in self.fits if sign * value > sign * limit]
        fit = self.fits[min(past, key=lambda value: sign * value)] if past else None
        return fit is not None and bool(fit.feasible and not fit.converged)

    def lowest(self, deviance: float) -> float:
        """Going down from the estimate: the last value that is possible and has no more than this deviance."""
        lower, scale = (
            float(np.asarray(a)[self.position]) for a in (self.model.parameters.lower, self.model.parameters.scale)
        )
        inside, step = self.estimate, 0.02 * np.hypot(scale, self.estimate)
        for _ in range(60):
            outside = max(inside - min(step, 0.15 * np.hypot(scale, inside)), lower)
            if self.observed(outside) > deviance:
                break
            if outside == lower:
                return lower
            inside, step = outside, 1.5 * step
        for _ in range(14):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if self.observed(middle) > deviance else (middle, outside)
        if self.edge is None and np.isinf(self.observed(outside)):
            self.edge = float(inside)
        return float(inside)

    def highest(self) -> float:
        """Above the estimate: a possible value past which the data are hopeless, or else the parameter's bound."""
        scale, values = float(np.asarray(self.model.parameters.scale)[self.position]), [self.estimate]
        step = 0.02 * np.hypot(scale, self.estimate)
        while values[-1] < self.upper and len(values) < _SURVEY:
            values.append(float(min(values[-1] + step, self.upper)))
            step *= 1.6
        last = max(i for i, value in enumerate(values) if i == 0 or self.observed(value) <= _HOPELESS)
        inside, outside = values[last], values[min(last + 1, len(values) - 1)]
        if np.isfinite(self.observed(outside)):
            return outside
        for _ in range(14):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if np.isfinite(self.observed(middle)) else (inside, middle)
        return inside

    @staticmethod
    def one_sided(level: float) -> float:
        """The deviance at a one-sided chi-squared bound."""
        return float(ndtri(level)) ** 2

    def profile_bound(self, level: float) -> float:
        """The one-sided chi-squared bound. NaN if the parameter's own lower bound comes first."""
        bound = self.estimate if level >= 0.5 else self.lowest(self.one_sided(level))
        return np.nan if bound <= np.asarray(self.model.parameters.lower)[self.position] else bound

    def first_grid(self) -> list[float]:
        """Dense where the observed deviance is steep, and near the low end of a wide range."""
        low = self.lowest(_HOPELESS)
        if low >= self.estimate:
            return [self.estimate]
        geometric = np.r_[0, np.geomspace(1e-3, 1, _SURVEY - 1)]
        shares = geometric if self.estimate > 3 * low > 0 else np.linspace(0, 1, _SURVEY)
        values = low + (self.estimate - low) * shares
        roots = np.sqrt([min(self.observed(float(value)), 10.0) for value in values[::-1]])[::-1]
        length = np.r_[0, np.cumsum(np.abs(np.diff(roots)) + 5 / _SURVEY)]
        inner = np.interp(np.linspace(0, length[-1], _FIRST_GRID)[1:-1], length, values)
        return sorted({low, *(_rounded(value) for value in inner if low < _rounded(value)), float(values[-1])})

    def simulate(
        self, values: Sequence[float], replicates: int, seed: int, chunk: int, store: Store | None, client: Any
    ) -> list[GridPoint]:
        possible = [value for value in values if self.held(value).feasible]
        pieces = [(v, range(i, min(i + chunk, replicates))) for v in possible for i in range(0, replicates, chunk)]
        done = {piece: saved for piece in pieces if store and (saved := store.load(*piece)) is not None}
        waiting = [piece for piece in pieces if piece not in done]
        tasks = [
            (
                self.model,
                self.position,
                Hypothesis(self.held(v).theta, self.closed_forms, self.best.theta),
                seed,
                np.array(n),
            )
            for v, n in waiting
        ]
        with progress("bootstrap", sum(len(numbers) for _, numbers in waiting), "replicates") as bar:
            for piece, result in zip(waiting, together(replicate_deviances, tasks, client, chunk), strict=True):
                done[piece] = result
                if store:
                    store.save(*piece, *result)
                bar.update(len(piece[1]))

        def gathered(value: float, column: int) -> np.ndarray:
            return np.concatenate([np.zeros(0), *(done[piece][column] for piece in pieces if piece[0] == value)])

        return [GridPoint(v, self.held(v), gathered(v, 0), gathered(v, 1).astype(int)) for v in values]

    def crossing(self, grid: list[GridPoint], probability: float) -> Crossing:
        """The lower end of the accepted stretch that holds the estimate, by linear interpolation."""
        below = [point for point in grid if point.value <= self.estimate][::-1]
        slack = [p.quantile(probability) - self.observed(p.value) if len(p.deviances) else -np.inf for p in below]
        rejected = next((i for i, room in enumerate(slack) if not room >= 0), None)
        if rejected is None:
            # The accepted stretch then ends where the real catches crash the stock, if the grid reaches that far.
            return Crossing(below[-1].value if below and below[-1].value == self.edge else np.nan, None, ())
        stretch = tuple(
            point.value for point, room in zip(below[rejected:], slack[rejected:], strict=True) if room >= 0
        )
        if rejected == 0:
            return Crossing(np.nan, None, stretch)
        low, high = below[rejected].value, below[rejected - 1].value
        gap = slack[rejected - 1] - slack[rejected]
        if np.isinf(slack[rejected]):
            return Crossing(np.nan, (low, high), stretch)
        return Crossing(
            low + (high - low) * (-slack[rejected] / gap if np.isfinite(gap) else 0.0), (low, high), stretch
        )

    def refinements(self, grid: list[GridPoint]) -> list[float]:
        """The middles of the intervals that hold a bound, the most used bounds first."""
        values: list[float] = []
        unbounded = any(np.isnan(self.crossing(grid, 1 - level).value) for level in LEVELS)
        if unbounded and self.edge is None and (lowest := self.lowest(sys.float_info.max)) < grid[0].value:
            values.append(lowest)
        for level in (0.05, 0.1, 0.025, 0.5):
            if between := self.crossing(grid, 1 - level).between:
                middle = _rounded(sum(between) / 2)
                if between[0] < middle < between[1] and middle not in values:
                    values.append(middle)
        return values[: max(_FULL_GRID - len(grid), 0)]

    def _search_globally(self) -> None:
        hypothesis = Hypothesis(self.best.theta, self.closed_forms, self.best.theta)
        pair, _ = fit_replicates(self.model, self.position, hypothesis, 0, np.array([REAL_DATA]))
        if pair.free_nll[0] < self.best.nll - 1e-3:
            theta = np.asarray(pair.free_theta[0])
            held = fit_from(self.model, theta, (self.position, float(theta[self.position])))
            self.best = best_of([self.best, held, fit_from(self.model, theta)])

    def _closed_forms(self, optimum: Optimum) -> dict[str, np.ndarray]:
        return estimate_at(self.model, optimum).description.closed_forms


def monte_carlo_probabilities(level: float, replicates: int) -> tuple[float, float]:
    """The quantiles that give a 95% interval for the bound: first its low end, then its high end.

    With too few replicates the first is 1 or more, and the interval is open.
    """
    half = 1.96 * np.sqrt(level * (1 - level) / replicates)
    return 1 - level + half, 1 - level - half


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
