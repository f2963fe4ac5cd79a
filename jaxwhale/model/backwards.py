"""The backwards method: solve for K so that abundance in a target year takes a given value."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.roots import increasing_root
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, Values, resolve_all

_LARGEST_MISS = 1e-6


@pytree
class Backwards:
    """Arrays are [unknown]."""

    unknowns: tuple[str, ...] = static()
    targets: tuple[Setting, ...] = static()
    years: tuple[int, ...] = static()
    components: tuple[str, ...] = static()
    areas: Array  # [unknown, area]
    lower: Array
    upper: Array
    allowance: Array  # added to the target for a first guess: about the catch that the areas gave

    def solve(self, scope: Scope, run_to: Callable[[Values, int], Trajectory]) -> tuple[dict[str, Array], Array]:
        """The parameters with the unknowns, and the largest relative miss (0 where a solution was found)."""
        values, targets = scope.parameters, resolve_all(self.targets, scope)

        def completed(log_unknowns: Array) -> dict[str, Array]:
            return {**values, **{name: jnp.exp(log_unknowns[i]) for i, name in enumerate(self.unknowns)}}

        def misses(log_unknowns: Array) -> Array:
            trajectory = run_to(completed(log_unknowns), max(self.years))
            reached = []
            for i, (year, component) in enumerate(zip(self.years, self.components, strict=True)):
                position = year - trajectory.first_year
                # Counting uncaught whales as debt keeps the miss rising with K through a crash.
                net = trajectory.series[component][position] - trajectory.uncaught[:position].sum(0)
                reached.append((net * self.areas[i]).sum())
            return jnp.stack(reached) / targets - 1

        guess = lax.stop_gradient(jnp.log(targets + self.allowance))
        solution, miss = increasing_root(misses, guess, jnp.log(self.lower), jnp.log(self.upper))
        return completed(solution), jnp.where(miss < _LARGEST_MISS, 0.0, jnp.nan_to_num(miss, nan=1.0))
