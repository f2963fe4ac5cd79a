"""Weigh models of the same data against each other, by evidence or by information criteria."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.model.assessment import Assessment
from jaxwhale.observations.base import Observation
from jaxwhale.observations.custom import Custom
from jaxwhale.observations.measurement import Measurement

_COUNT_DISTRIBUTIONS = ("poisson", "negative-binomial", "binomial")


class Candidate(NamedTuple):
    """What is known of one model; NaN for what is not. Likelihoods are complete with their constants."""

    fit_log_likelihood: float
    parameters: float  # every one that is estimated, closed forms included
    rows: int
    best_draw: float  # the largest log likelihood among its posterior draws; NaN with process error
    log_evidence: float  # up to a constant for each of its flat priors
    flat_priors: frozenset


class Ranking(NamedTuple):
    """Arrays are [model]."""

    log_evidence: np.ndarray  # NaN where it cannot be compared
    bayes_factor: np.ndarray
    likelihood_ratio: np.ndarray
    criterion: str  # aic or aicc
    delta: np.ndarray
    weight: np.ndarray
    weighted_by: str
    unmatched: np.ndarray  # whether its evidence is withheld for a flat prior that the others lack


def data_set(model: Assessment) -> tuple:
    """Equal for models of the same rows with the same weights, however these are grouped into observations.

    A weight on rows of estimated variance leaves no density that another kind of weight could be compared with. Nor can
    the probability of a count be set against a density, which depends on the unit and may exceed 1.
    """
    rows = [
        (int(year), f"{value + 0.0:.10g}", float(o.weight), o.spread_weight is not None, measure)
        for o in jax.device_get(model.observations)
        for year, value, measure in zip(o.years, o.observed, _measures(model, o), strict=True)
    ]
    return tuple(sorted(rows))


def _measures(model: Assessment, observation: Observation) -> list[str]:
    """What the likelihood of each row is. Every density is that of the value itself, even a lognormal one."""
    if isinstance(observation, Measurement) and observation.samples is not None:
        return [f"probability given a total of {total:.10g}" for total in np.asarray(observation.trials)]
    if isinstance(observation, Measurement):
        discrete = observation.distribution in _COUNT_DISTRIBUTIONS
    else:
        discrete = _is_discrete(model, observation) if isinstance(observation, Custom) else observation.counts
    return ["probability" if discrete else "density"] * len(observation.years)


def _is_discrete(model: Assessment, observation: Custom) -> bool:
    """A user's distribution exists only within a trace. Nothing is compiled."""

    def chances(model: Assessment, observation: Custom) -> tuple[jax.Array, jax.Array] | None:
        effects = jnp.zeros(model.effect_count)
        values = model.solve(model.parameters.start, effects)[0]
        return observation.noise(model.run(values, effects), values).chances(observation.observed)

    return jax.eval_shape(chances, model, observation) is not None


def flat_priors(model: Assessment) -> frozenset:
    """Each closed form with its rows. It has a flat prior, whose arbitrary height cancels only where it is shared."""
    return frozenset(
        (kind, tuple(sorted(zip(o.years[rows].tolist(), o.observed[rows].round(9).tolist(), strict=True))))
        for o in jax.device_get(model.observations)
        for rows, label in ((o.series == number, label) for number, label in enumerate(o.labels))
        for kind in ("q", "sigma")
        if f"{kind}_{label}" in o.closed_form_names
    )


def corrected_aic(aic: float, parameters: float, rows: int) -> float:
    return aic + 2 * parameters * (parameters + 1) / (rows - parameters - 1) if rows > parameters + 1 else np.nan


def favours_evidence(candidates: Sequence[Candidate]) -> bool:
    """Whether the evidence is known for as many of the models as the AIC is."""
    fitted, evidence = np.isfinite([(c.fit_log_likelihood, c.log_evidence) for c in candidates]).sum(0)
    return bool(evidence >= max(fitted, 1))


def rank(candidates: Sequence[Candidate], by_evidence: bool) -> Ranking:
    """The candidates are distinct models of one data set."""
    fitted, counts, _, drawn, evidence = np.array([candidate[:-1] for candidate in candidates], float).T
    known = np.isfinite(evidence)
    kinds = {c.flat_priors for c, has in zip(candidates, known, strict=True) if has}
    shared = len(kinds) == 1 and known.sum() > 1
    unmatched = known & np.array([bool(c.flat_priors) and not shared for c in candidates])

    aic = 2 * counts - 2 * fitted
    aicc = np.array([corrected_aic(a, c.parameters, c.rows) for a, c in zip(aic, candidates, strict=True)])
    criterion, values = ("aicc", aicc) if np.isfinite(aicc).sum() == np.isfinite(aic).sum() else ("aic", aic)
    delta = _behind_best(-values)
    scores, weight = evidence if by_evidence else -delta / 2, np.full(len(candidates), np.nan)
    # Weights among the rest would hide that a model is left out, and the AIC answers another question.
    scored = np.isfinite(scores)
    withheld = len(candidates) > 1 and ((by_evidence and unmatched.any()) or scored.sum() == 1)
    if scored.any() and not withheld:
        weight[scored] = np.exp(scores[scored] - np.logaddexp.reduce(scores[scored]))
    evidence = np.where(unmatched, np.nan, evidence)
    best = drawn if np.isfinite(drawn).all() else np.fmax(fitted, drawn)
    with np.errstate(over="ignore"):
        bayes_factor, likelihood_ratio = np.exp(_behind_best(evidence)), np.exp(_behind_best(best))
    if unmatched.any() and np.isfinite(evidence).sum() == 1:
        bayes_factor[:] = np.nan
    weighted_by = "nothing" if withheld else "evidence" if by_evidence else criterion
    return Ranking(evidence, bayes_factor, likelihood_ratio, criterion, delta, weight, weighted_by, unmatched)


def mixture(draws: Sequence[dict[str, np.ndarray]], weights: np.ndarray, size: int, seed: int) -> dict[str, np.ndarray]:
    """About `size` draws from the models' posteriors, in proportion to their weights."""
    rng = np.random.default_rng(seed)
    picks = [
        rng.integers(next(iter(own.values())).size, size=round(weight * size)) if own else np.zeros(0, int)
        for own, weight in zip(draws, weights, strict=True)
    ]
    return {
        name: np.concatenate([own[name].ravel()[rows] for own, rows in zip(draws, picks, strict=True)])
        for name in draws[0]
    }


def _behind_best(values: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(values) - values
