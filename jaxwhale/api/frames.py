"""Tidy tables of trajectories and fits. Each takes a description with a first axis of draws; a fit is one draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.dynamics.base import SEXES
from jaxwhale.inference.describe import Description
from jaxwhale.inference.maximum_likelihood import Estimate
from jaxwhale.io.study.fields import ALL
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.numerics.expressions import Expression
from jaxwhale.observations.abundance import Abundance

_CURVE_COLUMNS = ["observation", "series", "measure", "year", "observed", "observed_lower", "observed_upper"]


def band(draws: np.ndarray, level: float | None, centre: str = "median") -> dict[str, np.ndarray]:
    """The median and the equal-tailed interval along the first axis. Without a level, the one draw."""
    if level is None:
        return {centre: draws[0]}
    return dict(
        zip(
            (centre, "lower", "upper"), np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0), strict=True
        )
    )


def stacked(parts: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    """One table from blocks of rows. In a block, a scalar fills its column and an absent column is NaN."""
    sizes = [len(part["year"]) for part in parts]
    names = dict.fromkeys([*columns, *(name for part in parts for name in part)])

    ends = np.cumsum(sizes, dtype=int).tolist()

    def column(name: str) -> np.ndarray:
        pieces = [part.get(name, np.nan) for part in parts]
        kinds = {np.asarray(piece).dtype.kind for piece in pieces}
        filled = np.empty(sum(sizes), object if kinds & {"U", "O"} else int if kinds == {"i"} else float)
        for piece, end, size in zip(pieces, ends, sizes, strict=True):
            filled[end - size : end] = piece
        return filled

    return pd.DataFrame({name: column(name) for name in names}, copy=False)


def by_area(scenario: Scenario, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Split [..., area] by label, and add the stocks that have sub-stocks, and the total."""
    areas, dynamics = scenario.assessment.dynamics.areas, scenario.assessment.dynamics
    sums = {name: parts for name, parts in dynamics.groups.items() if len(parts) > 1 and name not in dynamics.grounds}
    sums |= {ALL: areas} if len(areas) > 1 else {}
    split = {area: numbers[..., i] for i, area in enumerate(areas)}
    return split | {name: np.sum([split[part] for part in parts], axis=0) for name, parts in sums.items()}


def _errors(estimate: Estimate | None, kind: str, name: str, areas: np.ndarray) -> dict[str, np.ndarray]:
    """Of a path's sum over areas, with these weights."""
    if estimate is None:
        return {}
    gradients, covariances = estimate.sensitivity.path_gradients, estimate.sensitivity.path_covariances
    given = 0.0 if covariances is None else getattr(covariances, kind)[name] @ areas @ areas
    return {"standard_error": estimate.uncertainty.errors(areas @ getattr(gradients, kind)[name], given)}


def abundance_table(
    scenario: Scenario, draws: Description, level: float | None, estimate: Estimate | None = None
) -> pd.DataFrame:
    members = by_area(scenario, np.eye(len(scenario.assessment.dynamics.areas)))
    parts = [
        {"component": component, "area": area, "year": np.array(scenario.years)}
        | band(numbers, level, "median" if level else "estimate")
        | _errors(estimate, "series", component, members[area])
        for component in scenario.assessment.dynamics.reported
        for area, numbers in by_area(scenario, draws.series[component]).items()
        if members[area].sum() == 1 or scenario.assessment.dynamics.adds_up(component)
    ]
    return stacked(parts, [])


def yearly_table(
    scenario: Scenario, draws: Description, level: float | None, estimate: Estimate | None = None
) -> pd.DataFrame:
    """Random effects, in standard deviations, and the formulas that change with the year."""
    areas = scenario.assessment.dynamics.areas
    parts = [
        {"name": name, "area": areas[i] if by_area else ALL, "year": np.array(scenario.years)}
        | band(draws.yearly[name][..., i], level, "median" if level else "estimate")
        | _errors(estimate, "yearly", name, alone)
        for name, by_area in scenario.assessment.yearly
        for i, alone in enumerate(np.eye(draws.yearly[name].shape[-1]))
    ]
    return stacked(parts, []) if parts else pd.DataFrame()


