"""Whether two models that are written differently are one model. Their numbers decide, and never their names.

Two Bayesian models are the same if their parameters can be paired so that, at equal quantiles of the priors, they have
the same likelihood. That also holds if one takes a parameter's logarithm, or survival in place of mortality.
Models may agree on all the data and still differ in what a catch does, so the stock must answer a catch alike too.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import expit

from jaxwhale.inference.density import CHUNK, Weights, to_unbounded
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.priors import CutPrior
from jaxwhale.numerics.batches import run_batch

SAME_LOG_LIKELIHOOD = 1e-4
_AGREEING = 0.999  # of the draws; rounding decides whether a few crash
FURTHER_CATCH = 0.01  # a year, of the lowest abundance
SAME_PATH_AT_A_DRAW, _SAME_PATH_AT_AN_ESTIMATE = 1e-6, 1e-3
_STEP_FROM_A_BOUND, _SAME_SLOPE = 1e-3, 0.05
_SHARES = expit(np.linspace(-20, 20, 4001))
_QUARTILES = (0.25, 0.5, 0.75)


class Pairing(NamedTuple):
    """Positions among the free parameters of two models. The others may have no bearing on the stock or the data."""

    ours: np.ndarray
    theirs: np.ndarray
    reversed: np.ndarray  # whether one falls as the other rises


def same_posterior(
    ours: Assessment,
    our_draws: Points,
    theirs: Assessment,
    their_draws: Points,
    same_future: Callable[[np.ndarray, np.ndarray, np.ndarray], bool],
) -> bool:
    """`same_future` is asked last, with our parameters, theirs and the random effects at one draw."""
    if ours.effect_count != theirs.effect_count:
        return False
    rng = np.random.default_rng(0)
    picks = [rng.integers(len(draws.effects), size=CHUNK // 2) for draws in (our_draws, their_draws)]
    effects = np.vstack([our_draws.effects[picks[0]], their_draws.effects[picks[1]]])
    our_shares, their_shares = _shares(ours, our_draws)[picks[0]], _shares(theirs, their_draws)[picks[1]]
    for pairing in _pairings(ours, our_shares, theirs, their_shares):
        back = Pairing(pairing.theirs, pairing.ours, pairing.reversed)
        our_thetas = _at_shares(ours, np.vstack([our_shares, _paired(their_shares, our_shares, back)]))
        their_thetas = _at_shares(theirs, np.vstack([_paired(our_shares, their_shares, pairing), their_shares]))
        one, other = _log_likelihoods(ours, our_thetas, effects), _log_likelihoods(theirs, their_thetas, effects)
        if np.isclose(one, other, rtol=0, atol=SAME_LOG_LIKELIHOOD).mean() >= _AGREEING:
            best = int(np.argmax(one))
            our_theta, their_theta = our_thetas[best], their_thetas[best]
            if _answer_alike(ours, our_theta, theirs, their_theta, effects[best], SAME_PATH_AT_A_DRAW):
                return same_future(our_theta, their_theta, effects[best])
    return False


def same_fit(ours: Assessment, our_theta: np.ndarray, theirs: Assessment, their_theta: np.ndarray) -> bool:
    """For fits with the same maximum and as many parameters.

    Two extensions of one model have that in common if each falls back to it on a bound, but they part beside the bound.
    """
    if ours.effect_count != theirs.effect_count:
        return False
    effects = np.random.default_rng(0).standard_normal(ours.effect_count)
    if not _answer_alike(ours, our_theta, theirs, their_theta, effects, _SAME_PATH_AT_AN_ESTIMATE):
        return False
    one, other = _rises_from_bounds(ours, our_theta, effects), _rises_from_bounds(theirs, their_theta, effects)
    return len(one) == len(other) and np.allclose(one, other, rtol=_SAME_SLOPE, atol=1e-11)


def _priors(model: Assessment) -> list[CutPrior]:
    parameters = model.parameters
    ends = zip(parameters.priors, np.asarray(parameters.lower), np.asarray(parameters.upper), strict=True)
    return [CutPrior(*one) for one in ends]


def _shares(model: Assessment, draws: Points) -> np.ndarray:
    """[draw, free]: about how much of each prior lies below the draw."""
    pairs = zip(model.parameters.free, _priors(model), strict=True)
    return np.stack([np.interp(draws.values[name], prior.quantile(_SHARES), _SHARES) for name, prior in pairs], 1)


def _at_shares(model: Assessment, shares: np.ndarray) -> np.ndarray:
    return np.stack([prior.quantile(column) for prior, column in zip(_priors(model), shares.T, strict=True)], 1)


def _paired(ours: np.ndarray, theirs: np.ndarray, pairing: Pairing) -> np.ndarray:
    """Our shares as those of their parameters. One without a partner keeps its own."""
    moved = theirs.copy()
    moved[:, pairing.theirs] = np.where(pairing.reversed, 1 - ours[:, pairing.ours], ours[:, pairing.ours])
    return moved


def _pairings(
    ours: Assessment, our_shares: np.ndarray, theirs: Assessment, their_shares: np.ndarray
) -> Iterator[Pairing]:
    """By name, and the rest in order. Then by where each posterior lies within its prior."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    our_names, their_names = ours.parameters.free, theirs.parameters.free
    same_name = np.equal.outer(np.array(our_names), np.array(their_names))
    apart = np.subtract.outer(np.arange(len(our_names)), np.arange(len(their_names))) ** 2
    rows, columns = linear_sum_assignment(apart / (apart.sum() + 1) - same_name)
    yield Pairing(rows, columns, np.zeros(len(rows), bool))

    one, other = (np.quantile(shares, _QUARTILES, axis=0) for shares in (our_shares, their_shares))
    direct, opposite = (np.abs(one[:, :, None] - side[:, None, :]).mean(0) for side in (other, 1 - other[::-1]))
    rows, columns = linear_sum_assignment(np.minimum(direct, opposite) - same_name)
    yield Pairing(rows, columns, ((opposite < direct) & ~same_name)[rows, columns])


