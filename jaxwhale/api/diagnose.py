"""Diagnostics of a fit, ending in a verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.api import diagnosis_tables as tables
from jaxwhale.api.fit import Fit, as_fit, assessment_of, estimate_of, optima_table
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.sample import Posterior, sample_quietly
from jaxwhale.diagnostics import refits
from jaxwhale.diagnostics.verdict import Circumstances, Finding, Learning, judge
from jaxwhale.errors import AssessmentError, InputError
from jaxwhale.inference.maximum_likelihood import SAME_NLL
from jaxwhale.inference.sampling import usual_effort
from jaxwhale.inference.simulation import unsimulated
from jaxwhale.io.study.identity import differences, identity, of_another_model
from jaxwhale.limits import MAX_REPLICATES, MAX_STARTS, MAX_YEARS, require_count, require_seed, taking_whole_floats


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Diagnosis(Result):
    """Plots: residuals, retrospective, predictive, self-test, jitter."""

    verdict: str
    mohns_rho: float
    residuals: pd.DataFrame
    jitter: pd.DataFrame
    retrospective: pd.DataFrame
    hindcast: pd.DataFrame
    predictive: pd.DataFrame
    self_test: pd.DataFrame
    _findings: pd.DataFrame
    _fitted: pd.DataFrame
    _peels: pd.DataFrame
    _predictions: pd.DataFrame
    _errors: pd.DataFrame

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.verdict}"

    def _summary(self) -> pd.DataFrame:
        return self._findings.set_index("check")

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.verdict]

    def _json(self) -> dict[str, Any]:
        keys = ("verdict", "mohns_rho", "residuals", "jitter", "retrospective", "hindcast", "predictive", "self_test")
        return {"findings": self._findings} | {key: getattr(self, key) for key in keys}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import checks, data

        plots: dict[str, tuple[pd.DataFrame, Callable[[], Any]]] = {
            "residuals": (self._fitted, lambda: data.residuals(self._fitted)),
            "retrospective": (
                self.retrospective,
                lambda: checks.retrospective(self._peels, self.mohns_rho, self._unit),
            ),
            "predictive": (self._predictions, lambda: checks.predictive(self._predictions)),
            "self-test": (self._errors, lambda: checks.self_test(self._errors)),
            "jitter": (self.jitter, lambda: checks.jitter(self.jitter)),
        }
        return {kind: plot for kind, (table, plot) in plots.items() if len(table)}


@taking_whole_floats
def diagnose(
    fit: Fit | Model,
    *,
    posterior: Posterior | None = None,
    peels: int = 5,
    starts: int = 20,
    replicates: int = 100,
    seed: int = 0,
) -> Diagnosis:
    """Check residuals, jittered starts, retrospective peels, hindcasts, predictive distributions and a self-test.

    Without a `posterior`, a small one is drawn by SIR for the predictive checks.
    """
    require_count("peels", peels, 0, MAX_YEARS)
    require_count("starts", starts, 0, MAX_STARTS)
    require_count("replicates", replicates, 0, MAX_REPLICATES)
    require_seed(seed)
    if posterior is not None and not isinstance(posterior, Posterior):
        raise InputError(f"posterior must be made by sample(), but is {type(posterior).__name__}.")
    fit = as_fit(fit, "diagnose", seed)
    if posterior is not None:
        _require_same_model(fit, posterior)
    return announced(diagnose_quietly(fit, posterior, seed, peels, starts, replicates))


def _require_same_model(fit: Fit, posterior: Posterior) -> None:
    ours = scenario_of(fit.model)
    try:
        changed = differences(identity(scenario_of(posterior.model)) | {"derived": {}}, ours)
    except InputError:  # it was loaded without its model
        changed = ["their settings"] * of_another_model(
            posterior.provenance, fit.provenance.get("model"), fit.provenance["versions"]
        )
    if changed:
        raise InputError(f"The posterior is of another model than the fit: they differ in {', '.join(changed)}.")


def diagnose_quietly(
    fit: Fit, posterior: Posterior | None, seed: int, peels: int = 5, starts: int = 20, replicates: int = 100
) -> Diagnosis:
    model = fit.model
    if not model.free:
        raise InputError("Every parameter is fixed, so there is no fit to diagnose.")
    if not np.isfinite(fit.nll):
        raise AssessmentError(f"There is no valid fit to diagnose. {fit.problems[0]}")
    assessment, estimate = assessment_of(fit), estimate_of(fit)
    theta, problems = estimate.optimum.theta, list(fit.problems)
    jitter = optima_table(refits.jittered_fits(assessment, theta, starts, seed))
    jitter.insert(1, "above_fit", jitter["nll"] - fit.nll)
    if (jitter["above_fit"] < -SAME_NLL).any():
        problems.append(
            f"A jittered start found an NLL {-jitter['above_fit'].min():.3g} below the fit's. Fit with more starts."
        )
    peeled = refits.peel(assessment, theta, peels)
    retrospective, paths = tables.retrospective(model, estimate, peeled)
    posterior, no_posterior = (posterior, "") if posterior is not None else _small_posterior(model, seed)
    if posterior is not None and posterior.problems:
        no_posterior = posterior.problems[0]
        posterior = None
    predictive, predictions = tables.predictive(model, posterior, seed)
    self_test, errors = tables.self_test(model, fit, refits.self_test(assessment, estimate, replicates, seed))
    measured = {
        "residuals": tables.residuals(assessment, estimate),
        "jitter": jitter,
        "retrospective": retrospective,
        "hindcast": tables.hindcast(assessment, [peel for peel in peeled if peel.estimate.optimum.converged]),
        "predictive": predictive,
        "self_test": self_test,
    }
    rho = float(retrospective["relative_error"][retrospective["converged"].astype(bool)].astype(float).mean())
    learning = posterior and Learning({n: posterior.prior_draws[n] for n in model.free}, posterior.draws)
    own_scales = [o.name for o in assessment.observations if o.estimated_variances or o.free_variance]
    given = Circumstances(fit.problems, learning or no_posterior, own_scales, unsimulated(assessment), rho, replicates)
    findings, verdict = judge(measured, given)
    return Diagnosis(
        verdict=verdict,
        mohns_rho=rho,
        _findings=pd.DataFrame(findings, columns=Finding._fields),
        _fitted=fit.fitted,
        _peels=paths,
        _predictions=predictions,
        _errors=errors,
        **measured,
        **common(model, seed, problems, fit.warnings),
    )


def _small_posterior(model: Model, seed: int) -> tuple[Posterior | None, str]:
    """A posterior, or the reason why there is none."""
    effort = usual_effort("sir")._replace(draws=1000, min_ess=1000, max_draws=200_000)
    try:
        return sample_quietly(model, "sir", seed, 0.95, effort), ""
    except (InputError, AssessmentError) as error:
        return None, str(error)
