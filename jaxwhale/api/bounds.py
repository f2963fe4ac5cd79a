"""Lower confidence bounds by a parametric bootstrap of the deviance."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.api.fit import Fit, as_fit, on_priors, optimum_of
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import AssessmentError, InputError, suggestion
from jaxwhale.inference.bootstrap import LEVELS, DevianceTest, GridPoint
from jaxwhale.inference.lower_bounds import lower_bounds
from jaxwhale.inference.maximum_likelihood import SAME_NLL
from jaxwhale.inference.replicates import Outcome
from jaxwhale.io.checkpoints import Checkpoints
from jaxwhale.io.export import number_key
from jaxwhale.limits import MAX_REPLICATES, require_count, require_seed, taking_whole_floats

_QUANTILES = {f"quantile_{number_key(1 - level)}": 1 - level for level in reversed(LEVELS)}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bounds(Result):
    """Plots: deviance, histogram.

    A derived quantity that this parameter alone decides is included: its least over the values that are accepted.
    """

    name: str
    estimate: float
    replicates: int
    bounds: dict[float, dict[str, float]]  # by level, then by name; NaN where the grid holds no crossing
    intervals: dict[float, dict[str, tuple[float, float]]]  # 95% Monte Carlo intervals of the bounds
    profile_bounds: dict[float, dict[str, float]]  # one-sided chi-squared bounds; empty unless the estimate is finite
    grid: pd.DataFrame
    deviances: np.ndarray  # [grid point, replicate]; infinite if the replicate is impossible, NaN if its fit failed

    def _headline(self) -> str:
        return f": lower bounds from {self.replicates:,} replicates at each of {len(self.grid)} values of {self.name}"

    def _summary(self) -> pd.DataFrame:
        rows = [
            {"name": name, "level": level, "bound": self.bounds[level][name]}
            | dict(zip(("monte_carlo_lower", "monte_carlo_upper"), self.intervals[level][name], strict=True))
            | ({"profile_bound": self.profile_bounds[level][name]} if self.profile_bounds else {})
            for name in self.bounds[LEVELS[0]]
            for level in self.bounds
        ]
        return pd.DataFrame(rows).set_index(["name", "level"])

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.grid]

    def _json(self) -> dict[str, Any]:
        grid = [
            {key: value for key, value in row.items() if key not in _QUANTILES}
            | {"quantiles": {key.removeprefix("quantile_"): row[key] for key in _QUANTILES}}
            for row in self.grid.to_dict("records")
        ]
        by_level = {
            key: {number_key(level): entry for level, entry in getattr(self, key).items()}
            for key in ("bounds", "intervals", "profile_bounds")
        }
        return by_level | {"grid": grid, "name": self.name, "estimate": self.estimate, "replicates": self.replicates}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import likelihood

        bound = self.bounds[0.05][self.name]
        return {
            "deviance": lambda: likelihood.deviance_curves(self.grid, self.name, bound),
            "histogram": lambda: likelihood.deviance_histogram(self.grid, self.deviances, self.name, bound),
        }


@taking_whole_floats
def bounds(
    fit: Fit | Model,
    name: str | None = None,
    *,
    replicates: int | None = None,
    at: Iterable[float] | None = None,
    seed: int = 0,
    chunk_size: int = 250,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Bounds:
    """The 2.5, 5, 10 and 50% lower bounds of a free parameter, by default the one in the study's [bounds].

    The grid refines itself near the crossings, unless `at` gives it. Finished chunks are kept in the folder
    `checkpoint` until the run ends, and a run that was killed resumes from them. Neither `chunk_size`, the number
    of devices nor a Dask `client` changes the result.
    """
    model = fit.model if isinstance(fit, Fit) else fit
    require_model(model, "bounds")
    name = bounded_name(model, name)
    replicates = scenario_of(model).settings.bounds.replicates if replicates is None else replicates
    require_count("replicates", replicates, 20, MAX_REPLICATES)
    require_count("chunk_size", chunk_size, 1, MAX_REPLICATES)
    require_seed(seed)
    values = None if at is None else sorted({within_bounds(model, name, value) for value in at})
    if values == []:
        raise InputError("'at' holds no value. Leave it out for a grid that finds the bounds itself.")
    folder = None if checkpoint is None else Path(checkpoint)
    return announced(
        bounds_quietly(as_fit(fit, "bounds", seed), name, replicates, values, seed, chunk_size, folder, client)
    )


def bounded_name(model: Model, name: str | None) -> str:
    name = name or scenario_of(model).settings.bounds.parameter
    if name is None:
        raise InputError(
            f"Name the parameter to bound, here or as bounds.parameter in the study. {suggestion('', model.free)}"
        )
    if name not in model.free:
        raise InputError(f"'{name}' is not a free parameter, so it cannot be bounded. {suggestion(name, model.free)}")
    return name


def within_bounds(model: Model, name: str, value: float) -> float:
    entry = scenario_of(model).free[name]
    if not (entry.lower <= value <= entry.upper and np.isfinite(value)):
        raise InputError(f"{name} = {value:g} is outside the parameter's bounds, {entry.lower:g} to {entry.upper:g}.")
    return float(value)


def dispersion_value(model: Model, name: str) -> float | None:
    settings = scenario_of(model).settings.bounds
    return (
        None
        if settings.dispersion_at is None or settings.parameter != name
        else within_bounds(model, name, settings.dispersion_at)
    )


def deviance_test(fit: Fit, name: str) -> DevianceTest:
    if fit.posterior_mode:
        raise InputError(
            "Bootstrap bounds test the likelihood alone, and this fit is a posterior mode. Fit without it."
        )
    if not np.isfinite(fit.nll):
        raise AssessmentError(f"There is no valid fit to simulate from. {fit.problems[0]}")
    model = fit.model
    return DevianceTest(
        scenario_of(model).assessment, model.free.index(name), optimum_of(fit), dispersion_value(model, name)
    )


def bounds_quietly(
    fit: Fit,
    name: str,
    replicates: int,
    at: list[float] | None,
    seed: int,
    chunk_size: int,
    folder: Path | None,
    client: Any,
) -> Bounds:
    model, test = fit.model, deviance_test(fit, name)
    store = (
        None if folder is None else Checkpoints(folder, (test.model, test.position, test.best, test.closed_forms, seed))
    )
    found = lower_bounds(
        test, lambda values: test.simulate(values, replicates, seed, chunk_size, store, client), at, replicates
    )
    cautions = found.cautions + on_priors(model, False)
    if test.best.nll < fit.nll - SAME_NLL:
        cautions.append(
            f"The search found an NLL {fit.nll - test.best.nll:.3g} below the fit's, and measures deviances from it."
        )
    result = Bounds(
        name=name,
        estimate=test.estimate,
        replicates=replicates,
        bounds=found.bounds,
        intervals=found.intervals,
        profile_bounds=found.profile_bounds,
        grid=pd.DataFrame([_grid_row(test, point) for point in found.grid]),
        deviances=np.array([point.known_deviances(replicates) for point in found.grid]),
        **common(model, seed, [*fit.problems, *found.problems], cautions),
    )
    if store is not None:
        store.clear()
    return result


def _grid_row(test: DevianceTest, point: GridPoint) -> dict[str, Any]:
    counts = {
        outcome.name.lower(): point.tally(outcome) for outcome in (Outcome.FAILED, Outcome.RETRIED, Outcome.IMPOSSIBLE)
    }
    return (
        {"value": point.value, "observed": test.observed(point.value)}
        | {k: point.quantile(p) for k, p in _QUANTILES.items()}
        | counts
    )
