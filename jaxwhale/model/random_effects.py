"""Yearly random effects. Samplers and the Laplace approximation see independent standard normals: the innovations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.numerics.scope import Field, Scope
from jaxwhale.numerics.values import Setting, resolve

PROCESS_ERROR = "process error"  # no expression can name it


class RandomEffect(NamedTuple):
    name: str
    years: range  # those of the model that it acts in
    last_year: int | None  # in projections; None if it goes on for ever
    areas: int | None  # None if one value serves all areas
    correlation: Setting | None
    walk: bool

    @property
    def size(self) -> int:
        return len(self.years) * (self.areas or 1)

    @property
    def persistent(self) -> bool:
        return self.walk or self.correlation is not None

    def acts_in(self, year: Any) -> Any:
        return (year >= self.years.start) & (year < self.years.stop)

    def future_shape(self, last_year: int) -> tuple[int, int]:
        """Of the innovations that carry it on to that year."""
        last = last_year if self.last_year is None else min(last_year, self.last_year)
        return max(last + 1 - self.years.stop, 0), self.areas or 1

    def field(self, innovations: Array, scope: Scope) -> Field:
        """`innovations` are [year, area]. Outside its years the effect is 0."""
        path = jnp.cumsum(innovations, 0) if self.walk else innovations
        if self.correlation is not None and len(path) > 1:
            follow = self._follower(scope)
            path = jnp.concatenate([path[:1], lax.scan(lambda *pair: (follow(*pair),) * 2, path[0], path[1:])[1]])
        return self.of_path(path, self.years.start)

    def of_path(self, path: Array, first_year: int) -> Field:
        return self._field(jnp.pad(path, ((1, 1), (0, 0))), first_year - 1)

    def ending_in(self, path: Array, year: Any) -> Field:
        """For use in that year alone."""
        if len(path) > 1:
            return self._field(path, year + 1 - len(path))
        return Field(values=path[0] if self.areas else path[0, 0], axes=("area",) * bool(self.areas), random=True)

    def continued(self, past: Array, innovation: Array, year: Any, scope: Scope) -> Array:
        """`past` [year, area] with this year's value."""
        value = past[-1] + innovation if self.walk else innovation
        if self.correlation is not None:
            value = jnp.where(year == self.years.start, innovation, self._follower(scope)(past[-1], innovation))
        return jnp.concatenate([past, jnp.where(self.acts_in(year), value, 0.0)[None]])

    def _follower(self, scope: Scope) -> Callable[[Array, Array], Array]:
        rho = resolve(self.correlation or 0.0, scope.along("area") if self.areas else scope)
        return lambda last, innovation: rho * last + jnp.sqrt(1 - rho**2 + 1e-30) * innovation

    def _field(self, path: Array, first_year: Any) -> Field:
        axes = ("year", "area") if self.areas else ("year",)
        return Field(values=path if self.areas else path[:, 0], axes=axes, first_year=first_year, random=True)


class Staging(NamedTuple):
    """How the random effects reach from one year to another."""

    coupling: str = ""  # what ties the years together other than through a state, if anything does
    stepwise: bool = True  # whether the dynamics at least go year by year, so that only data tie them
    driven: frozenset[str] = frozenset()  # those of the sections dynamics and catches that name an effect
    lags: tuple[tuple[str, int], ...] = ()  # how many years back each effect is read there
    lagging: frozenset[str] = frozenset()  # the formulas that read effects or the stock in earlier years
    jump: str = ""  # the place of a comparison that makes the likelihood jump as an effect changes, if there is one
    compared: frozenset[str] = frozenset()  # the effects that such comparisons name themselves, and not through a state


def split_effects(randoms: Sequence[RandomEffect], effects: Array) -> Iterator[tuple[RandomEffect, Array]]:
    """Each with its part of the last axis of `effects`, as [..., year, area]."""
    first = 0
    for random in randoms:
        shape = (*effects.shape[:-1], len(random.years), random.areas or 1)
        yield random, effects[..., first : first + random.size].reshape(shape)
        first += random.size


def random_fields(
    randoms: Sequence[RandomEffect], effects: Array, future: Mapping[str, Array] | None, scope: Scope
) -> dict[str, Field]:
    return {
        random.name: random.field(past if future is None else jnp.concatenate([past, future[random.name]]), scope)
        for random, past in split_effects(randoms, effects)
    }


def effect_labels(randoms: Sequence[RandomEffect]) -> list[str]:
    return [f"{random.name} in {year}" for random in randoms for year in random.years for _ in range(random.areas or 1)]
