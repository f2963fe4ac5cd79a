"""The tables of a diagnosis."""

import numpy as np
import pandas as pd

from jaxwhale.api import frames
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import display_of
from jaxwhale.api.sample import Posterior, points_of, prior_points_of
from jaxwhale.diagnostics.predictive import chances, predict
from jaxwhale.diagnostics.refits import Peel, hindcast_errors, recovery
from jaxwhale.diagnostics.residuals import runs_test, series_of, size_test
from jaxwhale.inference.maximum_likelihood import Estimate
from jaxwhale.model.assessment import Assessment

_PREDICTIVE_DRAWS = 500


def residuals(model: Assessment, estimate: Estimate) -> pd.DataFrame:
    tested = estimate.description._replace(residuals=estimate.sensitivity.one_step or estimate.description.residuals)
    rows = [
        (s.observation, s.label, len(s.years), *size_test(s), *runs_test(s.residuals)) for s in series_of(model, tested)
    ]
    return pd.DataFrame(rows, columns=["observation", "series", "rows", "rms", "size_p", "runs", "runs_p"])


def retrospective(model: Model, full: Estimate, peels: list[Peel]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each peel's abundance in its last year against the full fit's, and the paths to plot."""

    def path(estimate: Estimate) -> np.ndarray:
        return estimate.description.series[scenario_of(model).assessment.dynamics.main_component].sum(1)

    years, rows = np.array(model.years), []
    parts = [{"peel": "all data", "year": years, "abundance": path(full)}]
    for last_year, _, estimate in peels:
        kept, peeled = years <= last_year, path(estimate)
        ours, reference = peeled[kept][-1], path(full)[kept][-1]
        rows.append((last_year, ours, reference, ours / reference - 1, bool(estimate.optimum.converged)))
        parts.append({"peel": f"to {last_year}", "year": years[kept], "abundance": peeled[kept]})
    table = pd.DataFrame(rows, columns=["last_year", "abundance", "with_all_data", "relative_error", "converged"])
    return table, frames.stacked(parts, [])


def hindcast(model: Assessment, peels: list[Peel]) -> pd.DataFrame:
    rows = []
    for (observation, label), pairs in hindcast_errors(model, peels).items():
        ours, naive = np.mean(pairs, axis=0)
        rows.append((observation, label, len(pairs), ours / naive if naive else np.nan))
    return pd.DataFrame(rows, columns=["observation", "series", "predictions", "mase"])


def predictive(model: Model, posterior: Posterior | None, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By observation, the share of rows in the 95% predictive interval and the p-values; and the intervals."""
    rows, parts = [], []
    sources = (
        {}
        if posterior is None
        else {
            "prior": prior_points_of(posterior),
            "posterior": points_of(posterior),
        }
    )
    for source, points in sources.items():
        assessment = scenario_of(model).assessment
        predictions = predict(assessment, points.thinned(_PREDICTIVE_DRAWS), seed)
        for o, data, *residuals in zip(assessment.observations, *predictions, strict=True):
            observed, years, interval = np.asarray(o.observed), np.asarray(o.years), frames.band(data, 0.95)
            inside = (observed >= interval["lower"]) & (observed <= interval["upper"])
            tested = chances(o, *residuals) if source == "posterior" else (np.nan,) * 3
            rows.append((source, o.name, len(years), inside.mean(), *tested))
            for number, label in enumerate(o.labels):
                own = np.asarray(o.series) == number
                by_year = (own[:, None] & (years[:, None] == np.unique(years[own]))).astype(float)
                by_year /= 1 if o.counts else by_year.sum(0)
                head = {"source": source, "observation": o.name, "series": label, "year": np.unique(years[own])}
                parts.append(head | {"observed": observed @ by_year} | frames.band(data @ by_year, 0.95))
    columns = ["source", "observation", "rows", "inside_95", "p_value", "pattern_p", "outlier_p"]
    return pd.DataFrame(rows, columns=columns), frames.stacked(parts, [])


def self_test(model: Model, fit: Fit, fits: list[Estimate | None]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Bias and the coverage of estimate ± 1.96 standard errors; and each replicate's relative errors."""
    converged = [one for one in fits if one is not None and one.optimum.converged]
    # Process errors are drawn anew, so only the parameters have a truth that all replicates share.
    names = (
        model.free
        if scenario_of(model).assessment.effect_count
        else dict.fromkeys((*model.free, *display_of(fit).shown))
    )
    rows, errors = [], {}
    for name in names if converged else ():
        truth = fit.estimates[name]
        misses, covered, intervals = recovery(converged, name, truth)
        if truth and name not in fit.at_bound:
            errors[name] = misses / abs(truth)
        bias = np.median(errors[name]) if name in errors else np.nan
        rows.append((name, truth, bias, covered, intervals, len(converged)))
    columns = ["name", "truth", "median_relative_bias", "coverage_95", "intervals", "converged"]
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(errors)
