"""One year's limits from a study's own catches and surveys."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice import cla
from jaxwhale.advice.history import NO_YEAR, History
from jaxwhale.advice.management import Management, reported_catches
from jaxwhale.advice.rules import CatchLimitAlgorithm, OwnRule, Rule
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.rows import take

PERCENTILES = np.linspace(0.02, 0.9, 45)


class Workings(NamedTuple):
    of_rule: OrderedDict[str, np.ndarray]  # by unit
    adjustments: OrderedDict[str, np.ndarray]  # by small area
    curves: np.ndarray | None  # [unit, percentile]: the limits of the Catch Limit Algorithm
    by_year: np.ndarray  # [year of the cycle, small area], if no survey comes
    overdue: np.ndarray | None  # [small area], if there is a phase-out


def _workings(rule: Rule, management: Management, first_year: Array, catches: Array, year: Array) -> Workings:
    histories = management.histories(year, first_year, catches, management.surveys)

    def curve(history: History) -> Array:
        found = cla.posterior(history, cla.Grid(32, 512, -8.0, 1e3))
        limits = lax.map(lambda chance: found.quantile(found.catch_for_unit_slope, chance), PERCENTILES)
        return jnp.where(history.positive.any(), rule.settings["slope"] * limits, 0.0)

    steps = management.assessed(rule, histories, precise=True)
    yearly = jax.vmap(lambda later: OrderedDict(management.adjusted(rule, steps["limit"], histories, later)))(
        np.arange(management.cycle)
    )
    curves = (
        lax.map(curve, take(histories, management.units_of(rule))) if isinstance(rule, CatchLimitAlgorithm) else None
    )
    overdue = None if rule.phase_out_after is None else management.overdue(rule, histories)
    return Workings._make((steps, take(yearly, 0), curves, [*yearly.values()][-1], overdue))


def blank_history(management: Management, size: tuple[int, int]) -> History:
    """With the structure that this management gives its rules, and this many years and surveys."""
    catches = jnp.zeros((len(management.surveys.years), 2, 1))
    return take(management.histories(0, 0, catches, management.surveys), 0).resized(*size)


def _at_extreme_sizes(rule: OwnRule, management: Management, year: Array) -> Array:
    """The limits of two vanishing and two boundless stocks. Those of a pair are equal if a fixed number sets them."""
    blank = blank_history(management, rule.sizes[0] if rule.sizes else (1, 1))
    years, known = year - len(blank.years) + jnp.arange(len(blank.years)), jnp.arange(len(blank.known)) == 0
    cvs = jnp.full(len(known), 0.2)

    def limit(whales: Array) -> Array:
        catches = jnp.full(len(years), whales * 1e-4)
        history = blank._replace(year=year, years=years, catches=catches, female_catches=catches / 2, known=known)
        history = history._replace(survey_years=jnp.where(known, year - 1, NO_YEAR), estimates=known * whales)
        return rule.steps(history._replace(cvs=cvs, log_ses=cvs), False)["limit"]

    return lax.map(limit, np.array([1e-13, 1e-12, 1e12, 1e13])).reshape(2, 2)


workings, past_catches = Compiled(_workings, optimisation=1), Compiled(reported_catches, optimisation=0)
at_extreme_sizes = Compiled(_at_extreme_sizes, optimisation=0)
