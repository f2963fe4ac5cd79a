"""Likelihood profiles of a parameter or a derived quantity.

The interval runs from the least to the greatest value among all the points that the data accept. A walk from the
estimate follows one branch only, so other accepted points are looked for, and it goes on from any that leads
further. A minimum has a branch for each year that could be the lowest.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxwhale.inference.holding import Goal, extreme_of, for_holding
from jaxwhale.inference.local_fits import Optimum, best_of, fit_each, fit_from, fits_of, start_at
from jaxwhale.inference.maximum_likelihood import SAME_NLL, Estimate, estimates_at, fit_from_many
from jaxwhale.inference.profile_ends import judge_ends
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import run_each, together
from jaxwhale.numerics.progress import progress

_ROOT_STEP = 0.3  # the spacing aimed for, in the square root of the deviance
_OVERSHOOT = 0.4
_MAX_POINTS = 60
_ROUNDING = 1e-10  # a relative standard error so small is that of a constant, and no guide to the steps
_SCOUTING_STEP, _SCOUTING_STARTS = 0.8, 12
_MOST_BRANCHES = 6
_MOST_MISS = 0.005  # in standard errors; an extreme that stays further from its value cannot reach it
_YEARS_TRIED, _YEARS_SCREENED, _YEARS_FITTED = 64, 256, 6  # without random effects; and with them, where fits are slow
_ENDS = {
    "bound": "The {side} limit of {name} is its bound: the data do not exclude it.",
    "edge": "The {side} limit of {name} is the last value that the model can reach, not a limit set by the data.",
    "open": "The data set no {side} limit on {name}.",
}


class Point(NamedTuple):
    value: float
    optimum: Optimum
    root: float  # square root of the deviance; infinite where the value is impossible

    @property
    def stalled(self) -> bool:
        return self.optimum.moved is not None and bool(self.optimum.moved.stalled)


class Side(NamedTuple):
    points: list[Point]
    limit: float  # NaN if the profile never rises far enough
    reason: str  # crossing, bound, edge (of what is possible) or open
    outside: Point | None = None  # the rejected point beside the limit, where the profile leaps over the threshold


class Profiler:
    def __init__(self, model: Assessment, estimate: Estimate, name: str) -> None:
        self.model, self.name, self.estimate, self.best = model, name, estimate, estimate.optimum
        self.lowest_nll = float(self.best.nll)  # that any of its fits has reached
        self.centre = float(estimate.description.quantities[name])
        free = model.parameters.free
        self.position = free.index(name) if name in free else None
        self.bounds, self.open_ended, size = (-np.inf, np.inf), False, abs(self.centre) or 1.0
        if self.position is not None:
            parameters = model.parameters
            self.bounds = tuple(float(np.asarray(a)[self.position]) for a in (parameters.lower, parameters.upper))  # type: ignore[assignment]
            self.open_ended = bool(np.asarray(parameters.open_ended)[self.position])
            size = float(np.hypot(np.asarray(parameters.scale)[self.position], self.centre))
        error = estimate.uncertainty.standard_errors[name]
        self.scale = min(error, size) if error > _ROUNDING * size else 0.1 * size
        self.quantity, self.holding = dict(model.derived).get(name), for_holding(model, name)
        self.year = -1  # the position of the year that is held at an extreme, or -1 to have it chosen

    @property
    def moves_effects(self) -> bool:
        """Whether the quantity depends on the random effects, as far as the estimate shows."""
        return (
            bool(self.model.effect_count)
            and self.position is None
            and (
                bool(self.estimate.sensitivity.effect_variances[self.name] != 0)
                or any(part.is_extreme for part in (self.quantity.parts if self.quantity else ()))
            )
        )

    def at(self, value: float, near: Optimum) -> Point:
        """Refit from a neighbour and from the estimate, in case the neighbour has strayed to a worse valley."""
        best = best_of(self._refits(value, [near, self.best]))
        if best.feasible and not best.converged:
            best = best_of([best, *self._refits(value, [best])])
        return self._point(value, best)

    def sides(self, level: float) -> list[Side]:
        threshold, sides = float(ndtri((1 + level) / 2)), []
        with progress(f"profiling {self.name}", 3, "steps") as bar:
            outposts = self._outposts(threshold)
            bar.update()
            for side in together(self.side, [(-1, threshold, outposts), (1, threshold, outposts)]):
                sides.append(side)
                bar.update()
        return sides

    def side(self, sign: int, threshold: float, outposts: list[Point]) -> Side:
        side = self.walk(Point(self.centre, self.best, 0.0), sign, threshold)
        for _ in range(_MOST_BRANCHES):
            walker, beyond = self, self._beyond(side, sign, threshold, outposts)
            if beyond is None:
                walker, beyond = self._in_another_year(side, sign, threshold)
            if beyond is None:
                break
            further = walker.walk(beyond, sign, threshold)
            passed = [point for point in side.points if sign * point.value < sign * beyond.value]
            side = further._replace(points=[*self._revisited(passed, beyond, sign), beyond, *further.points])
        return side

    def walk(self, start: Point, sign: int, threshold: float, scouting: bool = False) -> Side:
        """Go outwards until the root of the deviance is past `threshold`, then close in on the crossing."""
        stride, tolerance = (_SCOUTING_STEP, 0.05) if scouting else (_ROOT_STEP, 2e-4)
        bound, points, step = self.bounds[sign > 0], [start], stride * self.scale
        while points[-1].root < threshold + _OVERSHOOT and points[-1].value != bound and len(points) < _MAX_POINTS:
            last = points[-1]
            points.append(self.at(float(np.clip(last.value + sign * step, *self.bounds)), last.optimum))
            step *= np.clip(stride / max(points[-1].root - last.root, 1e-9), 0.5, 2.0)
        if points[-1].root < threshold:
            closed = points[-1].value == bound and not (self.open_ended and sign > 0)
            return Side(points[1:], bound if closed else np.nan, "bound" if closed else "open")
        last_inside = max(i for i, point in enumerate(points) if point.root < threshold)
        inside, outside = points[last_inside : last_inside + 2]
        for attempt in range(8 if scouting else 30):
            share = (threshold - inside.root) / (outside.root - inside.root)
            share = np.clip(share, 0.02, 0.98) if np.isfinite(outside.root) and attempt < 8 else 0.5
            point = self.at(inside.value + share * (outside.value - inside.value), inside.optimum)
            if abs(point.root - threshold) < tolerance:
                return Side([*points[1:], point], point.value, "crossing")
            inside, outside = (point, outside) if point.root < threshold else (inside, point)
            if abs(outside.value - inside.value) < 1e-4 * self.scale:
                break
        return Side([*points[1:], inside], inside.value, "crossing" if np.isfinite(outside.root) else "edge", outside)

    def _outposts(self, threshold: float) -> list[Point]:
        """Points in or near the accepted set: other optima and, for a derived quantity, the parameters' profiles."""
        optima = [self.best]
        for other in fit_from_many(self.model, self.best.theta, _SCOUTING_STARTS, 0):
            if other.feasible and not any(self._same(other, known) for known in optima):
                optima.append(other)
        optima = [optimum for optimum in optima if self._point(0.0, optimum).root < threshold]
        found = optima[1:]
        if self.position is None:
            scouts = [Profiler(self.model, self.estimate, name) for name in self.model.drivers]
            walks = [
                (scout, self._point(float(start.theta[scout.position]), start), sign, threshold, True)
                for scout in scouts
                for start in optima
                for sign in (-1, 1)
            ]
            found += [point.optimum for side in together(Profiler.walk, walks) for point in side.points]
        near = [optimum for optimum in found if self._point(0.0, optimum).root < threshold + 0.1]
        estimates = estimates_at(self.model, near)
        return [self._point(float(one.description.quantities[self.name]), one.optimum) for one in estimates]

    def _same(self, one: Optimum, other: Optimum) -> bool:
        """In one valley: as likely as each other, and as the point between them."""
        if abs(one.nll - other.nll) > SAME_NLL:
            return False
        between = fit_from(self.model, (one.theta + other.theta) / 2, search=False)
        return bool(between.feasible and between.nll < one.nll + 0.1)

    def _beyond(self, side: Side, sign: int, threshold: float, outposts: list[Point]) -> Point | None:
        """An accepted point past the side's limit, if an outpost is one or leads to one."""
        if side.reason not in ("crossing", "edge"):
            return None
        value = float(np.clip(side.limit + sign * 0.01 * self.scale, *self.bounds))
        found = [point for point in outposts if sign * point.value >= sign * value and point.root < threshold]
        if not found:
            found = [self._point(value, fit) for fit in self._refits(value, [point.optimum for point in outposts])]
        return max((p for p in found if p.root < threshold), key=lambda p: (sign * p.value, -p.root), default=None)

    def _in_another_year(self, side: Side, sign: int, threshold: float) -> tuple["Profiler", Point | None]:
        """An accepted point past the limit of an extreme, and a profiler that holds the year which leads there."""
        value, count = side.limit + sign * 0.01 * self.scale, self.model.year_count
        if side.reason not in ("crossing", "edge") or not self._outwards(value):
            return self, None

        def spaced(most: int) -> list[int]:
            return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()

        years = spaced(_YEARS_SCREENED if self.model.effect_count else _YEARS_TRIED)
        if self.model.effect_count:
            rises = [fit.nll for fit in self._held(value, [(self.best, year) for year in years], search=False)]
            years = sorted({*spaced(_YEARS_FITTED), *(years[i] for i in np.argsort(rises)[:_YEARS_FITTED])})
        points = [self._point(value, fit) for fit in self._held(value, [(self.best, year) for year in years])]
        order = np.argsort([point.root for point in points])
        # The best year may be a neighbour of one that was tried.
        chosen = self._point(value, best_of(self._refits(value, [points[i].optimum for i in order[:3]])))
        if chosen.root < min(threshold, points[order[0]].root + 1e-3):
            return self, chosen
        walker = copy(self)
        walker.year = years[order[0]]
        return walker, points[order[0]] if points[order[0]].root < threshold else None

    def _outwards(self, value: float) -> bool:
        """Whether the quantity is an extreme, and the value more extreme than its estimate."""
        extreme = extreme_of(self.model, self.name)
        return extreme is not None and (value > self.centre if extreme.kind == "maximum" else value < self.centre)

    def _revisited(self, points: list[Point], beyond: Point, sign: int) -> list[Point]:
        """`points`, each replaced by the other branch's where that fits better."""
        revisited, near = [], beyond.optimum
        for point in sorted(points, key=lambda point: -sign * point.value):
            other = self._point(point.value, self._refits(point.value, [near])[0])
            near = other.optimum if other.optimum.feasible else near
            revisited.append(min(point, other, key=lambda point: point.root))
        return revisited[::-1]

    def _point(self, value: float, optimum: Optimum) -> Point:
        if not optimum.feasible or (optimum.moved is not None and optimum.moved.miss > _MOST_MISS):
            return Point(value, optimum, np.inf)
        self.lowest_nll = min(self.lowest_nll, float(optimum.nll))
        return Point(value, optimum, np.sqrt(max(2 * float(optimum.nll - self.best.nll), 0)))

    def _refits(self, value: float, starts: list[Optimum]) -> list[Optimum]:
        if self.position is not None:
            return fit_each(self.model, (start.theta for start in starts), (self.position, value))
        return self._held(value, [(start, self.year) for start in starts])

    def _held(self, value: float, starts: list[tuple[Optimum, int]], search: bool = True) -> list[Optimum]:
        """Of a derived quantity, from each start with its year."""
        shared, outwards = start_at(self.model, (), search=search), self._outwards(value)
        held = (
            shared._replace(theta=np.asarray(start.theta), goal=Goal(float(value), self.scale, outwards, year))
            for start, year in starts
        )
        return run_each(fits_of(self.holding, self.name), held)


