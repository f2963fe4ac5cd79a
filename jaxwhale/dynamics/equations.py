"""Dynamics that a study states as expressions."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Catch, CatchName, Dynamics, Step, catch_names
from jaxwhale.dynamics.crashes import in_whales
from jaxwhale.dynamics.equilibrium import Balance, unfished_state
from jaxwhale.dynamics.equilibrium_checks import stated_equilibrium
from jaxwhale.dynamics.failures import Checked
from jaxwhale.dynamics.harvest import Harvest, Removal, catch_shares
from jaxwhale.dynamics.sustainable_yield import maximum_yield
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
    unfished: Numbers  # if it is stated; else the start without random effects, from which it is found


@pytree
class Equations(Dynamics):
    """A state of whales that falls below zero is a crash: it is floored, and the rest counts as uncaught."""

    written_by_user: ClassVar[bool] = True

    states: tuple[State, ...] = static()
    components: tuple[tuple[str, Expression], ...] = static()
    flows: tuple[tuple[str, Expression], ...] = static()  # the components that depend on the catch
    pieces: tuple[Piece, ...] = static()
    language: Language = static()  # with the formulas that depend on the stock, which name the pieces
    by_sex: bool = static()
    series: tuple[str, ...] = static()  # the catches that the equations name
    taken: frozenset[tuple[CatchName, int]] = static()  # the catches, by area, that next year's states depend on
    starts_unfished: bool = static()
    driving: frozenset[str] = static(default=frozenset())  # the states that the total depends on
    settling: frozenset[str] = static(default=frozenset())  # those that have an unfished value
    sub_stocks: bool = static(default=False)  # whether several areas or states may each breed by themselves
    shares: tuple[str, ...] = static(default=())
    removal: Removal = static(default="whole")
    past_removals: Catch | None = None  # [sex, area], if there are sexes or named catches to split MSY between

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
    def share_names(self) -> tuple[str, ...]:
        return self.shares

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
        return replace(self, past_removals=jax.tree.map(lambda catches: catches.sum(0), past()))

    def rates(self, values: Scope) -> Rates:
        pieces = {piece.name: _on_grid(piece.expression, piece.axes, values) for piece in self.pieces}
        initial = {state.name: _on_grid(state.initial, state.axes, values.first) for state in self.states}
        unfished = {s.name: _on_grid(s.unfished, s.axes, values.reference) for s in self.states if s.unfished}
        if not unfished and any(field.random for field in values.fields.values()):
            unfished = {s.name: _on_grid(s.initial, s.axes, values.first.at(calm=True, notes={})) for s in self.states}
        return Rates(pieces, initial, unfished or initial)

    def initial(self, rates: Rates) -> Numbers:
        return self._floored(rates.initial)

    def start(self, first: Rates, reference: Rates) -> Numbers:
        if not self.starts_unfished:
            return self.initial(first)
        if self._unfished_is_stated:
            return self._floored(reference.unfished)
        settled = self.unfished(reference)
        return {name: settled[name] if name in self.settling else own for name, own in self.initial(first).items()}

    def unfished(self, rates: Rates) -> Numbers:
        return self.equilibrium(rates).value

    def equilibrium(self, rates: Rates) -> Checked:
        given = self._floored(rates.unfished)
        if self._unfished_is_stated:
            return stated_equilibrium(self, rates, given)
        state, failure = unfished_state(self._balance(rates, given, self.settling), sub_stocks=self.sub_stocks)
        restless = {name: np.nan * given[name] for name in state if name not in self.settling}
        return Checked(state | restless, failure)

    def step(self, rates: Rates, state: Numbers, catch: Catch) -> Step:
        scope, following, uncaught = self._scope(rates, state, catch), {}, jnp.zeros(len(self.areas))
        deficits = {}
        for one in self.states:
            numbers = _on_grid(one.next, one.axes, scope)
            if one.youngest is not None:
                numbers = jnp.concatenate([_on_grid(one.youngest, ("area",), scope)[:, None], numbers], 1)
            deficit = jnp.maximum(-numbers, 0) if one.whales else jnp.zeros_like(numbers)
            if one.whales:
                uncaught += deficit.reshape(len(self.areas), -1).sum(1)
            if one.youngest is not None:
                numbers, deficit = _with_plus_group(numbers), _with_plus_group(deficit)
            following[one.name], deficits[one.name] = numbers, deficit
        following = self._floored(following)
        if self.total_apart:
            uncaught += jnp.maximum(-self._named_total(rates, state), 0)
        elif "total" in dict(self.components):
            uncaught = in_whales(lambda state: self._named_total(rates, state), following, deficits, uncaught)
        flows = {name: _on_grid(expression, ("area",), scope) for name, expression in self.flows}
        others = {name: state[name].reshape(len(self.areas), -1).mean(1) for name in self.rate_names}
        return Step(following, uncaught, flows | others)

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

    def reference_points(self, rates: Rates, unfished: Numbers) -> Checked:
        # The states that MSY does not depend on may have no unfished value.
        start = {name: unfished[name] if name in self.driving else own for name, own in self.initial(rates).items()}
        balance = self._balance(rates, start, self.driving)
        shares = catch_shares(balance, self.no_catch if self.past_removals is None else self.past_removals)
        (yields, whales), failure = maximum_yield(Harvest(balance, shares, self.removal))
        level = balance.whales(start)
        points = {"msy": yields, "msyr": yields / whales, "msyl": whales / level}
        return Checked(points | {"msyr base": whales, "msyl base": level}, failure)

    @property
    def total_apart(self) -> bool:
        return not any(state.whales for state in self.states)

    @property
    def _unfished_is_stated(self) -> bool:
        return self.states[0].unfished is not None

    def _balance(self, rates: Rates, start: Numbers, settling: frozenset[str]) -> Balance:
        whales = {state.name: state.whales for state in self.states}
        return Balance(self, rates, start, whales, {name: name in settling for name in whales})

    def _named_total(self, rates: Rates, state: Numbers) -> Array:
        return _on_grid(dict(self.components)["total"], ("area",), self._scope(rates, state, None))

    def _floored(self, numbers: Numbers) -> Numbers:
        return {s.name: jnp.maximum(numbers[s.name], TINY) if s.whales else numbers[s.name] for s in self.states}

    def _scope(self, rates: Rates, state: Numbers, catch: Catch | None) -> Scope:
        fields = {piece.name: Field(values=rates.pieces[piece.name], axes=piece.axes) for piece in self.pieces}
        fields |= {s.name: Field(values=state[s.name], axes=s.axes) for s in self.states}
        if catch is not None:
            names = catch_names(self.by_sex, self.series).items()
            fields |= {name: Field(values=part.of(catch), axes=("area",)) for name, part in names}
        return Scope({}, self.language, fields)


def _with_plus_group(numbers: Array) -> Array:
    return jnp.concatenate([numbers[:, :-2], numbers[:, -2:].sum(1, keepdims=True)], 1)


def _on_grid(expression: Expression, axes: tuple[str, ...], scope: Scope) -> Array:
    for axis in reversed(axes):
        scope = scope.along(axis)
    return scope.resolve(expression) + np.zeros([scope.size(axis) for axis in axes])
