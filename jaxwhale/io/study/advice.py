"""The [limits] and [projection] sections."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from jaxwhale.advice.future import Horizon
from jaxwhale.advice.objectives import CATCH, Branch, Comparison, Objective
from jaxwhale.advice.projection import Plan
from jaxwhale.advice.schedules import read_schedules
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.catches import FemaleShare
from jaxwhale.io.study.derived import read_derived, read_quantity
from jaxwhale.io.study.fields import Number, Section, exactly_one
from jaxwhale.io.study.future_catch import Split, stated_shares
from jaxwhale.io.study.future_flows import flows_too_late, within_catch_years
from jaxwhale.io.study.management import ManagementSection
from jaxwhale.io.study.sources import Context
from jaxwhale.model.assessment import Limit
from jaxwhale.model.quantities import Quantity

_DEFAULT_HORIZON = 20
_Amount = Annotated[float, Field(ge=0, strict=True)]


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
    series: str | dict[str, _Amount] | None = None
    area: str | dict[str, _Amount] | None = None
    female_share: FemaleShare = 0.5
    derived: dict[str, Any] = {}
    objectives: dict[str, ObjectiveSection] = {}

    def build(
        self,
        context: Context,
        names: Collection[str],
        named: Mapping[str, Quantity],
        catches: Collection[str],
        section: str = "projection",
        management: Mapping[str, Any] | None = None,
    ) -> Plan:
        """`names` are the model's parameters and quantities, and `named` the derived ones among them."""
        reading = context.reading
        first, last = self.years or (context.years[1] + 1, context.years[1] + 1 + _DEFAULT_HORIZON)
        if not context.years[0] - (section == "trial") < first <= context.years[1] + 1 or last <= first:
            cause = f"begin in the model's years or in {context.years[1] + 1}, and end in a later year."
            raise reading.error(f"{section}.years", cause)
        if context.recorded[first - context.years[0] :].any():
            raise reading.error(f"{section}.years", f"there are recorded catches from {first} on. Begin after them.")
        derived = read_derived(self.derived, "projection.derived", context, last, named)
        for name in set(derived) & {*names, *context.vocabulary.declared}:
            raise reading.error(f"projection.derived.{name}", "the model has this name already.")
        known, objectives = [*names, *derived], dict[str, Objective]()
        for name, given in self.objectives.items():
            place, quantity = f"{section}.objectives.{name}", given.quantity
            threshold = given.below if given.above is None else given.above
            if threshold is None:
                branches = [str(part) for part in (given.condition, given.then, given.otherwise)]
                for part in branches:
                    if part not in objectives:
                        raise reading.error(
                            place, f"'{part}' is not an earlier objective. {suggestion(part, objectives)}"
                        )
                objectives[name] = Branch(*branches)
                continue
            parts = {"quantity": quantity, "threshold": threshold}
            for key, part in parts.items():
                if isinstance(part, Mapping) or (
                    isinstance(part, str) and part not in (*known, *[CATCH] * (key != "quantity"))
                ):
                    parts[key] = own = place if key == "quantity" else f"{place}.{key}"
                    derived[own] = read_quantity(part, f"{place}.{key}", context, last, {**named, **derived})
                elif key == "quantity" and not isinstance(part, str):
                    raise reading.error(f"{place}.quantity", f"unknown name {part!r}. {suggestion(part, known)}")
            quantity, threshold = parts.values()
            # A quantity of the model's own is measured again, on the run that has the projected catch.
            derived |= {part: named[part] for part in (quantity, threshold) if isinstance(part, str) and part in named}
            objectives[name] = Comparison(quantity, given.times, given.above is not None, threshold)
        refusals = [
            reading.message(name if name.startswith(f"{section}.") else f"{section}, {name}", cause)
            for name, quantity in derived.items()
            for cause in flows_too_late(quantity, context, last, section)
        ]
        measured = tuple((name, within_catch_years(quantity, context, last)) for name, quantity in derived.items())
        horizon = Horizon(first, last, measured, self.multiplier)
        try:
            schedules = read_schedules(self.catch, horizon.catch_years)
        except InputError as error:
            raise reading.error("projection.catch", str(error)) from None
        split, deaths = self.split(context, catches), context.dynamics.no_catch
        try:
            if isinstance(management, Mapping) and management.get("other_deaths"):
                deaths = split.other_deaths(reading.parse(ManagementSection, management, "management"))
        except InputError as error:
            refusals += error.problems
        return Plan(horizon, *split.shares(), (), schedules, objectives, tuple(self.derived), deaths, tuple(refusals))

    def split(self, context: Context, catches: Collection[str]) -> Split:
        by_ground = stated_shares(self.area, context.dynamics.grounds, "area", context.reading)
        by_series = stated_shares(self.series, tuple(catches), "series", context.reading)
        return Split(context, tuple(catches), by_ground, by_series, self.female_share)