def judge_profile(profiler: Profiler, sides: list[Side], level: float) -> tuple[list[str], list[str]]:
    """Problems and cautions."""
    name, threshold, problems = profiler.name, float(ndtri((1 + level) / 2)), []
    if (gain := float(profiler.best.nll) - profiler.lowest_nll) > SAME_NLL:
        problems.append(f"The profile of {name} found an NLL {gain:.3g} below the fit's. Fit with more starts.")
    by_word = dict(zip(("lower", "upper"), sides, strict=True))
    cautions = [
        _ENDS[side.reason].format(side=word, name=name) for word, side in by_word.items() if side.reason in _ENDS
    ]
    problems += judge_ends(profiler, by_word)
    possible = [point for side in sides for point in side.points if np.isfinite(point.root)]
    low, high = np.nan_to_num(sides[0].limit, nan=-np.inf), np.nan_to_num(sides[1].limit, nan=np.inf)
    if any(low < p.value < high and p.root > threshold + 0.01 and p.optimum.converged for p in possible):
        cautions.append(f"The data accept separate stretches of {name}. The interval spans them all: see the curve.")
    if failed := sum(not point.optimum.converged for point in possible):
        cautions.append(
            f"{failed} of {len(possible) + 1} fits in the profile of {name} did not converge, and its curve omits them."
        )
    return problems, cautions