def _log_likelihoods(model: Assessment, thetas: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """By the program that the samplers have compiled already."""
    weighed = run_batch(Weights(model=model), np.hstack([to_unbounded(model, thetas), effects]))
    return weighed.log_likelihood - weighed.integration


@jax.jit
def _with_further_catch(model: Assessment, theta: Array, effects: Array, whales: Array) -> tuple[Array, Array]:
    """The NLL and the whole stock by year, if `whales` more are taken each year."""
    values = model.solve(theta, effects)[0]
    scope = model.conditions(values, effects)
    past, more = model.removals(scope), whales[:, None, None] / np.prod(model.dynamics.catch_shape)
    parts = {name: part + more / len(past.parts) for name, part in past.parts.items()}
    trajectory = model.run_catches(scope, past._replace(total=past.total + more, parts=parts))
    return model.score(values, trajectory).nll, trajectory.series["total"].sum(1)


def _answer_alike(
    ours: Assessment,
    our_theta: np.ndarray,
    theirs: Assessment,
    their_theta: np.ndarray,
    effects: np.ndarray,
    tolerance: float,
) -> bool:
    """Whether both stocks take the same path under a further catch, in the years that both models have."""
    first, last = max(ours.first_year, theirs.first_year), min(ours.last_year, theirs.last_year)
    if first > last:
        return False

    def path(model: Assessment, theta: np.ndarray, whales: float) -> np.ndarray:
        years = np.arange(model.first_year, model.last_year + 1)
        shared = (years >= first) & (years <= last)
        return np.asarray(_with_further_catch(model, theta, effects, whales * shared)[1])[shared]

    whales = FURTHER_CATCH * float(path(ours, our_theta, 0.0).min())
    return np.allclose(path(ours, our_theta, whales), path(theirs, their_theta, whales), rtol=tolerance, atol=0)


def _rises_from_bounds(model: Assessment, theta: np.ndarray, effects: np.ndarray) -> list[float]:
    """Of the NLL, in order of size, as each parameter on a bound takes a small step inside."""

    def nll(point: np.ndarray) -> float:
        return float(_with_further_catch(model, point, effects, np.zeros(model.year_count))[0])

    inward = (theta <= np.asarray(model.parameters.lower)) * 1.0 - (theta >= np.asarray(model.parameters.upper))
    steps = np.diag(_STEP_FROM_A_BOUND * inward * np.where(theta == 0, 1.0, np.abs(theta)))
    return sorted(nll(theta + step) - nll(theta) for step in steps[inward != 0])
