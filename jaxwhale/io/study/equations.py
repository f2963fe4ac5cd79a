"""The [dynamics] section of kind "equations"."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from jaxwhale.dynamics.base import Dynamics, catch_names
from jaxwhale.dynamics.equations import Equations, State
from jaxwhale.io.study import fields
from jaxwhale.io.study.dynamics import DynamicsSection, Labels
from jaxwhale.io.study.fields import ALL, Reading, Section
from jaxwhale.io.study.hoisting import Hoist
from jaxwhale.io.study.state_roles import driving_states, removal_of, renews_itself, settling_states
from jaxwhale.io.study.units import not_in_whales
from jaxwhale.io.study.vocabulary import Axes, Vocabulary, require_free_names
from jaxwhale.limits import MAX_AGE, MAX_STATES
from jaxwhale.numerics.expressions import Expression, Node
from jaxwhale.numerics.scope import Language

_Flag = Annotated[bool, Field(strict=True)]
_Age = Annotated[int, Field(ge=0, le=MAX_AGE)]


class StateSection(Section):
    initial: Any
    next: Any
    youngest: Any = None
    unfished: Any = None
    whales: _Flag = True


class EquationsSection(DynamicsSection):
    states: dict[str, StateSection] = Field(min_length=1, max_length=MAX_STATES)
    components: dict[str, Any] = {}
    areas: Labels = (ALL,)
    ages: tuple[_Age, _Age] | None = None
    by_sex: _Flag = False
    start_unfished: _Flag = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        aged = [name for name, state in self.states.items() if state.youngest is not None]
        if self.ages is not None and self.ages[0] >= self.ages[1]:
            raise ValueError("`ages` are the youngest age and the plus group, which must be older.")
        if aged and self.ages is None:
            raise ValueError(f"'{aged[0]}' has `youngest`, so it is by age. Give the `ages`, such as [0, 20].")
        if len({state.unfished is None for state in self.states.values()}) > 1:
            raise ValueError("give `unfished` for every state, or for none to have the equilibrium found.")
        if not any(state.whales for state in self.states.values()) and "total" not in self.components:
            raise ValueError("no state holds whales, so say in components.total how many there are.")
        return self

    @property
    def age_range(self) -> range | None:
        return None if self.ages is None else range(self.ages[0], self.ages[1] + 1)

    def build(self, reading: Reading) -> Dynamics:
        """Only its shape. The equations need the study's other names."""
        nothing: Any = dict.fromkeys(("states", "components", "flows", "pieces", "series"), ())
        return Equations(
            areas=self.areas,
            language=Language(self.areas, self.age_range),
            by_sex=self.by_sex,
            taken=frozenset(),
            starts_unfished=self.start_unfished,
            **nothing,
        )

    def finish(self, dynamics: Any, vocabulary: Vocabulary, catches: Mapping[str, Any]) -> Dynamics:
        reading, every_catch = vocabulary.reading, catch_names(self.by_sex, catches)
        own = {name: f"dynamics.{key}.{name}" for key in ("states", "components") for name in getattr(self, key)}
        taken = dict.fromkeys((*every_catch, "year", "age"), "the model itself")
        taken |= {name: f"parameters.{name}" for name in reading.parameters}
        require_free_names(own, taken | {name: f"dynamics.states.{name}" for name in self.states}, reading)
        states = [_state(name, section, vocabulary) for name, section in self.states.items()]
        components = {name: vocabulary.stated(raw, own[name]) for name, raw in self.components.items()}
        stock: dict[str, Axes] = {state.name: ("year", *state.axes) for state in states}
        stock |= dict.fromkeys(every_catch, ("year", "area"))
        vocabulary.stock = stock | dict.fromkeys(("total", *components), ("year", "area"))
        vocabulary.study_formulas()
        vocabulary.check(vocabulary.at("dynamics.", "formulas."))

        # Inside the equations a component is one more formula.
        total = {} if "total" in (*self.states, *components) else {"total": _sum_of(states)}
        inner = replace(vocabulary, formulas=vocabulary.formulas | components | total, stock=stock)
        inner.study_formulas()
        _check_meanings(states, components, inner)
        hoist = Hoist(inner, components)
        stepping = _read_by_area([p.tree for s in states for p in (s.next, s.youngest) if p is not None], inner)
        named = inner.used.names
        on_catch = [name for name in components if inner.of([name]).names & set(every_catch)]
        if "total" in on_catch:
            raise reading.error(own["total"], "the total is counted at the start of the year, before any catch.")
        driving = driving_states(states, inner)
        wanted = [*components, *(state.name for state in states if state.whales or self.start_unfished)]
        # A saved result may hold sums that are now refused.
        summable = len(self.areas) == 1 or reading.reopened
        dynamics = replace(
            dynamics,
            driving=driving,
            sub_stocks=len(self.areas) > 1 or sum(renews_itself(s, inner) for s in states if s.name in driving) > 1,
            settling=settling_states(states, wanted, inner),
            shares=() if summable else tuple(sorted(not_in_whales(states, list(components), every_catch, inner))),
            removal=removal_of([state for state in states if state.name in driving], every_catch, inner),
            states=tuple(s._replace(next=hoist(s.next), youngest=s.youngest and hoist(s.youngest)) for s in states),
            components=tuple((name, hoist(e)) for name, e in components.items() if name not in on_catch),
            flows=tuple((name, hoist(components[name])) for name in on_catch),
            series=tuple(s for s in catches if any(every_catch[n].series == s for n in named & set(every_catch))),
            taken=frozenset((every_catch[name], area) for name, area in stepping if name in every_catch),
        )
        language = replace(dynamics.language, formulas=tuple(hoist.formulas.items()))
        return replace(dynamics, language=language, pieces=tuple(hoist.pieces.values()))


