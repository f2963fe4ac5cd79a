"""Choose the grid of the Catch Limit Algorithm for a trial, and verify the limits that it then set."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice import cla
from jaxwhale.advice.cla_check import Evidence, Tolerance, disputed
from jaxwhale.advice.history import NO_YEAR
from jaxwhale.advice.management import Management, Surveys
from jaxwhale.advice.rules import CatchLimitAlgorithm, Rule

IN_A_TRIAL, IN_A_LIMIT = Tolerance(0.025, 0.005), Tolerance(0.005, 0.0005)
_WIDEST_STEP, _YEARS_A_PRODUCTIVITY = 0.25, 15  # in ln K; and of the catch history
_ERRORS_A_SIZE, _ERRORS_A_PRODUCTIVITY = 2.0, 1.2  # standard errors of the weighted surveys, between two nodes
_USUAL_CV = 0.2  # for surveys whose CV is an expression


class Dispute(NamedTuple):
    replicate: int
    unit: int
    year: int
    limit: float
    verified: float


def trial_grid(management: Management, recorded: np.ndarray, first_year: int, design: Any) -> cla.Grid:
    """`cla.QUICK`, with more nodes for a long catch history or precise surveys. `recorded` is [year, sex, ground]."""
    surveys, coming = management.surveys, np.array(design.surveying.years, int)
    caught = management.grounds @ recorded.sum(1).T
    begins = first_year + np.argmax(np.r_[caught.any(0), True])
    totals = caught.sum(1)
    if management.excluded is not None and management.excluded.earlier.size:
        begins = first_year - management.excluded.earlier.shape[2]
        totals += management.excluded.earlier[: len(totals), 0].sum(1)
    years = design.horizon.last_year - begins
    cv = design.surveying.cv if isinstance(design.surveying.cv, float) else _USUAL_CV
    productivities, sizes = years / _YEARS_A_PRODUCTIVITY, 0.0
    for area, total in enumerate(totals):
        seen = surveys.estimates[area] > 0
        times = np.r_[surveys.years[area, seen], coming]
        if not len(times):
            continue
        precisions = cla.DATA_WEIGHT / np.r_[surveys.cvs[area, seen], np.full(len(coming), cv)] ** 2
        whales = np.r_[surveys.estimates[area, seen], total or 1.0]
        width = cla.MOST_GROWTH * years + np.log(cla.QUICK.furthest * whales.max() / whales.min()) - cla.QUICK.nearest
        sizes = max(sizes, width / _WIDEST_STEP, width * np.sqrt(precisions.sum()) / _ERRORS_A_SIZE)
        of_trend = (precisions * (times - np.average(times, weights=precisions)) ** 2).sum()
        productivities = max(productivities, cla.MOST_GROWTH * np.sqrt(of_trend) / _ERRORS_A_PRODUCTIVITY)
    return cla.QUICK._replace(
        productivities=int(np.clip(4 * np.ceil(productivities / 4), cla.QUICK.productivities, cla.FINE.productivities)),
        sizes=int(np.clip(32 * np.round(sizes / 32), cla.QUICK.sizes, cla.FINE.sizes)),
    )


def record_of(rule: Rule, catches: Array, surveys: Surveys, assessed: Array) -> Array:
    """What `disputes` needs of one replicate, as a vector. `assessed` is [year, unit], and NaN where none was set."""
    if not isinstance(rule, CatchLimitAlgorithm):
        return jnp.zeros(0)
    parts = catches[:, 0], surveys.years, surveys.ends, surveys.estimates, surveys.cvs, surveys.one_sighting, assessed
    lengths = np.array([catches.shape[2], surveys.years.shape[1], len(assessed)])
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in (lengths, *parts)])


def disputes(rule: Rule, management: Management, first_year: int, delay: int, records: np.ndarray) -> Iterator[Dispute]:
    """Of each unit's first limit, and the last of two replicates: that with its least catch, and that with the most."""
    if not isinstance(rule, CatchLimitAlgorithm):
        return
    units = len(management.surveys.years)
    years, count, assessments = records[0, :3].astype(int)
    catches, columns, limits = np.split(records[:, 3:], np.cumsum([units * years, 5 * units * count]), 1)
    catches, columns = catches.reshape(len(records), units, years), columns.reshape(len(records), 5, units, count)
    limits = limits.reshape(len(records), assessments, -1)
    times = np.flatnonzero(~np.isnan(limits[0, :, 0]))
    for column, unit in enumerate(range(units)[management.units_of(rule)] if len(times) else ()):
        taken = limits[:, times, column].sum(1)
        chosen = (0, times[0]), (int(taken.argmin()), times[-1]), (int(taken.argmax()), times[-1])
        for number, time in dict.fromkeys(chosen):
            surveys, year = Surveys._make((*columns[number], None)), first_year + int(time)
            evidence = evidence_of(management, unit, first_year, catches[number, unit, :time], surveys, delay)
            limit = float(limits[number, time, column])
            if (verified := verified_limit(rule, limit, evidence, IN_A_TRIAL)) is not None:
                yield Dispute(number, unit, year, limit, verified)


def verified_limit(rule: Rule, limit: float, evidence: Evidence, tolerance: Tolerance) -> float | None:
    """None if it confirms `limit`."""
    return disputed(limit, evidence, float(rule.settings["percentile"]), float(rule.settings["slope"]), tolerance)


def evidence_of(
    management: Management, unit: int, first_year: int, catches: np.ndarray, surveys: Surveys, delay: int
) -> Evidence:
    """For the limit of the year after `catches`, which begin in `first_year`. The real surveys come first."""
    known = (surveys.ends[unit] + delay <= first_year + len(catches)) & (surveys.years[unit] != NO_YEAR)
    earlier = np.zeros(0) if management.excluded is None else management.excluded.earlier[unit, 0]
    errors, real = np.array(surveys.cvs[unit]), management.surveys.years.shape[1]
    if management.log_ses is not None:
        errors[:real] = management.log_ses[unit]
    correlations = np.eye(len(errors))
    if (whitening := management.surveys.whitening) is not None:
        correlations[:real, :real] = np.linalg.inv(whitening[unit].T @ whitening[unit])
    seen = known & (surveys.estimates[unit] > 0)
    return Evidence(
        catches=np.r_[earlier, catches] if len(earlier) + len(catches) else np.zeros(1),
        times=surveys.years[unit][known].astype(int) - first_year + len(earlier),
        estimates=surveys.estimates[unit][known],
        covariance=(correlations * np.outer(errors, errors))[np.ix_(seen, seen)],
        one_sighting=surveys.one_sighting[unit][known],
    )
