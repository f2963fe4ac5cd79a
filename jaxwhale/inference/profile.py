"""Likelihood profiles of a parameter or a derived quantity."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxwhale.inference.maximum_likelihood import Estimate, Optimum, best_of, compiled_optimise, fit_from
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.workers import call_compiled, progress, spread

_ROOT_STEP = 0.3  # the spacing aimed for, in the square root of the deviance
_OVERSHOOT = 0.4
_MAX_POINTS = 60


class Point(NamedTuple):
    value: float
    optimum: Optimum
    root: float  # square root of the deviance; infinite where the value is impossible


class Side(NamedTuple):
    points: list[Point]
    limit: float  # NaN if the profile never rises far enough
    reason: str  # crossing, bound, edge (of what is possible) or open


class Profiler:
    def __init__(self, model: Assessment, estimate: Estimate, name: str) -> None:
        self.model, self.name, self.best = model, name, estimate.optimum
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
        self.scale = min(error, size) if error > 0 else 0.1 * size

    def at(self, value: float, near: Optimum) -> Point:
        """Refit from a neighbour and from the estimate, in case the neighbour has strayed to a worse valley."""
        optimum = best_of([self._refit(value, start.theta) for start in (near, self.best)])
        root = np.sqrt(max(2 * float(optimum.nll - self.best.nll), 0)) if optimum.feasible else np.inf
        return Point(value, optimum, root)

    def sides(self, level: float) -> list[Side]:
        threshold, sides = float(ndtri((1 + level) / 2)), []
        with progress(f"profiling {self.name}", 2, "sides") as bar:
            for side in spread(self.side, [(-1, threshold), (1, threshold)]):
                sides.append(side)
                bar.update()
        return sides

    def side(self, sign: int, threshold: float) -> Side:
        """Walk outwards until the root of the deviance is past `threshold`, then close in on the crossing."""
        bound = self.bounds[sign > 0]
        points, step = [Point(self.centre, self.best, 0.0)], _ROOT_STEP * self.scale
        while points[-1].root < threshold + _OVERSHOOT and points[-1].value != bound and len(points) < _MAX_POINTS:
            last = points[-1]
            points.append(self.at(float(np.clip(last.value + sign * step, *self.bounds)), last.optimum))
            step *= np.clip(_ROOT_STEP / max(points[-1].root - last.root, 1e-9), 0.5, 2.0)
        if points[-1].root < threshold:
            closed = points[-1].value == bound and not (self.open_ended and sign > 0)
            return Side(points[1:], bound if closed else np.nan, "bound" if closed else "open")
        last_inside = max(i for i, point in enumerate(points) if point.root < threshold)
        inside, outside = points[last_inside : last_inside + 2]
        for attempt in range(30):
            share = (threshold - inside.root) / (outside.root - inside.root)
            share = np.clip(share, 0.02, 0.98) if np.isfinite(outside.root) and attempt < 8 else 0.5
            point = self.at(inside.value + share * (outside.value - inside.value), inside.optimum)
            if abs(point.root - threshold) < 2e-4:
                return Side([*points[1:], point], point.value, "crossing")
            inside, outside = (point, outside) if point.root < threshold else (inside, point)
            if abs(outside.value - inside.value) < 1e-4 * self.scale:
                break
        return Side([*points[1:], inside], inside.value, "crossing" if np.isfinite(outside.root) else "edge")

    def _refit(self, value: float, start: np.ndarray) -> Optimum:
        if self.position is not None:
            return fit_from(self.model, start, (self.position, value))
        parameters, goal = self.model.parameters, np.array([value, self.scale])
        return call_compiled(
            compiled_optimise, self.model, start, parameters.lower, parameters.upper, True, goal, self.name
        )
