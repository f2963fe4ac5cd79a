"""How often the lower bounds lie below the truth, in data simulated from a known value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwhale.inference.bootstrap import DevianceTest, GridPoint
from jaxwhale.inference.local_fits import best_of, fit_each
from jaxwhale.inference.replicates import Hypothesis, Outcome, replicate_deviances
from jaxwhale.inference.simulation import replicate_of
from jaxwhale.model.assessment import Assessment

_CHECKPOINTS = np.array([0, 0.01, 0.04, 0.15, 0.45])  # shares of the way from the truth to the estimate
_NEVER_REJECTED = 1.0  # a deviance far under any simulated quantile in use, if the level is 0.1 or less


class Trial(NamedTuple):
    usable: bool  # false if the simulated stock crashed or no fit was feasible
    bootstrap_covers: bool
    profile_covers: bool
    failures: int


def coverage_trial(
    model: Assessment,
    position: int,
    truth: Hypothesis,
    dispersion_at: float | None,
    level: float,
    replicates: int,
    seed: int,
    number: int,
) -> Trial:
    """A bound lies below the truth if nothing is rejected between the truth and the estimate."""
    if (simulated := replicate_of(model, truth.theta, truth.closed_forms, seed, number)) is None:
        return Trial(False, False, False, 0)
    model, best = simulated, best_of(fit_each(simulated, (truth.theta, truth.estimate)))
    if not best.feasible:
        return Trial(False, False, False, 0)
    test = DevianceTest(model, position, best, dispersion_at)
    true_value = float(truth.theta[position])
    if test.estimate <= true_value:
        return Trial(True, True, True, 0)
    values = [float(value) for value in true_value + _CHECKPOINTS * (test.estimate - true_value)]
    observed = [test.observed(value) for value in values]
    inner_seed, failures, covers = int(np.random.default_rng((seed, number)).integers(2**62)), 0, True
    for value, deviance in zip(values, observed, strict=True):
        if np.isinf(deviance):
            covers = False
        elif covers and (deviance > _NEVER_REJECTED or level > 0.1):
            hypothesis = Hypothesis(test.held(value).theta, test.closed_forms, test.best.theta)
            results = replicate_deviances(model, position, hypothesis, inner_seed, np.arange(replicates))
            point = GridPoint(value, test.held(value), *results)
            covers, failures = deviance <= point.quantile(1 - level), failures + point.tally(Outcome.FAILED)
    return Trial(True, covers, max(observed) <= test.one_sided(level), failures)


def shares_covered(trials: Sequence[Trial]) -> tuple[dict[str, float], dict[str, float]]:
    """By method: the share of the trials that cover, and its standard error."""
    shares = {
        "bootstrap": float(np.mean([trial.bootstrap_covers for trial in trials])),
        "profile": float(np.mean([trial.profile_covers for trial in trials])),
    }
    return shares, {method: float(np.sqrt(share * (1 - share) / len(trials))) for method, share in shares.items()}
