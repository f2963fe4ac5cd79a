"""The coverage experiment for lower bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxwhale.api.bounds import bounded_name, deviance_test, dispersion_value, within_bounds
from jaxwhale.api.fit import Fit, as_fit
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import AssessmentError, InputError
from jaxwhale.inference.coverage import coverage_trial, shares_covered
from jaxwhale.inference.replicates import Hypothesis
from jaxwhale.inference.simulation import unsimulated
from jaxwhale.limits import MAX_REPLICATES, require_count, require_seed, taking_whole_floats
from jaxwhale.numerics.batches import together
from jaxwhale.numerics.progress import progress

_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Coverage(Result):
    """How often the 5% bound lay below the truth; it should in 95% of trials. Plots: coverage."""

    name: str
    truth: float
    trials: int  # those that could be used
    replicates: int
    coverage: dict[str, float]  # by method: bootstrap and profile
    standard_errors: dict[str, float]

    def _headline(self) -> str:
        return f": share of {self.trials:,} trials with the 5% bound below the true {self.name} of {self.truth:,g}"

    def _summary(self) -> pd.DataFrame:
        return pd.DataFrame({"coverage": self.coverage, "standard_error": self.standard_errors}).rename_axis("method")

    def _json(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in ("name", "truth", "trials", "replicates", "coverage", "standard_errors")
        }

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import checks

        return {"coverage": lambda: checks.coverage(self.coverage, self.standard_errors, 1 - _LEVEL)}


@taking_whole_floats
def coverage(
    fit: Fit | Model,
    name: str | None = None,
    *,
    truth: float,
    trials: int = 400,
    replicates: int = 400,
    seed: int = 0,
    client: Any = None,
) -> Coverage:
    """Simulate `trials` data sets with the parameter at `truth`, and bound it in each by bootstrap and by profile."""
    model = fit.model if isinstance(fit, Fit) else fit
    require_model(model, "coverage")
    name = bounded_name(model, name)
    truth = within_bounds(model, name, truth)
    require_count("trials", trials, 1, MAX_REPLICATES)
    require_count("replicates", replicates, 20, MAX_REPLICATES)
    require_seed(seed)
    fit = as_fit(fit, "coverage", seed)
    test = deviance_test(fit, name)
    if not test.held(truth).feasible:
        raise InputError(f"The real catches crash the stock at {name} = {truth:g}. Choose another truth.")
    hypothesis = Hypothesis(test.held(truth).theta, test.closed_forms, test.best.theta)
    shared = (
        scenario_of(model).assessment,
        test.position,
        hypothesis,
        dispersion_value(model, name),
        _LEVEL,
        replicates,
        seed,
    )
    usable = []
    with progress("coverage", trials, "trials") as bar:
        for trial in together(coverage_trial, ((*shared, number) for number in range(trials)), client):
            usable += [trial] * trial.usable
            bar.update()
    if not usable:
        raise AssessmentError(
            f"The simulated stock crashed in every trial at {name} = {truth:g}. Choose another truth."
        )
    shares, errors = shares_covered(usable)
    cautions = []
    if crashed := trials - len(usable):
        cautions.append(f"In {crashed} of {trials} trials the simulated stock crashed. They are left out.")
    if failures := sum(trial.failures for trial in usable):
        cautions.append(f"{failures} bootstrap replicates failed to converge and are left out.")
    result = Coverage(
        name=name,
        truth=truth,
        trials=len(usable),
        replicates=replicates,
        coverage=shares,
        standard_errors=errors,
        **common(model, seed, [*fit.problems, *unsimulated(test.model)], cautions),
    )
    return announced(result)
