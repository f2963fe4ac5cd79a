"""Find the entries of a data set that are one model, so that it counts once however often it is given."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice.future import Horizon, Hunt, Outlook, future_shapes
from jaxwhale.api.comparison_entries import Entry, candidate_of, with_evidence
from jaxwhale.api.fit import optimum_of
from jaxwhale.api.model import scenario_of
from jaxwhale.api.sample import points_of
from jaxwhale.inference.model_weights import favours_evidence
from jaxwhale.inference.same_model import (
    FURTHER_CATCH,
    SAME_LOG_LIKELIHOOD,
    SAME_PATH_AT_A_DRAW,
    same_fit,
    same_posterior,
)
from jaxwhale.io.study.identity import same_likelihood_as_written, same_model_as_written
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.assessment import Assessment

_SAME_EVIDENCE = 6  # Monte Carlo errors


class Distinct(NamedTuple):
    entries: dict[str, Entry]  # of each model, under the first name that it is given by
    first_names: dict[str, str]  # for every name
    by_evidence: bool
    with_priors: dict[str, Entry]  # the same two, if priors tell models apart whatever they are weighed by
    first_with_priors: dict[str, str]


def distinct_models(entries: Mapping[str, Entry], seed: int) -> Distinct:
    """Priors tell models apart only where the evidence weighs them: the AIC does not see priors."""
    as_written = _first_names(entries, lambda *pair: same_model_as_written(*(scenario_of(e.model) for e in pair)))
    models = {
        name: _pooled([entries[other] for other in entries if as_written[other] == name])
        for name in dict.fromkeys(as_written.values())
    }
    if sum(entry.trusted_posterior is not None for entry in models.values()) > 1:
        models = {name: with_evidence(entry, seed) for name, entry in models.items()}
    by_evidence = favours_evidence([candidate_of(entry) for entry in models.values()])
    with_priors = _first_names(models, _same_posterior)
    weighed = with_priors if by_evidence else _first_names(models, _same_fit)
    return Distinct(
        {name: models[name] for name in weighed.values()},
        {name: weighed[as_written[name]] for name in entries},
        by_evidence,
        {name: models[name] for name in with_priors.values()},
        {name: with_priors[as_written[name]] for name in entries},
    )


def _first_names(entries: Mapping[str, Entry], same: Callable[[Entry, Entry], bool]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, entry in entries.items():
        found[name] = next((first for first in dict.fromkeys(found.values()) if same(entries[first], entry)), name)
    return found


def _pooled(copies: list[Entry]) -> Entry:
    """Scenarios of one model may have run different steps. A result of any of them holds for all."""
    sampled = max(copies, key=lambda entry: (np.isfinite(entry.evidence[0]), entry.trusted_posterior is not None))
    return sampled._replace(fit=max(copies, key=lambda entry: entry.best_fit is not None).fit)


def _same_posterior(one: Entry, other: Entry) -> bool:
    (ours, our_error), (theirs, their_error) = one.evidence, other.evidence
    alike = abs(ours - theirs) <= _SAME_EVIDENCE * np.hypot(our_error, their_error) + SAME_LOG_LIKELIHOOD
    if not (alike and one.posterior and other.posterior):
        return False
    return same_posterior(
        scenario_of(one.model).assessment,
        points_of(one.posterior),
        scenario_of(other.model).assessment,
        points_of(other.posterior),
        partial(_same_future, scenario_of(one.model), scenario_of(other.model)),
    )


def _same_future(
    ours: Scenario, theirs: Scenario, our_theta: np.ndarray, their_theta: np.ndarray, effects: np.ndarray
) -> bool:
    """Models with one past may still part in the projected years, say because K then falls in one of them."""
    both = (ours, theirs)
    if not any(s.assessment.dynamics.varying for s in both) or any(s.plan.impossible for s in both):
        return True
    first, last = max(s.years[-1] for s in both) + 1, min(s.plan.horizon.last_year for s in both)
    if last <= first:
        return True

    def path(scenario: Scenario, theta: np.ndarray, whales: float) -> np.ndarray:
        horizon = Horizon(scenario.years[-1] + 1, last, (), None)
        taken = whales * (horizon.years_run(scenario.assessment) >= first)
        return np.asarray(_future_stock(scenario.assessment, horizon, theta, effects, taken))[first - last - 1 :]

    whales = FURTHER_CATCH * float(path(ours, our_theta, 0.0).min())
    paths = path(ours, our_theta, whales), path(theirs, their_theta, whales)
    return np.allclose(*paths, rtol=SAME_PATH_AT_A_DRAW, atol=0, equal_nan=True)


@partial(jax.jit, static_argnames="horizon")
def _future_stock(model: Assessment, horizon: Horizon, theta: Array, effects: Array, whales: Array) -> Array:
    """By year of the horizon, if `whales` are taken in each year that is run."""
    calm = {name: jnp.zeros(shape) for name, shape in future_shapes(model, horizon).items()}
    scope, none = model.conditions(model.solve(theta, effects)[0], effects, calm), model.dynamics.no_catch
    total = none.total + whales[:, None, None] / none.total.size
    landed = none._replace(total=total, parts={name: total / len(none.parts) for name in none.parts})
    return Outlook(model, horizon, scope).run(Hunt(landed), none).abundance("total").sum(1)


def _same_fit(one: Entry, other: Entry) -> bool:
    """Bounds and limits make another model only if they hold its estimate elsewhere."""
    ours, theirs = candidate_of(one), candidate_of(other)
    alike = abs(ours.fit_log_likelihood - theirs.fit_log_likelihood) < SAME_LOG_LIKELIHOOD
    if not (alike and ours.parameters == theirs.parameters and one.fit and other.fit):
        return False
    our_scenario, their_scenario = scenario_of(one.fit.model), scenario_of(other.fit.model)
    return same_likelihood_as_written(our_scenario, their_scenario) or same_fit(
        our_scenario.assessment, optimum_of(one.fit).theta, their_scenario.assessment, optimum_of(other.fit).theta
    )
