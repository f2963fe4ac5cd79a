"""The state of the stock by a fit, with the best intervals that can be had for it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxwhale.api.bounds import Bounds
from jaxwhale.api.fit import Fit, assessment_of, optimum_of
from jaxwhale.api.model import scenario_of
from jaxwhale.api.status import bare, status_table, wanted_of
from jaxwhale.inference.maximum_likelihood import SAME_NLL, Estimate, estimate_at
from jaxwhale.inference.profile import Profiler, judge_profile
from jaxwhale.io.study.fields import ALL
from jaxwhale.model.assessment import Assessment

_UNKNOWN = ("no upper limit", "not determined")  # the methods that leave no estimate
_WIDEST = 2.0  # the half-width of an interval on the log scale, beyond which the estimate means little
_PHRASES = {"abundance": "the abundance", "depletion": "the depletion", "trend": "the recent change"}


def status_of_fit(fit: Fit, level: float, bounds: Bounds | None, profiled: bool) -> tuple[pd.DataFrame, list[str]]:
    """With cautions. If `profiled`, the whole stock gets profiles, unless random effects would make them slow."""
    scenario, model = scenario_of(fit.model), assessment_of(fit)
    wanted, named = wanted_of(scenario), dict(model.derived)
    asked = {f"{_PHRASES[one.quantity]}#{i}": one.measured for i, one in enumerate(wanted)}
    profiled = profiled and fit.trusted and not model.effect_count
    whole = profiled or model.effect_count
    model = replace(model, derived=(*model.derived, *asked.items())) if whole else bare(model, tuple(asked.items()))
    estimate, rows, cautions = estimate_at(model, optimum_of(fit)), [], list[str]()
    trusted_bounds = bounds.bounds[0.05] if bounds and bounds.trusted else {}
    at_least, done = {named.get(name): value for name, value in trusted_bounds.items()}, set[str]()
    for name, one in zip(asked, wanted, strict=True):
        row = _by_errors(fit, estimate, name, level)
        if profiled and one.area == ALL and one.quantity not in done and np.isfinite(row["estimate"]):
            done.add(one.quantity)
            if estimate.sensitivity.gradients[name].any() and row["method"] != "no upper limit":
                row, more = _by_profile(row, model, estimate, name, level)
                cautions += [text.replace(name, _PHRASES[one.quantity]) for text in more]
        rows.append(row | {"level": level, "at_least": at_least.get(one.measured, np.nan)})
    table = status_table(wanted, rows)
    return table.assign(estimate=table["estimate"].mask(table["method"].isin(_UNKNOWN))), cautions


def at_infinity(fit: Fit) -> list[str]:
    """The parameters whose estimate is only the bound that stands in for infinity."""
    free = scenario_of(fit.model).free
    return [name for name, entry in free.items() if entry.open_ended and fit.estimates[name] >= entry.upper]


def has_no_upper_limit(fit: Fit) -> bool:
    """Whether the stock itself rests on such a stand-in."""
    return bool(set(at_infinity(fit)) & set(scenario_of(fit.model).assessment.drivers))


def _by_errors(fit: Fit, estimate: Estimate, name: str, level: float) -> dict[str, Any]:
    scenario, reach = scenario_of(fit.model), ndtri((1 + level) / 2)
    value, error = float(estimate.description.quantities[name]), estimate.uncertainty.standard_errors[name]
    width = reach * error / value if value > 0 else np.nan
    rises = fit.starts["nll"][fit.starts["converged"]] - fit.nll
    reasons = {
        "fixed values": not fit.model.free and not scenario.assessment.effect_count,
        "no upper limit": has_no_upper_limit(fit),
        "not determined": not width < _WIDEST,
        "several optima": rises.between(SAME_NLL, reach**2 / 2, "neither").any(),
    }
    if method := next((method for method, holds in reasons.items() if holds), None):
        return {"estimate": value, "lower": np.nan, "upper": np.nan, "method": method}
    lower, upper = value * np.exp([-width, width])
    return {"estimate": value, "lower": lower, "upper": upper, "method": "standard errors"}


def _by_profile(
    row: dict[str, Any], model: Assessment, estimate: Estimate, name: str, level: float
) -> tuple[dict[str, Any], list[str]]:
    profiler = Profiler(model, estimate, name)
    sides = profiler.sides(level)
    problems, cautions = judge_profile(profiler, sides, level)
    if problems or (row["method"] == "not determined" and any(side.reason != "crossing" for side in sides)):
        return row, problems
    return row | {"lower": float(sides[0].limit), "upper": float(sides[1].limit), "method": "profile"}, cautions
