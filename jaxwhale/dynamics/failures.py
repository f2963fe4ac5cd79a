"""Why an equilibrium or a maximum sustainable yield has no value."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Failure(IntEnum):
    NONE = 0
    DIES_OUT = 1
    NEVER_SETTLES = 2
    UNSTABLE = 3
    NOT_AS_STATED = 4
    NO_CATCH_TAKEN = 5
    NO_PEAK = 6
    UNSTABLE_PEAK = 7
    CATCH_NOT_REMOVED = 8
    AREAS_DIFFER = 9
    SHARED_GROUNDS = 10
    NO_COMMON_VALUE = 11
    NOT_UNIQUE = 12


_RELATIVE_TO = "For a depletion against a year's size, give it relative_to."
CAUSES = {
    Failure.DIES_OUT: (
        f"the stock has no equilibrium to reach from its start: it dies out even without a catch. {_RELATIVE_TO}"
    ),
    Failure.NEVER_SETTLES: (
        "the stock has no equilibrium to reach from its start: without a catch it keeps growing or cycling, or a "
        f"state that it depends on keeps changing. {_RELATIVE_TO}"
    ),
    Failure.UNSTABLE: (
        "the stock starts at an unstable equilibrium, which it would leave after the least disturbance. To measure "
        "against that size all the same, give each state's `unfished`."
    ),
    Failure.NOT_AS_STATED: (
        "the state that `unfished` gives is no equilibrium: the stock leaves it even without a catch. Correct it; "
        "equations without `unfished` have it found."
    ),
    Failure.NO_CATCH_TAKEN: (
        "under the reference conditions the equations take no catch from the stock. Set dynamics.reference_year to a "
        "year in which they do."
    ),
    Failure.NO_PEAK: (
        "no largest lasting yield was found: under a steady harvest rate the stock dies out, keeps changing, or jumps "
        "from one size to another."
    ),
    Failure.UNSTABLE_PEAK: (
        "the yield is largest at an equilibrium that a steady harvest rate cannot hold: the stock would cycle, "
        "collapse or run short of whales."
    ),
    Failure.CATCH_NOT_REMOVED: (
        "the equations remove far fewer or far more whales than the catch. Subtract the catch itself, and put any "
        "factor on it in the catch's `multiplier`."
    ),
    Failure.AREAS_DIFFER: (
        "the areas differ in their biology and are linked by movement or by a common density, so the formula for a "
        "single area does not hold. Dynamics of kind 'equations' have their MSY found numerically."
    ),
    Failure.SHARED_GROUNDS: (
        "the catch on a ground is split by abundance, so no catches on these grounds can hold all of these stocks at "
        "their own MSY. Ask for each stock by its `area`."
    ),
    Failure.NOT_UNIQUE: (
        "the equations are at rest in a whole range of states, and start in none of them. Give each state's `unfished`."
    ),
    Failure.NO_COMMON_VALUE: "it differs between the areas, and is not a number of whales. Name one `area`.",
}


class Checked(NamedTuple):
    """An answer, and the first check that it failed."""

    answer: Any
    failure: Array

    @property
    def passed(self) -> Array:
        return self.failure == int(Failure.NONE)

    @property
    def value(self) -> Any:
        """NaN after a failure. It is a factor, so that the derivatives have no value either."""
        factor = jnp.where(self.passed, 1.0, jnp.nan)
        return jax.tree.map(lambda numbers: numbers * factor, self.answer)


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """Each check is whether it passed, and the failure if it did not."""
    code = jnp.array(int(Failure.NONE))
    for passed, failure in reversed(checks):
        code = jnp.where(passed, code, int(failure) if isinstance(failure, Failure) else failure)
    return code
