"""Checks that fit again: jittered starts, retrospective peels and the simulation self-test."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxwhale.diagnostics.residuals import series_of
from jaxwhale.inference.local_fits import Optimum, best_of, fit_each, fit_from
from jaxwhale.inference.maximum_likelihood import Estimate, estimate_at
from jaxwhale.inference.simulation import replicate_of
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import together
from jaxwhale.numerics.progress import progress
from jaxwhale.observations.base import LEAST_FOR_SIGMA

_JITTER = 0.5  # standard deviation in the optimiser's coordinates, roughly that of the log


class Peel(NamedTuple):
    last_year: int  # of the data that it keeps
    next_year: int  # of the first data that it holds out
    estimate: Estimate


def jittered_fits(model: Assessment, theta: np.ndarray, count: int, seed: int) -> list[Optimum]:
    scale = np.asarray(model.parameters.scale)
    shifts = _JITTER * np.random.default_rng(seed).standard_normal((count, len(theta)))
    return fit_each(model, scale * np.sinh(np.arcsinh(theta / scale) + shifts))


def _refit(model: Assessment, theta: np.ndarray) -> Estimate:
    optimum = fit_from(model, theta)
    if not optimum.converged:
        optimum = best_of([optimum, fit_from(model, np.asarray(model.parameters.start))])
    return estimate_at(model, optimum)


def _rows_up_to(model: Assessment, year: int) -> float:
    return sum(o.mask_up_to(year).sum() for o in model.observations)


def peel(model: Assessment, theta: np.ndarray, count: int) -> list[Peel]:
    """Hold out the last year of data, then the last two, and so on, while as many rows as parameters remain."""
    rows = np.concatenate([np.zeros(0, int), *(np.asarray(o.years) for o in model.observations)])
    years = np.unique(rows)[::-1].tolist()
    cuts = [(last, held) for held, last in pairwise(years[: count + 1]) if _rows_up_to(model, last) >= len(theta)]
    estimates = together(_refit, ((model.up_to(last), theta) for last, _ in cuts))
    return [Peel(last, held, estimate) for (last, held), estimate in zip(cuts, estimates, strict=True)]


def hindcast_errors(model: Assessment, peels: list[Peel]) -> dict[tuple[str, str], list[tuple[float, float]]]:
    """By series: each peel's error on the next year's data, and the error of repeating the last value seen."""
    errors = defaultdict(list)
    for last_year, next_year, estimate in peels:
        for series in series_of(model, estimate.description):
            scale = np.log if series.lognormal else np.asarray
            observed, predicted, seen = scale(series.observed), scale(series.predicted), series.years <= last_year
            fitted = seen.sum() >= (LEAST_FOR_SIGMA if series.own_scale else 1)
            for row in np.flatnonzero((series.years == next_year) & fitted):
                pair = abs(observed[row] - predicted[row]), abs(observed[row] - observed[seen][-1])
                errors[series.observation, series.label].append(pair)
    return errors


def self_test(model: Assessment, truth: Estimate, replicates: int, seed: int) -> list[Estimate | None]:
    """Fits to data simulated from the estimate. None where the simulated stock crashed."""
    theta, closed_forms = truth.optimum.theta, truth.description.closed_forms

    def one(number: int) -> Estimate | None:
        simulated = replicate_of(model, theta, closed_forms, seed, number)
        return None if simulated is None else _refit(simulated, theta)

    fits = []
    with progress("self-test", replicates, "replicates") as bar:
        for fitted in together(one, ((number,) for number in range(replicates))):
            fits.append(fitted and fitted._replace(description=fitted.description._replace(series={})))
            bar.update()
    return fits


class Recovery(NamedTuple):
    """How well fits to simulated data recover one quantity."""

    misses: np.ndarray
    coverage: float  # of estimate ± 1.96 standard errors
    intervals: int


def recovery(fits: list[Estimate], name: str, truth: float) -> Recovery:
    misses = np.array([one.description.quantities[name] for one in fits]) - truth
    spreads = np.array([one.uncertainty.standard_errors[name] for one in fits])
    covered = (np.abs(misses) <= 1.96 * spreads)[spreads > 0]
    return Recovery(misses, float(covered.mean()) if len(covered) else np.nan, len(covered))
