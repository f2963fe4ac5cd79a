"""The [derived] section, and derived quantities wherever else they stand."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Section
from jaxwhale.io.study.sources import Context
from jaxwhale.io.study.vocabulary import in_order
from jaxwhale.model.quantities import (
    EXPRESSION,
    NEED_A_YEAR,
    OF_ANY_SERIES,
    OVER_ALL_YEARS,
    Quantity,
    averaged_over_areas,
)
from jaxwhale.numerics.expressions import Expression, Node

_MOST_PARTS = 200
_WITH_VALUES = (EXPRESSION, "minimum", "maximum")


class QuantitySection(Section):
    kind: str
    year: fields.Year | None = None
    area: str | None = None
    component: str | None = None
    relative_to: fields.Year | None = None
    value: Any = None

    @model_validator(mode="after")
    def _year_fits_the_kind(self) -> Self:
        if self.kind in NEED_A_YEAR and self.year is None:
            raise ValueError(f"kind = '{self.kind}' needs a year.")
        if self.relative_to is not None and self.kind != "depletion":
            raise ValueError("only a depletion takes relative_to.")
        if self.kind == EXPRESSION and self.value is None:
            raise ValueError(f"kind = '{EXPRESSION}' needs a value.")
        if self.value is not None and (self.kind not in _WITH_VALUES or self.component is not None):
            raise ValueError(f"a value is for the kinds {', '.join(_WITH_VALUES)}, and takes the place of a component.")
        return self

    def build(self, context: Context, place: str, last_year: int, others: Mapping[str, Quantity]) -> Quantity:
        reading, points = context.reading, context.dynamics.reference_names
        kinds = (*NEED_A_YEAR, *OVER_ALL_YEARS, EXPRESSION, *points)
        if self.kind not in kinds or (self.kind == "q1" and "msy" not in points):
            rest = [kind for kind in kinds if kind != self.kind]
            raise reading.error(f"{place}.kind", f"these dynamics have no '{self.kind}'. {suggestion(self.kind, rest)}")
        if self.year is not None and self.kind not in (*NEED_A_YEAR, EXPRESSION):
            raise reading.error(f"{place}.year", f"kind = '{self.kind}' takes no year.")
        for key, year in (("year", self.year), ("relative_to", self.relative_to)):
            if year is not None and not context.years[0] <= year <= last_year:
                raise reading.error(f"{place}.{key}", f"{year} is outside the years {context.years[0]} to {last_year}.")
        if self.component is not None and self.kind in ("q1", *points):
            raise reading.error(f"{place}.component", f"the dynamics decide what '{self.kind}' counts. Remove this.")
        component = context.component(self.component, place, or_rate=self.kind in OF_ANY_SERIES)
        if self.kind in ("replacement_yield", "growth_rate") and component in context.flows:
            raise reading.error(
                f"{place}.component", f"'{component}' counts what happens in a year, so it has no growth."
            )
        areas = tuple(context.area_weights(self.area, f"{place}.area").tolist())
        if sum(areas) > 1 and self.value is None and not averaged_over_areas(component, context.dynamics):
            require_whales(component, place, context)
        if component in set(context.dynamics.rate_names) & set(context.dynamics.aged_names) and not reading.reopened:
            cause = f"'{component}' is by age and is not whales. Say which ages are meant in a `value`, with sum_ages."
            raise reading.error(f"{place}.component", cause)
        quantity = Quantity(self.kind, component, areas, self.year, self.relative_to)
        return quantity if self.value is None else _with_value(quantity, self.value, place, context, others)


def require_whales(component: str, place: str, context: Context) -> None:
    """Of a component that is about to be added over areas."""
    if not context.dynamics.adds_up(component) and not context.reading.reopened:
        cause = f"'{component}' is not a number of whales, so it does not add up over areas. Name one `area`"
        raise context.reading.error(place, f"{cause}, or a component that counts whales, such as total.")


def _with_value(quantity: Quantity, raw: Any, place: str, context: Context, others: Mapping[str, Quantity]) -> Quantity:
    vocabulary, value = context.vocabulary, context.vocabulary.stated(raw, place)
    vocabulary.local[place] = [name for name in others if name not in vocabulary.formulas]
    vocabulary.check([value])
    needs = tuple((name, others[name]) for name in value.tree.names if name in vocabulary.local[place])
    parameters = vocabulary.facts(value.tree).names & context.reading.parameters
    quantity = quantity._replace(
        value=value, needs=needs, parameters=parameters.union(*(q.parameters for _, q in needs))
    )
    if len(quantity.parts) > _MOST_PARTS:
        raise context.reading.error(
            place, f"this rests on more than {_MOST_PARTS} other quantities, which is the limit."
        )
    return quantity


def _section(raw: Any, place: str, context: Context) -> QuantitySection:
    return context.reading.parse(
        QuantitySection, {"kind": EXPRESSION, "value": raw} if isinstance(raw, str) else raw, place
    )


def read_quantity(raw: Any, place: str, context: Context, last_year: int, others: Mapping[str, Quantity]) -> Quantity:
    return _section(raw, place, context).build(context, place, last_year, others)


def read_derived(
    raw: Mapping[str, Any], section: str, context: Context, last_year: int, earlier: Mapping[str, Quantity]
) -> dict[str, Quantity]:
    """An expression may name any of the others, and those that are `earlier`."""
    reading, places = context.reading, {name: f"{section}.{name}" for name in raw}
    sections, uses, made = {}, {}, dict[str, Quantity]()
    for name, entry in raw.items():
        with reading.collecting():
            if name in reading.parameters:
                raise reading.error(places[name], "a parameter has this name already.")
            sections[name] = parsed = _section(entry, places[name], context)
            names = reading.tree(parsed.value, places[name]).names if isinstance(parsed.value, str) else []
            uses[name] = [other for other in names if other in raw and other not in context.vocabulary.stock]
    for name in in_order(uses, places, reading):
        with reading.collecting():
            if name in uses and all(other in made for other in uses[name]):
                made[name] = sections[name].build(context, places[name], last_year, {**earlier, **made})
    return {name: made[name] for name in raw if name in made}


def constant_formulas(context: Context, estimated: set[str]) -> dict[str, Quantity]:
    """A formula that is one number, and depends on what is estimated, is reported as a derived quantity."""
    vocabulary, everywhere = context.vocabulary, (1.0,) * len(context.dynamics.areas)
    named = {name: vocabulary.of([name]) for name in vocabulary.formulas}
    return {
        name: Quantity(
            EXPRESSION,
            context.dynamics.main_component,
            everywhere,
            value=Expression(name, Node("name", name), f"formulas.{name}"),
            parameters=facts.names & context.reading.parameters,
        )
        for name, facts in named.items()
        if not facts.axes and facts.names & estimated and (not facts.aged or context.dynamics.age_range)
    }
