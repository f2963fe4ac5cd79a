"""The standard error of a minimum or a maximum is that of one year. It misleads if another could go further."""

import numpy as np
from jax import Array

from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.model.stages import Outcome

_REACH = 1.96  # in standard errors
_FURTHER = 1.5  # times as far as the extreme year reaches, which is one standard error more


def extreme_paths(model: Assessment, evaluation: Evaluation | Outcome) -> dict[str, Array]:
    """What each extreme is taken from, [year, 1]. A depletion stays in whales, to spare a second equilibrium."""
    by_year = {
        name: quantity._replace(by_year=True, kind="maximum" if quantity.kind == "maximum" else "minimum")
        for name, quantity in model.derived
        if quantity.is_extreme
    }
    paths = measure(by_year, evaluation.trajectory, evaluation.values) if by_year else {}
    return {name: (path + np.zeros(model.year_count))[:, None] for name, path in paths.items()}


def compares_years(model: Assessment, quantity: Quantity) -> bool:
    """Whether an extreme's value in one year depends on other years."""
    if quantity.value is None:
        return False
    tree = quantity.value.tree
    lagged = any(node.kind == "lag" for node in tree.walk()) or not model.staging.lagging.isdisjoint(tree.names)
    return lagged or any(part.year is not None or part.is_extreme for part in quantity.parts[1:])


def rests_on(quantity: Quantity, names: set[str]) -> bool:
    """Whether it is computed from any of these derived quantities, directly or not."""
    return any(name in names for part in quantity.parts for name, _ in part.needs)


def has_rival_year(quantity: Quantity, path: np.ndarray, errors: np.ndarray, error: float) -> bool:
    """Whether another year's 95% limit lies far beyond that which the extreme's standard `error` implies."""
    sign = 1 if quantity.kind == "maximum" else -1
    extreme, limits = (sign * path).max(), sign * path + _REACH * errors
    if sign < 0 and (path > 0).all():  # a wide interval of something positive does not reach zero
        limits = -path * np.exp(-_REACH * errors / path)
    return bool((limits - extreme > _FURTHER * _REACH * error + 1e-6 * abs(extreme)).any())
