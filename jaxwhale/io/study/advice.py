"""The [derived], [limits] and [projection] sections."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.advice.objectives import CATCH, Branch, Comparison, Objective
from jaxwhale.advice.projection import Horizon, Plan
from jaxwhale.advice.schedules import read_schedules
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.catches import FemaleShare
from jaxwhale.io.study.fields import Number, Section, exactly_one
from jaxwhale.io.study.sources import Context
from jaxwhale.model.assessment import Limit
from jaxwhale.model.quantities import NEED_A_YEAR, OF_ANY_SERIES, OVER_ALL_YEARS, Quantity

_DEFAULT_HORIZON = 20
_Amount = Annotated[float, Field(ge=0, strict=True)]


class QuantitySection(Section):
    kind: str
    year: fields.Year | None = None
    area: str | None = None
    component: str | None = None
    relative_to: fields.Year | None = None

    @model_validator(mode="after")
    def _year_fits_the_kind(self) -> Self:
        if self.kind in NEED_A_YEAR and self.year is None:
            raise ValueError(f"kind = '{self.kind}' needs a year.")
        if self.relative_to is not None and self.kind != "depletion":
            raise ValueError("only a depletion takes relative_to.")
        return self

    def build(self, context: Context, place: str, last_year: int, points: Collection[str]) -> Quantity:
        reading, kinds = context.reading, (*NEED_A_YEAR, *OVER_ALL_YEARS, *points)
        if self.kind not in kinds or (self.kind == "q1" and "msy" not in points):
            others = [kind for kind in kinds if kind != self.kind]
            raise reading.error(
                f"{place}.kind", f"these dynamics have no '{self.kind}'. {suggestion(self.kind, others)}"
            )
        if self.year is not None and self.kind not in NEED_A_YEAR:
            raise reading.error(f"{place}.year", f"kind = '{self.kind}' takes no year.")
        for key, year in (("year", self.year), ("relative_to", self.relative_to)):
            if year is not None and not context.years[0] <= year <= last_year:
                raise reading.error(f"{place}.{key}", f"{year} is outside the years {context.years[0]} to {last_year}.")
        if self.component is not None and self.kind in ("q1", *points):
            raise reading.error(f"{place}.component", f"the dynamics decide what '{self.kind}' counts. Remove this.")
        component = context.component(self.component, place, or_rate=self.kind in OF_ANY_SERIES)
        areas = tuple(context.area_weights(self.area, f"{place}.area").tolist())
        return Quantity(self.kind, component, areas, self.year, self.relative_to)


class LimitSection(Section):
    above: fields.AnyValue | None = None
    below: fields.AnyValue | None = None

    def build(self, name: str) -> list[Limit]:
        return [Limit(name, above, v) for above, v in ((True, self.above), (False, self.below)) if v is not None]


class ObjectiveSection(Section):
    quantity: Any = None  # a name, or the keys of a derived quantity
    times: Number = 1.0
    above: Number | str | None = None
    below: Number | str | None = None
    condition: str | None = Field(None, alias="if")
    then: str | None = None
    otherwise: str | None = Field(None, alias="else")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        try:
            exactly_one(self, ("quantity", "above"), ("quantity", "below"), ("condition", "then", "otherwise"))
        except ValueError:
            raise ValueError("give quantity with above or below; or if, then and else.") from None
        return self


class ProjectionSection(Section):
    years: fields.Years | None = None
    catch: Any = (0.0,)
    multiplier: fields.Multiplier | None = None
    area: str | dict[str, _Amount] | None = None
    female_share: FemaleShare = 0.5
    derived: dict[str, QuantitySection] = {}
    objectives: dict[str, ObjectiveSection] = {}

    def build(self, context: Context, names: Collection[str], named: Mapping[str, Quantity]) -> Plan:
        """`names` are the model's parameters and quantities, and `named` the derived ones among them."""
        reading, points = context.reading, context.dynamics.reference_names
        first, last = self.years or (context.years[1] + 1, context.years[1] + 1 + _DEFAULT_HORIZON)
        if not context.years[0] < first <= context.years[1] + 1 or last <= first:
            cause = f"begin in the model's years or in {context.years[1] + 1}, and end in a later year."
            raise reading.error("projection.years", cause)
        if context.recorded[first - context.years[0] :].any():
            raise reading.error("projection.years", f"there are recorded catches from {first} on. Begin after them.")
        derived = {n: q.build(context, f"projection.derived.{n}", last, points) for n, q in self.derived.items()}
        for name in set(derived) & set(names):
            raise reading.error(f"projection.derived.{name}", "the model has this name already.")
        known, objectives = [*names, *derived], dict[str, Objective]()
        for name, section in self.objectives.items():
            place, quantity = f"projection.objectives.{name}", section.quantity
            threshold = section.below if section.above is None else section.above
            if threshold is None:
                parts = [str(part) for part in (section.condition, section.then, section.otherwise)]
                for part in parts:
                    if part not in objectives:
                        raise reading.error(
                            place, f"'{part}' is not an earlier objective. {suggestion(part, objectives)}"
                        )
                objectives[name] = Branch(*parts)
                continue
            if isinstance(quantity, Mapping):
                inline = reading.parse(QuantitySection, quantity, f"{place}.quantity")
                derived[place], quantity = inline.build(context, f"{place}.quantity", last, points), place
            elif quantity not in known:
                raise reading.error(f"{place}.quantity", f"unknown name {quantity!r}. {suggestion(quantity, known)}")
            if isinstance(threshold, str) and threshold not in (CATCH, *known):
                raise reading.error(place, f"unknown name '{threshold}'. {suggestion(threshold, [CATCH, *known])}")
            # A quantity of the model's own is measured again, on the run that has the projected catch.
            derived |= {part: named[part] for part in (quantity, threshold) if isinstance(part, str) and part in named}
            objectives[name] = Comparison(quantity, section.times, section.above is not None, threshold)
        horizon = Horizon(first, last, tuple(derived.items()), self.multiplier)
        try:
            schedules = read_schedules(self.catch, horizon.catch_years)
        except InputError as error:
            raise reading.error("projection.catch", str(error)) from None
        return Plan(horizon, self._shares(context), schedules, objectives, tuple(self.derived))

    def _shares(self, context: Context) -> np.ndarray | None:
        grounds = context.dynamics.grounds
        if self.area is None and len(grounds) > 1:
            return None
        shares = self.area if isinstance(self.area, dict) else {self.area or grounds[0]: 1.0}
        for ground in shares:
            if ground not in grounds:
                raise context.reading.error(
                    "projection.area", f"unknown area '{ground}'. {suggestion(ground, grounds)}"
                )
        if abs(sum(shares.values()) - 1) > 1e-6:
            raise context.reading.error("projection.area", f"the shares add up to {sum(shares.values()):g}, not to 1.")
        by_sex = [self.female_share, 1 - self.female_share] if context.dynamics.sexed else [1.0]
        return np.outer(by_sex, [shares.get(ground, 0.0) for ground in grounds])
