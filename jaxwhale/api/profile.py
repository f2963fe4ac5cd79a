"""Likelihood profiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.api.fit import Fit, as_fit, assessment_of, estimate_of, on_priors
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import AssessmentError, InputError, suggestion
from jaxwhale.inference.holding import for_holding
from jaxwhale.inference.maximum_likelihood import estimates_at
from jaxwhale.inference.profile import Point, Profiler, judge_profile
from jaxwhale.limits import MAX_COUPLED_EFFECTS, require_seed, require_share, taking_whole_floats


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Profile(Result):
    """Plots: profile."""

    name: str
    level: float
    estimate: float
    lower: float  # NaN where the data set no limit
    upper: float
    curve: pd.DataFrame  # value, converged, and the rise in the NLL: total, and nll_NAME for each observation

    def _summary(self) -> pd.DataFrame:
        row = {key: getattr(self, key) for key in ("estimate", "lower", "upper", "level")}
        return pd.DataFrame(row, pd.Index([self.name], name="name"))

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("name", "level", "estimate", "lower", "upper", "curve")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import likelihood

        return {"profile": lambda: likelihood.profiles({self.name: self.curve}, self.level, self._labels)}


@taking_whole_floats
def profile(fit: Fit | Model, name: str, *, level: float = 0.95, seed: int = 0) -> Profile:
    """Profile a free parameter or a derived quantity, and find its interval. A model is fitted first."""
    require_share("level", level)
    require_seed(seed)
    if isinstance(fit, Fit | Model):
        check_profiled(fit.model if isinstance(fit, Fit) else fit, name)
    return announced(profile_quietly(as_fit(fit, "profile", seed), name, level))


def check_profiled(model: Model, name: str) -> None:
    if name in scenario_of(model).assessment.parameters.fixed:
        raise InputError(f"'{name}' is fixed in this scenario. Give it bounds to profile it.")
    if name in scenario_of(model).assessment.closed_form_names:
        raise InputError(f"'{name}' is estimated in closed form. Make it a parameter to profile it.")
    if name not in scenario_of(model).names:
        raise InputError(
            f"There is no parameter or derived quantity '{name}'. {suggestion(name, scenario_of(model).names)}"
        )
    if not model.free:
        raise InputError("Every parameter is fixed, so there is nothing to profile.")
    holding = for_holding(scenario_of(model).assessment, name)
    if holding.staging.coupling and holding.effect_count > MAX_COUPLED_EFFECTS:
        raise InputError(
            f"A profile can move {MAX_COUPLED_EFFECTS:,} random effects at most where {holding.staging.coupling}, and "
            f"there are {holding.effect_count:,}. Sample the posterior for an interval."
        )


def profile_quietly(fit: Fit, name: str, level: float) -> Profile:
    if not np.isfinite(fit.nll):
        raise AssessmentError(f"There is no valid fit to profile. {fit.problems[0]}")
    if np.isnan(fit.estimates[name]):
        causes = " ".join(text for text in fit.warnings if text.startswith("There is no value"))
        raise AssessmentError(f"'{name}' has no value at the estimate, so it cannot be profiled. {causes}")
    model, estimate = fit.model, estimate_of(fit)
    profiler = Profiler(assessment_of(fit), estimate, name)
    sides = profiler.sides(level)
    points = {p.value: p for side in sides for p in side.points if np.isfinite(p.root) and p.optimum.converged}
    points[profiler.centre] = Point(profiler.centre, estimate.optimum, 0.0)
    # The points keep the parameters alone, so they cannot be split once the process errors have moved too.
    split = not profiler.moves_effects
    ordered, rows = sorted(points.items()), []
    described = estimates_at(profiler.model, [point.optimum for _, point in ordered] if split else [])
    for number, (value, point) in enumerate(ordered):
        row = {"value": value, "converged": bool(point.optimum.converged), "total": float(point.optimum.nll) - fit.nll}
        if split:
            rises = described[number].description.components - estimate.description.components
            row |= {
                f"nll_{o.name}": rise for o, rise in zip(scenario_of(model).assessment.observations, rises, strict=True)
            }
        rows.append(row)
    curve = pd.DataFrame(rows)
    problems, cautions = judge_profile(profiler, sides, level)
    return Profile(
        name=name,
        level=level,
        estimate=profiler.centre,
        lower=float(sides[0].limit),
        upper=float(sides[1].limit),
        curve=curve,
        **common(
            model, fit.provenance["seed"], [*fit.problems, *problems], cautions + on_priors(model, fit.posterior_mode)
        ),
    )