def _state(name: str, section: StateSection, vocabulary: Vocabulary) -> State:
    def stated(key: str, domain: fields.Domain = fields.ANY) -> Any:
        raw = getattr(section, key)
        return None if raw is None else vocabulary.stated(raw, f"dynamics.states.{name}.{key}", domain)

    level = fields.NON_NEGATIVE if section.whales else fields.ANY
    parts = stated("initial", level), stated("next"), stated("youngest"), stated("unfished", level)
    return State(name, *parts, section.whales)


def _sum_of(states: list[State]) -> Expression:
    terms = [Node("name", state.name) for state in states if state.whales]
    aged = {state.name for state in states if state.youngest}
    terms = [Node("sum_ages", None, (term,)) if term.value in aged else term for term in terms]
    return Expression("total", Node("chain", ("+",) * (len(terms) - 1), tuple(terms)), "dynamics.components.total")


def _check_meanings(states: list[State], components: dict[str, Expression], inner: Vocabulary) -> None:
    reading = inner.reading
    single = [*components.values(), *(state.youngest or state.next for state in states)]
    for expression in single:
        if "age" in (facts := inner.facts(expression.tree)).axes:
            aged = min(name for name in facts.names if "age" in inner.of([name]).axes)
            cause = (
                f"'{aged}' changes with age, and this is one number. Use sum_ages(...); a state by age has `youngest`."
            )
            raise reading.error(expression.place, cause)
    for level in (part for state in states for part in (state.initial, state.unfished) if part):
        if named := sorted(inner.facts(level.tree).names & set(inner.stock)):
            raise reading.error(
                level.place, f"this cannot depend on the stock or its catch, but it needs '{named[0]}'."
            )


def _read_by_area(trees: list[Node], vocabulary: Vocabulary) -> set[tuple[str, int]]:
    """Each name that these read, with the area that it is read in."""
    areas, found = range(len(vocabulary.areas)), set[tuple[str, int]]()
    waiting, seen = [(tree, area) for tree in trees for area in areas], set[tuple[int, int]]()
    while waiting:
        node, area = waiting.pop()
        if (id(node), area) in seen:
            continue
        seen.add((id(node), area))
        if node.kind == "name" and node.value in vocabulary.formulas:
            waiting.append((vocabulary.formulas[node.value].tree, area))
        elif node.kind == "name":
            found.add((node.value, area))
        elif node.kind == "by_area":
            waiting.append((node.arguments[area], area))
        elif node.kind == "in_area":
            waiting.append((node.arguments[0], vocabulary.areas.index(node.value)))
        else:
            waiting += product(node.arguments, areas if node.kind == "sum_areas" else [area])
    return found
