"""Residuals by series, and tests of their pattern and size."""

from collections.abc import Iterator
from math import comb
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaincc, ndtri

from jaxwhale.inference.describe import Description
from jaxwhale.model.assessment import Assessment
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import fixed_uniforms

_RAREST = 1e-15
_DRIFT_CHANCE = 0.01


class Series(NamedTuple):
    """In order of year. Small counts are summed by year."""

    observation: str
    label: str
    lognormal: bool
    own_scale: bool  # whether its variance is estimated from these very residuals
    years: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray


def count_residuals(observation: Any, observed: Any, predicted: np.ndarray, uniforms: Any) -> np.ndarray:
    """Quantile residuals (Dunn and Smyth 1996). Those in standard deviations are far from normal if counts are rare."""
    count, mean = float(observation.weight) * np.asarray(observed), float(observation.weight) * predicted
    below = np.where(count >= 1, gammaincc(np.maximum(count, 1), mean), 0.0)
    chance = below + np.asarray(uniforms) * (gammaincc(count + 1, mean) - below)
    return ndtri(np.clip(chance, _RAREST, 1 - _RAREST))


def series_of(model: Assessment, description: Description) -> Iterator[Series]:
    for i, observation in enumerate(model.observations):
        for number, label in enumerate(observation.labels):
            rows = np.flatnonzero(np.asarray(observation.series) == number)
            rows = rows[np.argsort(np.asarray(observation.years)[rows], kind="stable")]
            columns = (observation.years, observation.observed, description.predicted[i], description.residuals[i])
            years, observed, predicted, residuals = (np.asarray(column)[rows] for column in columns)
            if observation.counts:
                years, group = np.unique(years, return_inverse=True)
                observed, predicted = np.bincount(group, observed), np.bincount(group, predicted)
                uniforms = fixed_uniforms(f"{observation.name} {label}", len(years))
                residuals = count_residuals(observation, observed, predicted, uniforms)
            lognormal = bool(np.isfinite(description.log_sds[i]).all())
            own_scale = bool(observation.estimated_variances)
            yield Series(observation.name, label, lognormal, own_scale, years, observed, predicted, residuals)


def runs_test(residuals: np.ndarray) -> tuple[int, float]:
    """The runs of equal sign, and the exact chance of so few (Wald and Wolfowitz). NaN if one sign is absent."""
    signs = residuals[residuals != 0] > 0
    above, below = int(signs.sum()), int((~signs).sum())
    runs = 1 + int((signs[1:] != signs[:-1]).sum())
    if not above or not below:
        return runs, np.nan

    def orders(count: int) -> int:
        more, fewer = (count + 1) // 2 - 1, count // 2 - 1
        return comb(above - 1, more) * comb(below - 1, fewer) + comb(above - 1, fewer) * comb(below - 1, more)

    return runs, sum(map(orders, range(2, runs + 1))) / comb(above + below, above)


def size_test(series: Series) -> tuple[float, float]:
    """The root mean square, which should be near 1, and the chi-squared chance of one so large.

    A closed-form sigma makes it 1 whatever the data, so then there is no test.
    """
    squares = series.residuals**2
    return float(np.sqrt(squares.mean())), np.nan if series.own_scale else float(chdtrc(len(squares), squares.sum()))


def drifting(model: Assessment, fitted: pd.DataFrame) -> list[str]:
    """Surveys and indices whose residuals follow the year. The model's trend is then not that of the data."""
    groups = fitted[fitted["observation"].isin([o.name for o in model.observations if isinstance(o, Abundance)])]
    series, found = groups.groupby(["observation", "series"], sort=False), []
    for (observation, label), rows in series:
        times = rows["year"] - rows["year"].mean()
        slope = (times * rows["residual"]).sum() / (np.sqrt((times**2).sum()) or np.inf)
        if abs(slope) > -ndtri(_DRIFT_CHANCE / 2 / len(series)):
            name = observation if observation == label else f"{observation} ({label})"
            way = "rise" if slope > 0 else "fall"
            found.append(f"The data of {name} {way} over the years against the model, which misses their trend.")
    return found
