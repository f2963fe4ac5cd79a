"""How well a model predicts each point of the data from the others (Vehtari, Gelman and Gabry 2017).

Pareto-smoothed importance sampling gives that from the one posterior, unless a point is too influential. Among a
handful of surveys one often is, so a few such points are left out in earnest, and the posterior drawn again.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxwhale.inference import importance, sampling
from jaxwhale.inference.arviz_bridge import smoothed_weights
from jaxwhale.inference.pointwise import first_rows, log_likelihoods
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.observations.base import Observation
from jaxwhale.observations.sex_ratio import SexRatio

_LARGEST_K = 0.7
_MOST_REFITS = 6
_MOST_DRAWS = 8000
_STEADY = 0.1  # a log likelihood that varies less over all draws has no tail to smooth
_LEAST_EFFECTIVE = 100  # draws behind a refitted point's density
_REFIT = sampling.usual_effort("sir")._replace(draws=10_000, min_ess=5000, max_draws=200_000)


class Loo(NamedTuple):
    """Points are in an order that the data alone decide, however they are grouped into observations."""

    densities: np.ndarray  # [point]: the log of its predictive density
    keys: tuple  # what each point is
    pareto_k: float  # the largest among the points that were not refitted
    refits: int


class NoLooError(Exception):
    """Why it would not be valid."""


def leave_one_out(model: Assessment, points: Points, efficiency: float, seed: int) -> Loo:
    """`efficiency` is the effective sample size for each draw."""
    observations = jax.device_get(model.observations)
    _require_separable(observations)
    thinned = points.thinned(_MOST_DRAWS)
    log_likelihood = np.hstack(log_likelihoods(model, thinned))
    if not np.isfinite(log_likelihood).all():
        raise NoLooError("some draws give a point of the data no density")
    densities, shapes = log_likelihood.mean(0), np.zeros(log_likelihood.shape[1])
    efficiency = min(efficiency * len(points.effects) / len(thinned.effects), 1.0)
    for point in np.flatnonzero(np.ptp(log_likelihood, axis=0) > _STEADY).tolist():
        weights, shapes[point] = smoothed_weights(log_likelihood[:, point], efficiency)
        densities[point] = logsumexp(weights + log_likelihood[:, point]) - logsumexp(weights)
    places = [(i, rows) for i, o in enumerate(observations) for rows in _rows_of_points(o)]
    influential = np.flatnonzero(~(shapes < min(_LARGEST_K, 1 - 1 / np.log10(len(log_likelihood))))).tolist()
    linked = any(_is_linked(observations[places[point][0]]) for point in influential)
    if len(influential) > _MOST_REFITS or (len(influential) and (model.effect_count or linked)):
        names = ", ".join(dict.fromkeys(observations[places[point][0]].name for point in influential))
        raise NoLooError(
            f"{len(influential)} of {len(places)} points (in {names}) are too influential, with Pareto k up to "
            f"{np.nanmax(shapes):.2f}"
        )
    for point in influential:
        densities[point] = _refitted(model, *places[point], point, seed)
    keys = [
        (int(observations[i].years[rows[0]]), *observations[i].observed[rows].round(9).tolist()) for i, rows in places
    ]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    largest = float(max(np.delete(shapes, influential), default=np.nan))
    return Loo(densities[order], tuple(keys[point] for point in order), largest, len(influential))


def total(densities: np.ndarray) -> tuple[float, float]:
    """Their sum, and its standard error over other data sets of this size."""
    error = np.sqrt(len(densities) * densities.var(ddof=1)) if len(densities) > 1 else np.nan
    return float(densities.sum()), float(error)


def _rows_of_points(observation: Observation) -> list[np.ndarray]:
    return np.split(np.arange(len(observation.years)), first_rows(observation)[1:])


def _is_linked(observation: Observation) -> bool:
    """A mask does not take one row out of several that are correlated."""
    return any(getattr(observation, key, None) is not None for key in ("correlation", "year_links"))


def _require_separable(observations: tuple[Observation, ...]) -> None:
    if not observations:
        raise NoLooError("it has no data")
    for o in observations:
        if isinstance(o, SexRatio):
            raise NoLooError(f"the data of {o.name} are also the catches, so none can be left out")
        weight = 1.0 if o.spread_weight is None else float(o.spread_weight)
        if o.estimated_variances and (o.degrees_of_freedom() <= weight).any():
            raise NoLooError(f"a series of {o.name} is so short that its closed-form sigma needs every value")


def _refitted(model: Assessment, position: int, rows: np.ndarray, point: int, seed: int) -> float:
    observations = list(model.observations)
    used = np.array(observations[position].used)
    used[rows] = 0
    observations[position] = replace(observations[position], used=jax.device_put(used))
    without = replace(model, observations=tuple(observations))
    drawn = sampling.by_sir(without, importance.pilot(without, seed), _REFIT, seed, None)
    logs = np.hstack(log_likelihoods(model, Points(drawn.description.values, drawn.effects)))[:, point]
    effective = importance.effective_size(logs) * min(drawn.statistics["ess"] / len(logs), 1)
    if drawn.problems or not effective >= _LEAST_EFFECTIVE:
        name, year = observations[position].name, int(observations[position].years[rows[0]])
        raise NoLooError(f"the other data say too little about {name} in {year} for its prediction to be computed")
    return float(logsumexp(logs) - np.log(len(logs)))
