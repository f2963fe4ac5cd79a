"""python -m assurance.wald_coverage: why egi-fin's intervals from standard errors cover too seldom.

Three explanations can be told apart. If the simulator or the standard errors were wrong, more precise data would not
restore the coverage. If the likelihood were wrong for these data, its profiles would cover too seldom as well. If the
likelihood is right but far from quadratic, only the symmetric intervals fail, and on one side.
"""

import os
from dataclasses import replace

os.environ["TQDM_DISABLE"] = "1"

import jaxwhale as jw

# isort: split
import numpy as np
import pandas as pd
from scipy import stats

from jaxwhale.api.fit import assessment_of, estimate_of
from jaxwhale.diagnostics.refits import self_test
from jaxwhale.inference.local_fits import fits_of, start_at
from jaxwhale.inference.maximum_likelihood import Estimate
from jaxwhale.inference.simulation import replicate_of
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import run_each

REPLICATES, SEED, MORE_PRECISE = 1000, 0, 400.0
NAMES = ("K_EG", "K_WI", "K_EI", "r", "lambda_1", "depletion_2004")


def errors_in_standard_errors(fits: dict[int, Estimate], truth: Estimate) -> pd.DataFrame:
    """[replicate, name]; NaN where there is no standard error."""
    estimates = pd.DataFrame([fit.description.quantities for fit in fits.values()])[list(NAMES)].astype(float)
    errors = pd.DataFrame([fit.uncertainty.standard_errors for fit in fits.values()])[list(NAMES)]
    return (estimates - [float(truth.description.quantities[name]) for name in NAMES]) / errors


def share(holds: pd.DataFrame, scores: pd.DataFrame) -> pd.Series:
    return holds.sum() / scores.notna().sum()


def converged_refits(model: Assessment, truth: Estimate) -> dict[int, Estimate]:
    fits = enumerate(self_test(model, truth, REPLICATES, SEED))
    return {number: fit for number, fit in fits if fit is not None and fit.optimum.converged}


def profile_coverage(model: Assessment, truth: Estimate, fits: dict[int, Estimate], name: str) -> float:
    """A profile interval covers if the deviance at the true value is below its threshold."""
    theta, value, free = truth.optimum.theta, float(truth.description.quantities[name]), model.parameters.free
    replicates = [replicate_of(model, theta, truth.description.closed_forms, SEED, number) for number in fits]
    if name in free:
        held = run_each(fits_of(model), (start_at(one, theta, (free.index(name), value)) for one in replicates))
    else:
        goal = np.array([value, truth.uncertainty.standard_errors[name]])
        held = run_each(fits_of(model, name), (start_at(one, theta)._replace(goal=goal) for one in replicates))
    deviances = [2 * (one.nll - fit.optimum.nll) for one, fit in zip(held, fits.values(), strict=True) if one.converged]
    print(f"{name}: {len(deviances)} of {len(fits)} fits at the true value converged")
    return float(np.mean(np.array(deviances) < stats.chi2.ppf(0.95, 1)))


def main() -> None:
    fit = jw.fit(jw.load("egi-fin"), starts=2)
    model, truth = assessment_of(fit), estimate_of(fit)
    fits = converged_refits(model, truth)
    scores = errors_in_standard_errors(fits, truth)
    sharper = replace(model, observations=tuple(replace(o, weight=o.weight * MORE_PRECISE) for o in model.observations))
    precise = errors_in_standard_errors(converged_refits(sharper, truth), truth)
    growth = np.array([one.description.quantities["r"] for one in fits.values()])
    fastest = growth > np.quantile(growth, 0.8)
    table = {
        "covers": share(scores.abs() <= 1.96, scores),
        "too low": share(scores < -1.96, scores),
        "too high": share(scores > 1.96, scores),
        "top fifth of r": share(scores[fastest].abs() <= 1.96, scores[fastest]),
        "the others": share(scores[~fastest].abs() <= 1.96, scores[~fastest]),
        "precise data": share(precise.abs() <= 1.96, precise),
        "profile": {name: profile_coverage(model, truth, fits, name) for name in NAMES},
    }
    print(pd.DataFrame(table).round(2).to_string())
    errors = np.array([one.uncertainty.standard_errors["depletion_2004"] for one in fits.values()])
    medians = (np.nanmedian(errors[rows]) for rows in (fastest, ~fastest))
    print("Median standard error of depletion: {:.3f} in the top fifth of r, {:.3f} in the others".format(*medians))
    print(f"The top fifth has r above {np.quantile(growth, 0.8):.3f}")


if __name__ == "__main__":
    main()
