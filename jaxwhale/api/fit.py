"""Maximum likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwhale.api import frames
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import InputError, suggestion
from jaxwhale.inference.maximum_likelihood import (
    SAME_NLL,
    Estimate,
    Optimum,
    best_estimate,
    estimate_at,
    parameter_count,
)
from jaxwhale.limits import MAX_STARTS, require_count, require_seed
from jaxwhale.model.assessment import LIMIT_TOLERANCE, Status

_BINDING = 1e-5
_FLAT_PRIORS = ("", "uniform", "log-uniform")
_TINY_SIGMA = 0.01
_RIVAL = 1.92  # inside a 95% likelihood interval


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """Plots: fits, abundance, catches, residuals, qq."""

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
    _optimum: dict[str, np.ndarray]
    _constant: float

    def _headline(self) -> str:
        return f": NLL {self.nll:.3f}, AIC {self.aic:.2f}, {'converged' if self.converged else 'NOT converged'}"

    def _summary(self) -> pd.DataFrame:
        remarks = dict.fromkeys(self.at_bound, "on a bound") | dict.fromkeys(self.weak, "not determined")
        table = pd.DataFrame({"estimate": self.estimates, "standard_error": self.standard_errors}).rename_axis("name")
        return table.assign(remark=[remarks.get(name, "") for name in table.index])

    def _details(self) -> list[pd.DataFrame | str]:
        return [pd.DataFrame({"nll": self.components}).rename_axis("data")]

    def _json(self) -> dict[str, Any]:
        keys = ("nll", "components", "estimates", "standard_errors", "aic", "aicc", "converged", "at_bound", "weak")
        return {key: getattr(self, key) for key in keys}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import data, trajectories

        return {
            "fits": lambda: data.fits(self._curves),
            "abundance": lambda: trajectories.abundance(self.abundance, self._unit),
            "catches": lambda: trajectories.catches(self.catches, self._unit),
            "residuals": lambda: data.residuals(self.fitted),
            "qq": lambda: data.normal_quantiles(self.fitted),
        }


def fit(model: Model, *, starts: int = 24, start: Mapping[str, float] | None = None, seed: int = 0) -> Fit:
    """Maximise the likelihood within the bounds and limits. Priors play no part. With nothing free, evaluate.

    The first start is generic, apart from the values in `start`; the others are scattered over the bounds.
    """
    require_model(model, "fit")
    require_count("starts", starts, 1, MAX_STARTS)
    require_seed(seed)
    return announced(fit_quietly(model, starts, _first_start(model, start or {}), seed))


def fit_quietly(model: Model, starts: int = 24, first: np.ndarray | None = None, seed: int = 0) -> Fit:
    scenario = scenario_of(model)
    assessment = scenario.assessment
    estimate, optima = best_estimate(assessment, _first_start(model, {}) if first is None else first, starts, seed)
    optimum, description, _, uncertainty = estimate
    at_bound, weak = (tuple(np.array(model.free, object)[flags]) for flags in (uncertainty.at_bound, uncertainty.weak))
    valid = bool(optimum.feasible) and description.status == Status.VALID
    nll = float(optimum.nll) if valid else np.inf
    components = {
        o.name: float(part) if valid else np.inf
        for o, part in zip(assessment.observations, description.components, strict=True)
    }
    if assessment.effect_count:
        components["process_error"] = nll - sum(components.values())
    count, rows = parameter_count(assessment, optimum.theta), sum(len(o.years) for o in assessment.observations)
    aic = 2 * nll + 2 * count
    one_draw = jax.tree.map(lambda array: array[None], description)
    problems, cautions = _verdict(estimate, optima, valid, weak, at_bound)
    if informed := [name for name, entry in scenario.free.items() if entry.stated_prior not in _FLAT_PRIORS]:
        cautions.append(
            f"Maximum likelihood does not use the priors on {', '.join(informed)}, nor do profiles and bounds. "
            "Fix what the data cannot tell, or sample the posterior."
        )
    if tiny := [n for n, v in description.closed_forms.items() if n.startswith("sigma_") and v < _TINY_SIGMA and valid]:
        cautions.append(f"Almost no scatter is left in {', '.join(tiny)}, so those data rule the fit. Check them.")
    return Fit(
        nll=nll,
        components=components,
        estimates={name: float(description.quantities[name]) for name in scenario.names},
        standard_errors={name: uncertainty.standard_errors[name] for name in scenario.names},
        aic=aic,
        aicc=aic + 2 * count * (count + 1) / (rows - count - 1) if rows > count + 1 else np.nan,
        converged=valid and bool(optimum.converged),
        at_bound=at_bound,
        weak=weak,
        covariance=uncertainty.covariance,
        starts=optima_table(optima),
        abundance=frames.abundance_table(scenario, one_draw, None),
        catches=frames.catch_table(scenario, one_draw),
        fitted=frames.fitted_table(scenario, one_draw, None),
        _curves=frames.curve_table(scenario, one_draw, None),
        _optimum=optimum._asdict(),
        _constant=float(description.constant),
        **common(model, seed, problems, cautions),
    )


def optimum_of(fit: Fit) -> Optimum:
    return Optimum(**fit._optimum)  # noqa: SLF001


def constant_of(fit: Fit) -> float:
    """What the NLL leaves out of the complete negative log-likelihood."""
    return fit._constant  # noqa: SLF001


def estimate_of(fit: Fit) -> Estimate:
    return estimate_at(scenario_of(fit.model).assessment, optimum_of(fit))


def as_fit(given: Fit | Model, verb: str, seed: int = 0) -> Fit:
    """For the verbs that start from a fit, and make one if they are given a model."""
    if isinstance(given, Fit):
        return given
    require_model(given, verb)
    return fit_quietly(given, seed=seed)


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


def _verdict(
    estimate: Estimate, optima: list[Optimum], valid: bool, weak: tuple[str, ...], at_bound: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    optimum, description = estimate[:2]
    if not valid:
        broken = [name for name, margin in description.margins.items() if margin < -LIMIT_TOLERANCE]
        cause = {
            Status.CRASHED: "The catches are larger than the stock: it crashes",
            Status.NO_SOLUTION: "The backwards method has no solution",
            Status.BEYOND_LIMIT: f"A limit is broken ({'; '.join(broken)})",
        }.get(Status(int(description.status)), "The likelihood cannot be computed")
        where = "at the best point found" if len(optimum.theta) else "at these values"
        return [
            f"{cause} {where}. This is no valid fit. Check the bounds, the fixed values and the units of the catch."
        ], []
    problems, cautions = [], []
    if not optimum.converged:
        problems.append(
            "The fit did not converge. The likelihood may rise right up to a crash; try more starts or tighter bounds."
        )
    elif weak:
        problems.append(
            f"The Hessian is singular: the data do not determine {', '.join(weak)}. Fix some, or use priors."
        )
    if at_bound:
        cautions.append(f"On a bound: {', '.join(at_bound)}. The other standard errors take this as fixed.")
    if binding := [name for name, margin in description.margins.items() if margin < _BINDING and len(optimum.theta)]:
        cautions.append(f"The estimate rests on a limit ({'; '.join(binding)}). Prefer profiles to standard errors.")
    if failed := sum(not o.converged for o in optima) * (len(optima) > 1):
        cautions.append(f"{failed} of {len(optima)} starts did not converge.")
    if rivals := [o.nll - optimum.nll for o in optima if o.converged and SAME_NLL < o.nll - optimum.nll < _RIVAL]:
        cautions.append(f"Another optimum lies only {min(rivals):.3g} higher in NLL. Standard errors do not show it.")
    elif len(optima) > 3 and sum(o.nll < optimum.nll + SAME_NLL for o in optima) == 1:
        cautions.append(
            f"Only one of {len(optima)} starts reached this optimum, so a better one may exist. Try more starts."
        )
    return problems, cautions
