"""One year's limits from a study's own catches and surveys."""

from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice import cla
from jaxwhale.advice.history import History
from jaxwhale.advice.management import Management, reported_catches
from jaxwhale.advice.rules import CatchLimitAlgorithm, Rule
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.rows import take

PERCENTILES = np.linspace(0.02, 0.9, 45)


class Workings(NamedTuple):
    of_rule: OrderedDict[str, np.ndarray]  # by unit
    adjustments: OrderedDict[str, np.ndarray]  # by small area
    curves: np.ndarray | None  # [unit, percentile]: the limits of the Catch Limit Algorithm


def _workings(rule: Rule, management: Management, first_year: Array, catches: Array, year: Array) -> Workings:
    histories = management.histories(year, first_year, catches, management.surveys)

    def curve(history: History) -> Array:
        found = cla.posterior(history, cla.Grid(32, 512, -14.0, 1e3))
        limits = lax.map(lambda chance: found.quantile(found.catch_for_unit_slope, chance), PERCENTILES)
        return jnp.where(history.positive.any(), rule.settings["slope"] * limits, 0.0)

    steps = management.assessed(rule, histories, precise=True)
    adjustments = management.adjusted(rule, steps["limit"], histories)
    curves = (
        lax.map(curve, take(histories, management.units_of(rule))) if isinstance(rule, CatchLimitAlgorithm) else None
    )
    return Workings._make((steps, OrderedDict(adjustments), curves))


workings, past_catches = Compiled(_workings, optimisation=1), Compiled(reported_catches, optimisation=0)
