"""Yearly random effects. Samplers and the Laplace approximation see independent standard normals: the innovations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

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

    def future_shape(self, last_year: int) -> tuple[int, int]:
        """Of the innovations that carry it on to that year."""
        last = last_year if self.last_year is None else min(last_year, self.last_year)
        return max(last + 1 - self.years.stop, 0), self.areas or 1

    def field(self, innovations: Array, scope: Scope) -> Field:
        """`innovations` are [year, area]. Outside its years the effect is 0."""
        path = jnp.cumsum(innovations, 0) if self.walk else innovations
        if self.correlation is not None and len(path) > 1:
            rho = resolve(self.correlation, scope.along("area") if self.areas else scope)

            def follow(last: Array, innovation: Array) -> tuple[Array, Array]:
                return (rho * last + jnp.sqrt(1 - rho**2 + 1e-30) * innovation,) * 2

            path = jnp.concatenate([path[:1], lax.scan(follow, path[0], path[1:])[1]])
        path, axes = jnp.pad(path, ((1, 1), (0, 0))), ("year", "area") if self.areas else ("year",)
        return Field(values=path if self.areas else path[:, 0], axes=axes, first_year=self.years.start - 1, random=True)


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
