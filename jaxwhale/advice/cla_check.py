"""The Catch Limit Algorithm a second time, in NumPy and by another method, to verify `cla` on the data at hand.

It shares neither code nor constants with `cla`. For each productivity, the trajectories of all K form a curve. The
catches cut off its lower end and growth stretches it, so every few years its points are spread evenly again by
interpolation. No least K is sought and no derivative is taken: a cell's prior weight is its width in depletion.
"""

from typing import NamedTuple

import numpy as np

# Productivities, points, and the usual relative error. A disagreement is settled by the finer ones.
_RESOLUTIONS = ((20, 160, 0.006), (32, 320, 0.0015), (64, 800, 0.0003), (160, 2400, 0.0))
_YEARS_BETWEEN_SPREADS = 12
_BIAS_POINTS = 32


class Evidence(NamedTuple):
    """What the algorithm is told of one area. Times count from the first year of `catches`."""

    catches: np.ndarray  # up to the year before the limit's
    times: np.ndarray
    estimates: np.ndarray
    covariance: np.ndarray  # of the logs of the positive estimates
    one_sighting: np.ndarray


class Tolerance(NamedTuple):
    """Either is enough: near the protection level, a limit changes by any factor for a tiny change of percentile."""

    relative: float
    percentile: float


class _Cells(NamedTuple):
    """Of the posterior, with the limit for a slope of 1 at both ends of each."""

    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray

    def limit(self, percentile: float) -> float:
        widths = np.maximum(self.high - self.low, 1e-200)

        def chance_below(level: float) -> float:
            return float((self.weights * np.clip((level - self.low) / widths, 0, 1)).sum())

        if chance_below(0.0) >= percentile:
            return 0.0
        low, high = 1e-20 * self.high.max(), self.high.max()
        for _ in range(22):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if chance_below(middle) < percentile else (low, middle)
        return float(high)


def disputed(limit: float, evidence: Evidence, percentile: float, slope: float, tolerance: Tolerance) -> float | None:
    """The limit by this method, if `limit` is not within the tolerance of it."""
    if not (evidence.estimates > 0).any():
        return None if limit == 0 else 0.0
    for productivities, points, error in _RESOLUTIONS:
        if 3 * error > tolerance.relative:
            continue
        cells = _posterior(evidence, productivities, points)
        own = slope * cells.limit(percentile)
        if abs(limit - own) <= tolerance.relative * own:
            return None
        least, most = (slope * cells.limit(percentile + side * tolerance.percentile) for side in (-1, 1))
        if least <= limit <= most:
            return None
    return own


def _posterior(evidence: Evidence, productivities: int, points: int) -> _Cells:
    angles = np.pi * (np.arange(productivities)[:, None] + 0.5) / productivities
    productivity = 0.025 * (1 - np.cos(angles))
    curves = _curves(evidence, 1.4184 * productivity, points)
    # A very depleted stock lies within the first few cells, so those are divided geometrically.
    near = points // 12
    places = np.r_[np.geomspace(1e-6, near, 8 * near, endpoint=False), near:points]
    per_whale, missing, *surveyed = _at(curves, np.tile(places, (productivities, 1)))
    whales = np.maximum(1 - np.array(surveyed), 1e-100) / per_whale
    log_likelihood = _log_likelihood(evidence, whales)
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    weights = (likelihood[:, 1:] + likelihood[:, :-1]) * np.maximum(-np.diff(missing), 0) * np.sin(angles)
    limits = productivity / per_whale * np.maximum(1 - missing, 0.54) * (0.46 - missing)
    matter = ~(weights < 1e-12 * weights.max())
    return _Cells(limits[:, :-1][matter], limits[:, 1:][matter], weights[matter] / weights.sum())


def _curves(evidence: Evidence, growth: np.ndarray, points: int) -> np.ndarray:
    """[quantity, productivity, point]: 1/K; the share of K that is missing at the end; and at each survey."""
    catches = evidence.catches if evidence.catches.any() else np.r_[evidence.catches[1:], 1.0]
    first, end = int(np.argmax(catches > 0)), len(catches)
    curves = np.zeros((2 + len(evidence.times), len(growth), points))
    curves[0] = 1 / np.geomspace(catches.max() / 2, 3000 * max(catches.sum(), evidence.estimates.max()), points)
    for t in range(first, end):
        missing = curves[1]
        curves[1] = np.minimum(missing * (1 - growth * (1 - missing) * (2 - missing)) + catches[t] * curves[0], 1.5)
        curves[2:][evidence.times == t + 1] = curves[1]
        if (end - 1 - t) % _YEARS_BETWEEN_SPREADS == 0:
            filled = np.r_[True, True, evidence.times <= t + 1]
            curves[filled] = _at(curves[filled], _even_places(curves[0], curves[1]))
    return curves


def _even_places(per_whale: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fractional indices at even distances along each curve, from where the stock just survives."""
    indices = np.arange(missing.shape[1])
    distances = -np.log(per_whale) - 8 * missing + 1e-9 * indices
    places = np.empty(missing.shape)
    for row, (distance, own) in enumerate(zip(distances, missing, strict=True)):
        start = np.interp(-1.0, -own, distance)
        places[row] = np.interp(start + (distance[-1] - start) * indices / indices[-1], distance, indices)
    return places


def _at(curves: np.ndarray, places: np.ndarray) -> np.ndarray:
    count, rows, points = curves.shape
    left = np.minimum(places.astype(int), points - 2)
    flat, cells = curves.reshape(count, -1), left + points * np.arange(rows)[:, None]
    before = flat.take(cells, 1)
    return before + (places - left) * (flat.take(cells + 1, 1) - before)


def _log_likelihood(evidence: Evidence, whales: np.ndarray) -> np.ndarray:
    """With the bias b integrated out numerically, over x = ln b."""
    seen = evidence.estimates > 0
    misses = np.log(evidence.estimates[seen, None, None] / whales[seen])
    precision = np.linalg.inv(evidence.covariance) / 16
    total = precision.sum()
    best = np.einsum("i,ijk->jk", precision.sum(0), misses) / total
    misses -= best
    scatter = (misses * np.einsum("ij,jkl->ikl", precision, misses)).sum(0)
    sightings = (whales[~seen] / evidence.one_sighting[~seen, None, None]).sum(0) / 16
    peak = np.minimum(best + 1 / total, np.log(1.6667))
    if not seen.all():
        low = np.minimum(peak, -np.log(sightings + 1e-300)) - 1
        for _ in range(20):
            middle = (low + peak) / 2
            rising = 1 - total * (middle - best) - sightings * np.exp(middle) > 0
            low, peak = np.where(rising, middle, low), np.where(rising, peak, middle)

    def height(x: np.ndarray) -> np.ndarray:
        return x - total * (x - best) ** 2 / 2 - (0 if seen.all() else sightings * np.exp(x))

    reach, top = min(6 / np.sqrt(total), 16), height(peak)
    low, high = peak - reach, np.minimum(peak + reach, np.log(1.6667))
    nodes, spans = np.polynomial.legendre.leggauss(_BIAS_POINTS)
    area = sum(
        span * np.exp(np.clip(height(low + (high - low) * (node + 1) / 2) - top, -100, 1))
        for node, span in zip(nodes, spans, strict=True)
    )
    return top + np.log(area * (high - low)) - scatter / 2
