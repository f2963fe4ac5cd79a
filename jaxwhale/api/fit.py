"""Maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwhale._version import __version__
from jaxwhale.api import frames
from jaxwhale.api.deferred import defer, later
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import InputError, suggestion
from jaxwhale.inference.fit_verdict import is_valid, judge_fit, named
from jaxwhale.inference.local_fits import Optimum
from jaxwhale.inference.maximum_likelihood import (
    SAME_NLL,
    Estimate,
    best_estimate,
    estimate_at,
    parameter_count,
)
from jaxwhale.inference.model_weights import corrected_aic
from jaxwhale.limits import MAX_STARTS, require_count, require_seed, taking_whole_floats
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.priors import FLAT

_UNCHECKED_LAPLACE = ("0.1.0", "0.2.0")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """Plots: fits, abundance, catches, residuals, qq; and yearly, if anything else changes with the year."""

    nll: float  # infinite if the estimate is impossible
    components: dict[str, float]
    estimates: dict[str, float]
    standard_errors: dict[str, float]  # NaN on a bound, and where the data do not determine the quantity
    aic: float
    aicc: float
    converged: bool
    at_bound: tuple[str, ...]
    weak: tuple[str, ...]  # parameters along which the Hessian is singular
    covariance: np.ndarray  # of the free parameters
    starts: pd.DataFrame
    abundance: pd.DataFrame
    catches: pd.DataFrame
    fitted: pd.DataFrame
    _curves: pd.DataFrame
    _optimum: dict[str, Any]
    _constant: float
    yearly: pd.DataFrame = field(default_factory=pd.DataFrame)  # random effects, and formulas that change with the year
    posterior_mode: bool = False  # then `nll` includes the component "priors", and there is no AIC

    def _headline(self) -> str:
        figures = f"NLL {self.nll:.3f}, AIC {self.aic:.2f}"
        figures = f"posterior mode, NLL with priors {self.nll:.3f}" if self.posterior_mode else figures
        return f": {figures}, {'converged' if self.converged else 'NOT converged'}"

    def _summary(self) -> pd.DataFrame:
        remarks = dict.fromkeys(self.at_bound, "on a bound") | dict.fromkeys(self.weak, "not determined")
        table = pd.DataFrame({"estimate": self.estimates, "standard_error": self.standard_errors}).rename_axis("name")
        return table.assign(remark=[remarks.get(name, "") for name in table.index])

    def _details(self) -> list[pd.DataFrame | str]:
        return [pd.DataFrame({"nll": self.components}).rename_axis("data")]

    def _json(self) -> dict[str, Any]:
        keys = ("nll", "components", "estimates", "standard_errors", "aic", "aicc", "converged", "at_bound", "weak")
        return {key: getattr(self, key) for key in (*keys, "posterior_mode")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import data, trajectories

        return {
            "fits": lambda: data.fits(self._curves),
            "abundance": lambda: trajectories.abundance(self.abundance, self._unit),
            "catches": lambda: trajectories.catches(self.catches, self._unit),
            "residuals": lambda: data.residuals(self.fitted),
            "qq": lambda: data.normal_quantiles(self.fitted),
        } | ({"yearly": lambda: trajectories.yearly(self.yearly)} if len(self.yearly) else {})


defer(Fit, "starts", "abundance", "catches", "fitted", "_curves", "yearly")


@taking_whole_floats
def fit(
    model: Model,
    *,
    starts: int = 24,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    posterior_mode: bool = False,
) -> Fit:
    """Maximise the likelihood within the bounds and limits. With nothing free, evaluate.

    Priors play no part, unless `posterior_mode` asks for the maximum of the likelihood times their density.
    The first start is generic, apart from the values in `start`; the others are scattered over the bounds.
    """
    require_model(model, "fit")
    require_count("starts", starts, 1, MAX_STARTS)
    require_seed(seed)
    return announced(fit_quietly(model, starts, _first_start(model, start or {}), seed, posterior_mode))


def fit_quietly(
    model: Model, starts: int = 24, first: np.ndarray | None = None, seed: int = 0, posterior_mode: bool = False
) -> Fit:
    scenario = scenario_of(model)
    assessment = replace(scenario.assessment, with_priors=True) if posterior_mode else scenario.assessment
    estimate, optima = best_estimate(assessment, _first_start(model, {}) if first is None else first, starts, seed)
    optimum, description, sensitivity, uncertainty = estimate
    valid = is_valid(estimate)
    nll = float(optimum.nll) if valid else np.inf
    components = {
        o.name: float(part) if valid else np.inf
        for o, part in zip(assessment.observations, description.components, strict=True)
    }
    if posterior_mode:
        components["priors"] = -float(description.log_prior)
    if assessment.effect_count:
        plain = assessment.only_process_error
        components["process_error" if plain else "random_effects"] = nll - sum(components.values())
    count, rows = parameter_count(assessment, optimum.theta), sum(len(o.years) for o in assessment.observations)
    aic = np.nan if posterior_mode else 2 * nll + 2 * count
    one_draw = jax.tree.map(lambda array: array[None], description)
    problems, cautions = judge_fit(assessment, estimate, optima)
    return Fit(
        nll=nll,
        components=components,
        estimates={name: float(description.quantities[name]) for name in scenario.names},
        standard_errors={name: uncertainty.standard_errors[name] for name in scenario.names},
        aic=aic,
        aicc=corrected_aic(aic, count, rows),
        converged=valid and bool(optimum.converged),
        at_bound=named(assessment, uncertainty.at_bound),
        weak=named(assessment, uncertainty.weak),
        covariance=uncertainty.covariance,
        starts=later(optima_table, optima),
        abundance=later(frames.abundance_table, scenario, one_draw, None, estimate),
        catches=later(frames.catch_table, scenario, one_draw),
        fitted=later(frames.fitted_table, scenario, one_draw, None, sensitivity.one_step),
        _curves=later(frames.curve_table, scenario, one_draw, None),
        _optimum={key: value for key, value in optimum._asdict().items() if value is not None},
        _constant=float(description.constant),
        yearly=later(frames.yearly_table, scenario, one_draw, None, estimate),
        posterior_mode=posterior_mode,
        **common(model, seed, problems, cautions + on_priors(model, posterior_mode)),
    )


def optimum_of(fit: Fit) -> Optimum:
    return Optimum(**fit._optimum)  # noqa: SLF001


def constant_of(fit: Fit) -> float:
    """What the NLL leaves out of the complete negative log-likelihood."""
    return fit._constant  # noqa: SLF001


def assessment_of(fit: Fit) -> Assessment:
    """As it was fitted."""
    return replace(scenario_of(fit.model).assessment, with_priors=fit.posterior_mode)


def estimate_of(fit: Fit) -> Estimate:
    return estimate_at(assessment_of(fit), optimum_of(fit))


def as_fit(given: Fit | Model, verb: str, seed: int = 0) -> Fit:
    """For the verbs that start from a fit, and make one if they are given a model."""
    if isinstance(given, Fit):
        return given if _holds(given) else fit_quietly(given.model, seed=seed, posterior_mode=given.posterior_mode)
    require_model(given, verb)
    return fit_quietly(given, seed=seed)


def _holds(fit: Fit) -> bool:
    """False for a saved fit whose likelihood a later release has corrected, or whose random effects it checks."""
    if fit.provenance["versions"]["jaxwhale"] == __version__ or not np.isfinite(fit.nll):
        return True
    if fit.provenance["versions"]["jaxwhale"] in _UNCHECKED_LAPLACE and assessment_of(fit).effect_count:
        return False
    theta = optimum_of(fit).theta
    nll = fit.nll - fit.components["priors"] if fit.posterior_mode else fit.nll
    return len(theta) == len(fit.model.free) and abs(float(fit.model.nll(theta)) - nll) < SAME_NLL


def on_priors(model: Model, posterior_mode: bool) -> list[str]:
    if posterior_mode:
        return ["This is the posterior mode. It includes the priors, so it would change with the parameters' scales."]
    informed = [name for name, entry in scenario_of(model).free.items() if entry.stated_prior not in ("", *FLAT)]
    advice = "nor do profiles and bounds. Fix what the data cannot tell, or ask for the posterior or its mode."
    return [f"Maximum likelihood does not use the priors on {', '.join(informed)}, {advice}"] if informed else []


def optima_table(optima: list[Optimum]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "nll": [float(o.nll) if o.feasible else np.inf for o in optima],
            "converged": [bool(o.converged) for o in optima],
            "gradients": [int(o.gradients) for o in optima],
        }
    )


def _first_start(model: Model, given: Mapping[str, float]) -> np.ndarray:
    free = scenario_of(model).free
    for name, value in given.items():
        if name not in free:
            raise InputError(f"start: '{name}' is not a free parameter. {suggestion(name, free)}")
        if not free[name].lower <= value <= free[name].upper:
            raise InputError(
                f"start: {name} = {value} is outside its bounds, {free[name].lower:g} to {free[name].upper:g}."
            )
    return np.array([given.get(name, entry.start) for name, entry in free.items()], float)
