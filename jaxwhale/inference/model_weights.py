"""Weigh models of the same data against each other, by evidence or by information criteria."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxwhale.model.assessment import Assessment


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

    A weight on rows of estimated variance leaves no density that another kind of weight could be compared with.
    """
    rows = [
        (int(year), round(float(value), 9), float(o.weight), o.spread_weight is not None)
        for o in jax.device_get(model.observations)
        for year, value in zip(o.years, o.observed, strict=True)
    ]
    return tuple(sorted(rows))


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


def rank(candidates: Sequence[Candidate]) -> Ranking:
    fitted, counts, _, drawn, evidence = np.array([candidate[:-1] for candidate in candidates], float).T
    known = np.isfinite(evidence)
    kinds = {c.flat_priors for c, has in zip(candidates, known, strict=True) if has}
    shared = len(kinds) == 1 and known.sum() > 1
    unmatched = known & np.array([bool(c.flat_priors) and not shared for c in candidates])

    aic = 2 * counts - 2 * fitted
    aicc = np.array([corrected_aic(a, c.parameters, c.rows) for a, c in zip(aic, candidates, strict=True)])
    criterion, values = ("aicc", aicc) if np.isfinite(aicc).sum() == np.isfinite(aic).sum() else ("aic", aic)
    delta = _behind_best(-values)
    by_evidence = known.sum() >= max(np.isfinite(delta).sum(), 1)
    scores, weight = evidence if by_evidence else -delta / 2, np.full(len(candidates), np.nan)
    # Weights among the rest would hide that a model is left out, and the AIC answers another question.
    withheld = by_evidence and unmatched.any() and len(candidates) > 1
    if (scored := np.isfinite(scores)).any() and not withheld:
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
