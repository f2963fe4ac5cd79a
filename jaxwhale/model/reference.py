"""The unfished stock and the reference points of any set of areas, each computed once and only if it is asked for."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import AT_MSY, Dynamics
from jaxwhale.dynamics.failures import CAUSES, Checked, Failure, first_failure


def causes(failures: np.ndarray) -> list[str]:
    """In words, each once."""
    return [CAUSES[Failure(code)] for code in np.unique(failures).tolist() if code != Failure.NONE]


class Reference:
    """`rates` are those under reference conditions, and `areas` is always a mask."""

    def __init__(self, dynamics: Dynamics, rates: Any) -> None:
        self.dynamics, self.rates = dynamics, rates

    @cached_property
    def equilibrium(self) -> Checked:
        return self.dynamics.equilibrium(self.rates)

    @cached_property
    def unfished(self) -> dict[str, Array]:
        """Whales by component, [area] each."""
        dynamics, state = self.dynamics, self.equilibrium.answer
        flows = dynamics.step(self.rates, state, dynamics.no_catch).flows if dynamics.counted_flows else {}
        return self.equilibrium._replace(answer=dynamics.abundance(self.rates, state) | flows).value

    @cached_property
    def points(self) -> Checked:
        return self.dynamics.reference_points(self.rates, self.equilibrium.value)

    def yield_failure(self, areas: np.ndarray) -> Array:
        joint = self.dynamics.joint_failure(self.points.answer, areas)
        return first_failure(
            *((one.passed, one.failure) for one in (self.equilibrium, self.points)), (joint == int(Failure.NONE), joint)
        )

    def checked_point(self, name: str, areas: np.ndarray) -> Checked:
        """Of these areas together. MSYR and MSYL are then the shares of all their whales."""
        points = self.points.answer
        values = points[name][areas]
        if name not in AT_MSY:
            alike = len(values) == 1 or jnp.ptp(values) <= 1e-9 * jnp.abs(values).max()
            return Checked(values.mean(), first_failure((alike, Failure.NO_COMMON_VALUE)))
        if name != "msy" and len(values) > 1:
            base = points[f"{name} base"][areas]
            values = values * base / base.sum()
        return Checked(values.sum(), self.yield_failure(areas))