def catch_table(scenario: Scenario, draws: Description) -> pd.DataFrame:
    """As the dynamics took them: with multipliers, and split by sex. The median where they are uncertain."""
    dynamics, catches = scenario.assessment.dynamics, np.median(draws.catches, axis=0)
    parts = [
        {"area": ground, "sex": sex, "year": np.array(scenario.years), "catch": catches[:, i, j]}
        for j, ground in enumerate(dynamics.grounds)
        for i, sex in enumerate(SEXES if dynamics.sexed else ("both",))
    ]
    return stacked(parts, [])


def fitted_table(
    scenario: Scenario, draws: Description, level: float | None, one_step: tuple[np.ndarray, ...] = ()
) -> pd.DataFrame:
    parts = [
        {
            "observation": o.name,
            "series": np.array(o.labels)[np.asarray(o.series)],
            "year": np.asarray(o.years),
            "observed": np.asarray(o.observed),
            **band(draws.predicted[i], level, "predicted"),
            "residual": _residuals(o, draws.predicted[i], draws.residuals[i]),
        }
        | ({"one_step_residual": one_step[i]} if one_step else {})
        for i, o in enumerate(scenario.assessment.observations)
    ]
    return stacked(parts, ["observation", "series", "year", "observed", "predicted", "residual"])


def _residuals(observation: Any, predicted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    if not observation.counts:
        return np.median(residuals, axis=0)
    from jaxwhale.diagnostics.residuals import count_residuals  # SciPy is slow to import

    return count_residuals(observation, observation.observed, np.median(predicted, axis=0), observation.uniforms)


def curve_table(scenario: Scenario, draws: Description, level: float | None) -> pd.DataFrame:
    """What the plots of fits draw: running totals for counts, and an unbroken line under abundance data."""
    parts, unit = [], scenario.settings.unit
    for i, o in enumerate(scenario.assessment.observations):
        for number, label in enumerate(o.labels):
            rows = np.flatnonzero(np.asarray(o.series) == number)
            years, observed, predicted = (
                np.asarray(o.years)[rows],
                np.asarray(o.observed)[rows],
                draws.predicted[i][:, rows],
            )
            head: dict[str, Any] = {"observation": o.name, "series": label, "measure": o.measure(unit)}
            if o.counts:
                up_to = years[:, None] <= np.unique(years)
                years, observed, predicted = np.unique(years), observed @ up_to, predicted @ up_to
            points = head | {"year": years, "observed": observed}
            if not o.counts:
                points |= _error_bars(observed, draws.log_sds[i][:, rows], draws.sds[i][:, rows])
            if isinstance(o, Abundance) and not any(isinstance(q, Expression) for q in o.q or ()):
                parts.append(points)
                path = draws.series[o.component] @ np.asarray(o.areas)[rows[0]]
                margin, first = 3 + np.ptp(years) // 4, scenario.years[0]
                span = np.arange(max(years.min() - margin, first), min(years.max() + margin, scenario.years[-1]) + 1)
                scale = predicted[:, :1] / np.maximum(path[:, [years[0] - first]], 1e-300)
                points, predicted = head | {"year": span}, scale * path[:, span - first]
            parts.append(points | band(predicted, level, "predicted"))
    return stacked(parts, [*_CURVE_COLUMNS, "predicted"])


def _error_bars(observed: np.ndarray, log_sds: np.ndarray, sds: np.ndarray) -> dict[str, np.ndarray]:
    """NaN unless the errors are normal or lognormal."""
    log_sd, sd = (draws[0] if len(draws) == 1 else np.median(draws, axis=0) for draws in (log_sds, sds))
    factor, width = np.exp(1.96 * np.minimum(log_sd, 50)), 1.96 * sd
    lower, upper = np.fmin(observed / factor, observed - width), np.fmax(observed * factor, observed + width)
    return {"observed_lower": lower, "observed_upper": upper}


def quantity_table(draws: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    rows = [{"name": name} | band(values.ravel(), level) for name, values in draws.items()]
    return pd.DataFrame(rows, columns=["name", "median", "lower", "upper"])


def mean_and_percentiles(draws: dict[str, np.ndarray], percentiles: Sequence[float]) -> dict[str, list[float]]:
    """Further columns for a `quantity_table`."""
    with np.errstate(invalid="ignore", over="ignore"):
        return {"mean": [float(values.mean()) for values in draws.values()]} | {
            f"{100 * share:.10g}%": [float(np.quantile(values, share)) for values in draws.values()]
            for share in percentiles
        }
