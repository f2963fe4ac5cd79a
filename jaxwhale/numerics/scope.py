"""What the names in an expression stand for, in some years, areas and ages."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.errors import suggestion
from jaxwhale.numerics.arithmetic import operate
from jaxwhale.numerics.expressions import Expression, Node
from jaxwhale.numerics.pytree import pytree, static

MISSING = "missing "  # begins the label of a note on a covariate


class NoMeaningError(Exception):
    """A name has no value where it is used. Once the place is known, it leads the message."""

    place = ""


class Watch(NamedTuple):
    """An end of a setting's range that its expression might pass."""

    label: str
    end: float
    above: bool
    text: str


@dataclass(frozen=True)
class Language:
    areas: tuple[str, ...] = ("",)
    ages: range | None = None
    first_year: int = 0
    reference_year: int = 0
    formulas: tuple[tuple[str, Node], ...] = ()
    local: frozenset[str] = frozenset()  # the formulas that the dynamics compute in each area from its own whales
    covariates: frozenset[str] = frozenset()
    watches: tuple[Watch, ...] = ()
    thorough: bool = False  # note every expression, and every covariate that is read

    @cached_property
    def trees(self) -> dict[str, Node]:
        return dict(self.formulas)


@pytree
class Field:
    """An array by some of year, area and age, in that order. Beyond its ends, the first or last year stands."""

    values: Any
    axes: tuple[str, ...] = static()
    first_year: int = static(default=0)
    whales: bool = static(default=False)  # these add up where no one area or age is at hand
    share: bool = static(default=False)  # whales as a share of their area's capacity: these add up over ages alone
    random: bool = static(default=False)
    known: Any = None  # of a covariate: 0 where it has no value
    typical: Any = None  # of a covariate: its value under reference conditions, if not that of the reference year


class Along(NamedTuple):
    """Every area or age, on the axis that lies this far from the last."""

    depth: int


class Note(NamedTuple):
    """Flat arrays."""

    values: Any
    years: Any  # NaN where there is none
    wanted: Any


