"""Dynamics that a study states as expressions."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Catch, CatchName, Dynamics, Step, catch_names
from jaxwhale.dynamics.equilibrium import Balance, maximum_yield, unfished_vector
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Field, Language, Scope
from jaxwhale.numerics.values import TINY

Numbers = dict[str, Array]  # by name: [area], or [area, age]


class State(NamedTuple):
    name: str
    initial: Expression
    next: Expression  # by age: the survivors of each age, who then grow a year older
    youngest: Expression | None  # next year's first age; None unless the state is by age
    unfished: Expression | None
    whales: bool

    @property
    def axes(self) -> tuple[str, ...]:
        return ("area",) if self.youngest is None else ("area", "age")


class Piece(NamedTuple):
    """A part of the equations that does not depend on the stock, and so is computed outside the scan."""

    name: str
    expression: Expression
    axes: tuple[str, ...]


class Rates(NamedTuple):
    pieces: dict[str, Array]
    initial: Numbers
    unfished: Numbers  # empty unless it is stated


@pytree
class Equations(Dynamics):
    """A state of whales that falls below zero is a crash: it is floored, and the rest counts as uncaught."""

    states: tuple[State, ...] = static()
    components: tuple[tuple[str, Expression], ...] = static()
    flows: tuple[tuple[str, Expression], ...] = static()  # the components that depend on the catch
    pieces: tuple[Piece, ...] = static()
    language: Language = static()  # with the formulas that depend on the stock, which name the pieces
    by_sex: bool = static()
    series: tuple[str, ...] = static()  # the catches that the equations name
    taken: frozenset[tuple[CatchName, int]] = static()  # the catches, by area, that next year's states depend on
    starts_unfished: bool = static()
    catch_shares: Catch  # [sex, 1]: how the past removals are split, which MSY assumes too

    @property
    def sexed(self) -> bool:
        return self.by_sex

    @property
    def counted_flows(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.flows)

    @property
    def rate_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states if not state.whales)

    @property
    def aged_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states if state.youngest)

    @property
    def named_catches(self) -> tuple[str, ...]:
        return self.series

    @property
    def age_range(self) -> range | None:
        return self.language.ages

    @property
    def reference_names(self) -> tuple[str, ...]:
        return ("msy", "msyr", "msyl") if self.taken else ()

    @property
    def component_names(self) -> tuple[str, ...]:
        own = (state.name for state in self.states if state.whales)
        return tuple(dict.fromkeys(("total", *own, *(name for name, _ in self.components))))

    def takes(self, series: str | None, sex: int, ground: int) -> bool:
        names = (name for name, area in self.taken if area == ground)
        return any(name.series in (None, series) and name.sex in (None, sex) for name in names)

    def knowing(self, past: Callable[[], Catch]) -> Dynamics:
        if not (self.by_sex or self.series):
            return self
        whales = jax.tree.map(lambda catches: catches.sum((0, 2))[:, None], past())
        caught = whales.total.sum() > 0
        shares = jax.tree.map(lambda part: part / jnp.where(caught, whales.total.sum(), 1.0), whales)
        evenly = 1 / len(shares.total)
        return replace(self, catch_shares=shares._replace(total=jnp.where(caught, shares.total, evenly)))

    def rates(self, values: Scope) -> Rates:
        pieces = {piece.name: _on_grid(piece.expression, piece.axes, values) for piece in self.pieces}
        initial = {state.name: _on_grid(state.initial, state.axes, values.first) for state in self.states}
        stated = {s.name: _on_grid(s.unfished, s.axes, values.reference) for s in self.states if s.unfished}
        return Rates(pieces, initial, stated)

    def initial(self, rates: Rates) -> Numbers:
        return self._floored(rates.initial)

    def start(self, first: Rates, reference: Rates) -> Numbers:
        return self.unfished(reference) if self.starts_unfished else self.initial(first)

    def unfished(self, rates: Rates) -> Numbers:
        if rates.unfished:
            return self._floored(rates.unfished)
        balance = self._balance(rates)
        return balance.state(unfished_vector(balance))

    def step(self, rates: Rates, state: Numbers, catch: Catch) -> Step:
        scope, following, uncaught = self._scope(rates, state, catch), {}, jnp.zeros(len(self.areas))
        for one in self.states:
            numbers = _on_grid(one.next, one.axes, scope)
            if one.youngest is not None:
                numbers = jnp.concatenate([_on_grid(one.youngest, ("area",), scope)[:, None], numbers], 1)
            if one.whales:
                uncaught += jnp.maximum(-numbers, 0).reshape(len(self.areas), -1).sum(1)
            if one.youngest is not None:
                numbers = jnp.concatenate([numbers[:, :-2], numbers[:, -2:].sum(1, keepdims=True)], 1)
            following[one.name] = numbers
        if self.total_apart:
            uncaught += jnp.maximum(-_on_grid(dict(self.components)["total"], ("area",), scope), 0)
        flows = {name: _on_grid(expression, ("area",), scope) for name, expression in self.flows}
        others = {name: state[name].reshape(len(self.areas), -1).mean(1) for name in self.rate_names}
        return Step(self._floored(following), uncaught, flows | others)

    def abundance(self, rates: Rates, state: Numbers) -> dict[str, Array]:
        scope = self._scope(rates, state, None)
        own = {s.name: state[s.name].reshape(len(self.areas), -1).sum(1) for s in self.states if s.whales}
        named = {name: _on_grid(expression, ("area",), scope) for name, expression in self.components}
        if self.total_apart:
            named["total"] = jnp.maximum(named["total"], TINY)
        return {"total": jnp.asarray(sum(own.values()))} | own | named

    def by_age(self, state: Numbers) -> dict[str, Array]:
        return {name: state[name] for name in self.aged_names}

    def perturb(self, state: Numbers, factor: Array) -> Numbers:
        return self.rescaled(state, lambda numbers: (numbers.T * factor).T)

    def rescaled(self, state: Numbers, change: Callable[[Array], Array]) -> Numbers:
        return {one.name: change(state[one.name]) if one.whales else state[one.name] for one in self.states}

    def reference_points(self, rates: Rates) -> dict[str, Array]:
        return maximum_yield(self._balance(rates), self.catch_shares)

    @property
    def total_apart(self) -> bool:
        """No state is of whales, so only the total can show a crash."""
        return not any(state.whales for state in self.states)

    def _balance(self, rates: Rates) -> Balance:
        guess = self._floored(rates.unfished or rates.initial)
        return Balance(self, rates, guess, {state.name: state.whales for state in self.states})

    def _floored(self, numbers: Numbers) -> Numbers:
        return {s.name: jnp.maximum(numbers[s.name], TINY) if s.whales else numbers[s.name] for s in self.states}

    def _scope(self, rates: Rates, state: Numbers, catch: Catch | None) -> Scope:
        fields = {piece.name: Field(values=rates.pieces[piece.name], axes=piece.axes) for piece in self.pieces}
        fields |= {s.name: Field(values=state[s.name], axes=s.axes) for s in self.states}
        if catch is not None:
            names = catch_names(self.by_sex, self.series).items()
            fields |= {name: Field(values=part.of(catch), axes=("area",)) for name, part in names}
        return Scope({}, self.language, fields)


def _on_grid(expression: Expression, axes: tuple[str, ...], scope: Scope) -> Array:
    for axis in reversed(axes):
        scope = scope.along(axis)
    return scope.resolve(expression) + np.zeros([scope.size(axis) for axis in axes])
