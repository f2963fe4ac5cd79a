"""Derived quantities of a future in which the stock may die out.

A dead stock is floored at a trace of a whale. So it would seem to hold its size, and to grow at its greatest rate.
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.values import TINY, Values

DEAD = 1e-5  # whales. The floors lie below this.
_FADING = 0.5  # of the trace, each year. Any comparison of two years then shows a fall, and none is 0/0.
_HIGHEST_FLOOR = 0.02  # of an area's greatest size


def without_floors(trajectory: Trajectory, hunting: np.ndarray) -> Trajectory:
    """Equations such as max(N - catch, 1) leave whales after the last one is killed. Only a trace of them is kept.

    `hunting` says which years are projected. Whales in a single area may have come from another, so they are a floor
    only if their number stands still.
    """
    dynamics, total, killed = trajectory.dynamics, trajectory.series["total"], trajectory.catches.sum(1)
    if not dynamics.written_by_user:
        return trajectory
    all_killed = hunting[:, None] & (trajectory.uncaught > 0) & (killed >= (1 - 1e-6) * total)
    everywhere = (all_killed | (total < DEAD)).all(1, keepdims=True)
    still = jnp.abs(total[1:] - total[:-1]) <= 1e-9 * total[1:]
    emptied = all_killed[:-1] & (everywhere[:-1] | still) & (total[1:] > DEAD)
    floored = (jnp.pad(jnp.cumsum(emptied, 0), ((1, 0), (0, 0))) > 0) & (total <= _HIGHEST_FLOOR * total.max(0))
    left = jnp.where(floored, TINY / jnp.maximum(total, TINY), 1.0)
    real = jnp.where(floored, jnp.maximum(killed - total, DEAD) / jnp.maximum(killed, DEAD), 1.0)
    return replace(
        trajectory,
        series={name: rows * left if dynamics.adds_up(name) else rows for name, rows in trajectory.series.items()},
        catch=jax.tree.map(lambda whales: whales * real[:, None, :], trajectory.catch),
    )


def measure_with_deaths(quantities: dict[str, Quantity], trajectory: Trajectory, values: Values) -> dict[str, Array]:
    """As `measure`. One that rests on an equilibrium without a value has none, though a comparison would hide that."""
    plain = dict.fromkeys(part for quantity in quantities.values() for part in quantity.parts if part.value is None)
    found = measure({str(i): part for i, part in enumerate(plain)}, trajectory, values)
    known = {part: _if_alive(part, value, trajectory) for part, value in zip(plain, found.values(), strict=True)}
    faded = cache(lambda: _faded(trajectory, values))

    def one(quantity: Quantity) -> Array:
        if quantity not in known:
            named = {name: one(other) for name, other in quantity.needs}
            value = measure({"": quantity._replace(needs=())}, faded(), {**values, **named})[""]
            bases = [known[part] for part in quantity.parts[1:] if part.needs_equilibrium]
            known[quantity] = jnp.where(jnp.isnan(sum(bases)), jnp.nan, value) if bases else value
        return known[quantity]

    return {name: one(quantity) for name, quantity in quantities.items()}


def _fading(whales: Array) -> Array:
    """1 in the years in which they live."""
    dead = whales < DEAD
    return jnp.where(dead, _FADING ** jnp.cumsum(dead, 0), 1.0)


def _if_alive(quantity: Quantity, value: Array, trajectory: Trajectory) -> Array:
    if quantity.year is None:
        return value
    position, areas = quantity.year - trajectory.first_year, np.array(quantity.areas)
    if quantity.kind == "growth_rate" or quantity.relative_to is not None:
        dead = trajectory.series[quantity.component][position] @ areas < DEAD
        return jnp.where(dead, -1.0 if quantity.kind == "growth_rate" else 0.0, value)
    if not trajectory.dynamics.adds_up(quantity.component):
        return value
    fading = _fading(trajectory.series["total"] @ areas)[position]
    return jnp.where(fading < 1, 0.0, value) if quantity.kind == "replacement_yield" else value * fading


def _faded(trajectory: Trajectory, values: Values) -> Trajectory:
    """For expressions, which read an input in place of the stock's own field of that name."""
    fields, fading = trajectory.scope(values).fields, _fading(trajectory.series["total"])
    names = (*(name.replace("1+", "one_plus") for name in trajectory.series), *trajectory.dynamics.aged_names)
    faded = {
        name: replace(field, values=field.values * (fading[..., None] if "age" in field.axes else fading))
        for name in names
        if name not in trajectory.inputs and (field := fields[name]).whales and not field.share
    }
    return replace(trajectory, inputs=trajectory.inputs | faded)