@dataclass(frozen=True, eq=False)
class Scope(Mapping):
    """As a mapping it lists the parameters alone, but any name can be looked up.

    `year`, `area` and `age` are None where there is none; a year or an age may be an array of rows.
    """

    parameters: Mapping[str, Any]
    language: Language = dataclasses.field(default_factory=Language)
    fields: Mapping[str, Field] = dataclasses.field(default_factory=dict)
    notes: dict[str, list[Note]] = dataclasses.field(default_factory=dict)  # shared with the scopes made from it
    year: Any = None
    area: int | Along | None = None
    age: Any = None
    weights: Any = None  # [row, area], in place of an area
    spanning: bool = False  # whether a row covers several areas
    rank: int = 0  # of the values
    wanted: Any = True  # the entries that will be used
    columns: tuple[str, ...] = ()  # those of `parameters` that are a table's
    calm: bool = False  # random effects are zero
    typical: bool = False

    def __iter__(self) -> Iterator[str]:
        return iter(self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)

    def __contains__(self, name: object) -> bool:
        return name in self.parameters

    def get(self, name: str, default: Any = None) -> Any:
        return self.parameters.get(name, default)

    def __getitem__(self, name: str) -> Any:
        return self.parameters[name] if name in self.parameters else self._name(name, None, "")

    def at(self, **changes: Any) -> "Scope":
        return dataclasses.replace(self, **changes)

    def in_years(self, years: Any, **changes: Any) -> "Scope":
        return self.at(year=years, rank=np.ndim(years), **changes)

    def along(self, axis: str) -> "Scope":
        """With a new first axis, of every area or every age."""
        if axis == "age":
            self.size("age")
            return self.at(age=Along(self.rank), rank=self.rank + 1)
        return self.at(area=Along(self.rank), weights=None, spanning=False, rank=self.rank + 1)

    def size(self, axis: str) -> int:
        if axis == "area":
            return len(self.language.areas)
        if self.language.ages is None:
            raise NoMeaningError(
                "this needs ages. Set `plus_group` in age-structured dynamics, or `ages` in equations."
            )
        return len(self.language.ages)

    @property
    def reference(self) -> "Scope":
        """The conditions that equilibria are measured under."""
        return self.at(year=self.language.reference_year, calm=True, typical=True)

    @property
    def first(self) -> "Scope":
        return self.at(year=self.language.first_year, calm=False, typical=False)

    def resolve(self, expression: Expression) -> Array:
        """Held within its range. Whether it had to be is in the notes."""
        try:
            value = self._evaluate(expression.tree, self._live(expression.tree, None), expression.place)
        except NoMeaningError as error:
            error.place = error.place or expression.label
            raise
        if self.language.thorough or any(watch.label == expression.label for watch in self.language.watches):
            self._note(expression.label, value)
        if expression.lower > -np.inf:
            value = jnp.where(value < expression.lower, expression.lower, value)
        return jnp.where(value > expression.upper, expression.upper, value) if expression.upper < np.inf else value

    def keep(self, notes: Mapping[str, Note]) -> None:
        """Take in notes that were made under vmap, and returned from it."""
        for label, note in notes.items():
            self.notes.setdefault(label, []).append(note)

    def _note(self, label: str, values: Array) -> None:
        parts = jnp.broadcast_arrays(
            values, jnp.asarray(np.nan if self.year is None else self.year, float), self.wanted
        )
        self.notes.setdefault(label, []).append(Note(*map(jnp.ravel, parts)))

    @cached_property
    def _formula_values(self) -> dict[str, Array]:
        return {}

    def _evaluate(self, node: Node, live: Array | None, place: str) -> Array:
        if node.kind == "number":
            return jnp.asarray(node.value, float)
        if node.kind == "name":
            return self._name(node.value, live, place)
        if node.kind == "by_area":

            def in_area(scope: Any) -> Array:
                own = node.arguments[scope.area]
                return scope._evaluate(own, scope._live(own, live), place)

            return self._over_areas(in_area, node.value)
        if node.kind == "lag":
            return self.at(year=self._year("a lag") - node.value)._evaluate(node.arguments[0], live, place)
        if node.kind == "in_area":
            inner = self.at(area=self.language.areas.index(node.value), weights=None, spanning=False)
            return inner._evaluate(node.arguments[0], live, place)
        if node.kind in ("sum_ages", "sum_areas"):
            axis = node.kind[4:-1]
            terms = self.along(axis)._evaluate(node.arguments[0], live, place)
            return (terms + np.zeros((self.size(axis), *(1,) * self.rank))).sum(0)
        if node.kind == "where" and self.language.thorough and self._is_data(node.arguments[0]):
            holds = self._evaluate(node.arguments[0], live, place) != 0
            sides = [self.at(wanted=self.wanted & side) for side in (holds, ~holds)]
            yes, no = (side._evaluate(one, live, place) for side, one in zip(sides, node.arguments[1:], strict=True))
            return jnp.where(holds, yes, no)
        return operate(node, lambda argument, live: self._evaluate(argument, live, place), live)

    def _live(self, node: Node, live: Array | None) -> Array | None:
        """A covariate may be missing or improper in the entries that are not wanted, and must spoil no gradient."""
        if self.wanted is True or not self._reads_covariate(node):
            return live
        wanted = jnp.asarray(self.wanted)
        wanted = wanted.any(tuple(range(wanted.ndim - self.rank)))
        return wanted if live is None else live & wanted

    def _reads_covariate(self, node: Node) -> bool:
        trees, waiting, seen = self.language.trees, node.names, set[str]()
        while waiting:
            if (name := waiting.pop()) not in seen and name in trees:
                waiting += trees[name].names
            seen.add(name)
        return not seen.isdisjoint(self.language.covariates)

    def _is_data(self, node: Node) -> bool:
        """Whether no estimate can change it, so that a branch which it does not choose is never read."""
        trees = self.language.trees
        return all(
            name in ("year", "age", *self.columns)
            or (
                self.fields[name].known is not None
                if name in self.fields
                else name in trees and self._is_data(trees[name])
            )
            for name in node.names
        )

    def _name(self, name: str, live: Array | None, place: str) -> Array:
        if name in self.parameters:
            return jnp.asarray(self.parameters[name], float)
        if name in self.fields:
            return self._field(name, place)
        if name in self.language.trees:
            return self._formula(name, live, place)
        if name == "year":
            return jnp.asarray(self._year("'year'"), float)
        if name != "age":
            raise NoMeaningError(f"'{name}' has no value here. {_where_stock_is_known(name, self)}")
        ages = self._ages("'age'")
        whole = np.reshape(self.language.ages or (), (-1, *(1,) * ages.depth)) if isinstance(ages, Along) else ages
        return jnp.asarray(whole, float)

    def _formula(self, name: str, live: Array | None, place: str) -> Array:
        if self.spanning and name in self.language.local:
            raise NoMeaningError(
                f"'{name}' is computed from the whales of each area, and this covers several. "
                "Use in_area; or, if it counts whales, make it one of dynamics.components, which add up over areas."
            )
        if live is not None:
            return self._evaluate(self.language.trees[name], live, place)
        if name not in self._formula_values:
            self._formula_values[name] = self._evaluate(self.language.trees[name], None, place)
        return self._formula_values[name]

    def _field(self, name: str, place: str) -> Array:
        field = self.fields[name]
        if field.random and self.calm:
            return jnp.zeros(())
        if field.typical is not None and self.typical:
            field = Field(values=field.typical, axes=field.axes[1:])
        if "area" in field.axes and self.area is None and len(self.language.areas) > 1:
            return self._over_areas(lambda scope: scope._field(name, place), name, field.whales and not field.share)
        if field.known is not None and self.language.thorough:
            self._note(f"{MISSING}{name} {place}", self._read(field, field.known, name))
        return self._read(field, field.values, name)

    def _read(self, field: Field, array: Any, name: str) -> Array:
        array, axes = jnp.asarray(array, float), list(field.axes)
        if field.whales and "age" in axes and self.age is None:
            array, axes = array.sum(-1), axes[:-1]
        places = [self._position(axis, field, array.shape[i], f"'{name}'") for i, axis in enumerate(axes)]
        whole = sorted((i for i, at in enumerate(places) if isinstance(at, Along)), key=lambda i: -places[i].depth)
        picked = [i for i in range(len(axes)) if i not in whole]
        shape = [1] * (1 + max((places[i].depth for i in whole), default=-1))
        for i in whole:
            shape[-1 - places[i].depth] = array.shape[i]
        array = jnp.transpose(array, picked + whole)[tuple(places[i] for i in picked)]
        if whole and array.ndim > len(whole):
            array, shape[-1] = jnp.moveaxis(array, 0, -1), len(array)
        return array.reshape(shape) if whole else array

    def _position(self, axis: str, field: Field, size: int, what: str) -> Any:
        if axis == "area":
            return self.area or 0
        if axis == "year":
            offset = self._year(what) - field.first_year
            return (jnp if isinstance(offset, Array) else np).clip(offset, 0, size - 1)
        ages = self._ages(what)
        return ages if isinstance(ages, Along) else ages - (self.language.ages or (0,))[0]

    def _over_areas(self, value_in: Any, name: str, adding: bool = False) -> Array:
        count = len(self.language.areas)
        if isinstance(self.area, int) or count == 1:
            return value_in(self.at(area=self.area if isinstance(self.area, int) else 0))
        if isinstance(self.area, Along):
            weights = np.eye(count).reshape(count, *(1,) * self.area.depth, count)
        elif adding or (self.weights is not None and not self.spanning):
            weights = np.ones(count) if self.weights is None else self.weights
        else:
            raise NoMeaningError(
                f"'{name}' differs by area, and this is not of one area. Use in_area({name}, AREA) or sum_areas."
            )
        total = jnp.zeros(())
        for area in range(count):
            here = weights[..., area] > 0
            inner = self.at(area=area, weights=None, spanning=False, wanted=self.wanted & here)
            total += jnp.where(here, value_in(inner), 0.0)
        return total

    def _year(self, what: str) -> Any:
        if self.year is None:
            raise NoMeaningError(f"{what} changes with the year, and this has one value for all years.")
        return self.year

    def _ages(self, what: str) -> Any:
        self.size("age")
        if self.age is None:
            raise NoMeaningError(f"{what} changes with age, and this is not by age. Use sum_ages(...).")
        return self.age


def _where_stock_is_known(name: str, scope: Scope) -> str:
    if any(field.whales for field in scope.fields.values()):
        return suggestion(name, [*scope.parameters, *scope.fields, *scope.language.trees])
    return "The stock and its catch can be named only in equations, observations and derived quantities."


def packed(notes: Mapping[str, list[Note]]) -> dict[str, Note]:
    """One flat note for each label, also from notes that vmap has given another axis."""
    return {
        label: Note(*(jnp.concatenate([jnp.ravel(part) for part in parts]) for parts in zip(*made, strict=True)))
        for label, made in notes.items()
    }
