"""Lower confidence bounds by a parametric bootstrap of the deviance."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.api.fit import Fit, as_fit, optimum_of
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import AssessmentError, InputError, suggestion
from jaxwhale.inference.bootstrap import LEVELS, DevianceTest, GridPoint, monte_carlo_probabilities
from jaxwhale.inference.maximum_likelihood import SAME_NLL, estimate_at
from jaxwhale.inference.replicates import Outcome
from jaxwhale.io.checkpoints import Checkpoints
from jaxwhale.io.export import number_key, readable
from jaxwhale.limits import MAX_REPLICATES, require_count, require_seed

_TOLERATED_FAILURES = 0.001
_QUANTILES = {f"quantile_{number_key(1 - level)}": 1 - level for level in reversed(LEVELS)}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bounds(Result):
    """Derived quantities are included if this parameter alone decides them. Plots: deviance, histogram."""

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
    # A derived quantity inherits the bound only if it is a function of this parameter alone.
    sole_driver = scenario_of(model).assessment.drivers == (name,) and not scenario_of(model).assessment.effect_count
    names = [name, *(derived for derived, _ in scenario_of(model).assessment.derived if sole_driver)]
    values = at or test.first_grid()
    store = (
        None
        if folder is None
        else Checkpoints(folder, (scenario_of(model).assessment, test.position, test.best, test.closed_forms, seed))
    )
    grid: list[GridPoint] = []
    while values:
        grid = sorted(
            grid + test.simulate(values, replicates, seed, chunk_size, store, client), key=lambda point: point.value
        )
        values = [] if at else test.refinements(grid)

    def quantities_at(value: float) -> dict[str, float]:
        if np.isnan(value):
            return dict.fromkeys(names, np.nan)
        quantities = estimate_at(scenario_of(model).assessment, test.held(value)).description.quantities
        return {name: float(quantities[name]) for name in names}

    found = {level: quantities_at(test.crossing(grid, 1 - level).value) for level in LEVELS}
    intervals = {}
    for level in LEVELS:
        probabilities = monte_carlo_probabilities(level, replicates)
        low, high = (quantities_at(test.crossing(grid, p).value if p < 1 else np.nan) for p in probabilities)
        intervals[level] = {
            name: (high[name], low[name]) if low[name] > high[name] else (low[name], high[name]) for name in names
        }
    entry = scenario_of(model).free[name]
    finite = not (entry.open_ended and test.estimate >= entry.upper)
    problems, cautions = _verdict(test, grid, name, chosen_grid=at is not None)
    if rough := [f"{100 * level:g}%" for level in LEVELS if monte_carlo_probabilities(level, replicates)[0] >= 1]:
        cautions.append(f"{replicates} replicates are too few for the {', '.join(rough)} bound. Use 1,000 or more.")
    at_estimate = quantities_at(test.estimate)
    if falling := [
        key for key in names if any(row[key] > (1 + 1e-6) * abs(at_estimate[key]) for row in found.values())
    ]:
        cautions.append(f"As {name} rises, {', '.join(falling)} falls: the figures for it are upper bounds.")
    if test.best.nll < fit.nll - SAME_NLL:
        cautions.append(
            f"The search found an NLL {fit.nll - test.best.nll:.3g} below the fit's, and measures deviances from it."
        )
    result = Bounds(
        name=name,
        estimate=test.estimate,
        replicates=replicates,
        bounds=found,
        intervals=intervals,
        profile_bounds={level: quantities_at(test.profile_bound(level)) for level in LEVELS} if finite else {},
        grid=pd.DataFrame([_grid_row(test, point) for point in grid]),
        deviances=np.array(
            [
                np.where(p.outcomes == Outcome.FAILED, np.nan, p.deviances)
                if len(p.outcomes)
                else np.full(replicates, np.nan)
                for p in grid
            ]
        ),
        **common(model, seed, problems, cautions),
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


def _verdict(test: DevianceTest, grid: list[GridPoint], name: str, chosen_grid: bool) -> tuple[list[str], list[str]]:
    problems, cautions = list[str](), list[str]()
    total = sum(len(point.outcomes) for point in grid)
    failed, retried, impossible = (
        sum(p.tally(o) for p in grid) for o in (Outcome.FAILED, Outcome.RETRIED, Outcome.IMPOSSIBLE)
    )
    if failed or retried:
        text = f"Of {total:,} replicates, {retried} needed a retry; {failed} never converged and are left out."
        if failed > _TOLERATED_FAILURES * total:
            problems.append(f"{text} Fix parameters that the data do not determine, or narrow their bounds.")
        else:
            cautions.append(text)
    if impossible:
        cautions.append(f"{impossible:,} replicates crash at the {name} under test. Their deviance counts as infinite.")
    if crashing := [readable(point.value) for point in grid if not point.held.feasible]:
        cautions.append(f"The real catches crash the stock, or a limit is broken, at {name} = {'; '.join(crashing)}.")
    if stalled := [readable(point.value) for point in grid if point.held.feasible and not point.held.converged]:
        problems.append(f"The fit to the real data did not converge at {name} = {'; '.join(stalled)}.")
    if not test.best.converged:
        problems.append("The free fit to the real data did not converge. The likelihood may rise right up to a crash.")
    crossings = {level: test.crossing(grid, 1 - level) for level in LEVELS}
    if missing := [f"{100 * level:g}%" for level, crossing in crossings.items() if np.isnan(crossing.value)]:
        span = f"{name} from {readable(grid[0].value)} to {readable(grid[-1].value)}"
        advice = (
            "Widen the grid, or let it find its own values."
            if chosen_grid
            else "The data reject nothing down to the parameter's own lower bound."
        )
        text = f"No crossing on the grid ({span}) for the {', '.join(missing)} bound. {advice}"
        (problems if len(missing) == len(LEVELS) else cautions).append(text)
    if at_edge := [f"{100 * level:g}%" for level, crossing in crossings.items() if crossing.value == test.edge]:
        cautions.append(
            f"No crossing for the {', '.join(at_edge)} bound: nothing is rejected down to "
            f"{name} = {readable(test.edge)}, the least that is possible with these catches. That value is given."
        )
    for level, crossing in crossings.items():
        if crossing.lower_stretch and np.isfinite(crossing.value):
            ends = dict.fromkeys((min(crossing.lower_stretch), max(crossing.lower_stretch)))
            values = " to ".join(map(readable, ends))
            cautions.append(
                f"Below the {100 * level:g}% bound lies a stretch that is not rejected either: {name} = {values}."
            )
    return problems, cautions
