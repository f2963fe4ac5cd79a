"""The [dynamics] section."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jaxwhale.dynamics.age_structured import AgeStructured
from jaxwhale.dynamics.base import SEXES, Dynamics
from jaxwhale.dynamics.custom import Custom
from jaxwhale.dynamics.life_table import Ages, Component
from jaxwhale.dynamics.logistic import Logistic, Stock
from jaxwhale.dynamics.movement import Link
from jaxwhale.dynamics.two_sex import TwoSex
from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Reading, Section, exactly_one, for_each, label_key, require_arguments
from jaxwhale.limits import MAX_AGE, MAX_AREAS

ALL = "all"
_PLACE = "dynamics"


def _distinct(labels: tuple[str, ...]) -> tuple[str, ...]:
    if not 1 <= len(labels) <= MAX_AREAS:
        raise ValueError(f"expected from 1 to {MAX_AREAS} names, but found {len(labels):,}.")
    for i, label in enumerate(labels):
        if "+" in label or not label.strip():
            raise ValueError(f"'{label}' cannot be a name: it must not be empty, and '+' marks a sum.")
        if label_key(label) in map(label_key, labels[:i]):
            raise ValueError(f"'{label}' appears twice (letter case is ignored).")
        if label_key(label) == ALL and len(labels) > 1:
            raise ValueError(f"'{label}' cannot be a name: it stands for the sum of all.")
    return labels


Labels = Annotated[tuple[str, ...], AfterValidator(_distinct)]
Age = Annotated[int, Field(ge=1, le=MAX_AGE)]


class DynamicsSection(Section):
    def build(self, reading: Reading) -> Dynamics:
        raise NotImplementedError


class Substocks(Section):
    shares: dict[str, fields.InnerShare]  # of K
    rest: str  # the sub-stock that has what is left


class LogisticSection(DynamicsSection):
    stocks: Labels = (ALL,)
    r: fields.GrowthByLabel
    K: fields.PositiveByLabel
    z: fields.PositiveByLabel | None = None
    msyl: fields.LevelByLabel | None = None
    initial: fields.PositiveByLabel | None = None
    substocks: dict[str, Substocks] = {}
    grounds: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field({}, max_length=MAX_AREAS)

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        exactly_one(self, ("z",), ("msyl",))
        for stock, split in self.substocks.items():
            if stock not in self.stocks:
                raise ValueError(f"substocks names an unknown stock '{stock}'. {suggestion(stock, self.stocks)}")
            if sum(share for share in split.shares.values() if not isinstance(share, str)) >= 1:
                raise ValueError(f"the shares of '{stock}' leave nothing for '{split.rest}'.")
        _distinct((*self.stocks, *(part for split in self.substocks.values() for part in (*split.shares, split.rest))))
        return self

    def build(self, reading: Reading) -> Dynamics:
        columns = [for_each(getattr(self, key), self.stocks, reading, f"{_PLACE}.{key}") for key in Stock._fields[1:-1]]
        parts: list[Any] = [((name, None),) for name in self.stocks]
        for name, split in self.substocks.items():
            parts[self.stocks.index(name)] = (*split.shares.items(), (split.rest, None))
        stocks = tuple(Stock._make(row) for row in zip(self.stocks, *columns, parts, strict=True))
        areas = tuple(part for stock in stocks for part, _ in stock.parts)
        members: dict[str, Any] = {area: (area,) for area in areas} | {
            s.name: tuple(part for part, _ in s.parts) for s in stocks
        }
        mixing = []
        for ground, present in (self.grounds or {name: (name,) for name in self.stocks}).items():
            for name in present:
                if name not in members:
                    raise reading.error(
                        f"{_PLACE}.grounds.{ground}", f"unknown stock '{name}'. {suggestion(name, members)}"
                    )
            found = tuple(area for area in areas if any(area in members[name] for name in present))
            if members.get(ground, found) != found:
                raise reading.error(f"{_PLACE}.grounds.{ground}", "a stock has this name too. Rename the ground.")
            mixing.append((ground, found))
        return Logistic(areas=areas, stocks=stocks, mixing=tuple(mixing))


class TwoSexSection(DynamicsSection):
    births: Literal["constant", "regulated", "inertia"]
    survival: fields.Survival
    r: fields.SignedGrowth | None = None
    K: fields.Positive | None = None
    z: fields.Positive | None = None
    msyr: fields.YieldRate | None = None
    msyl: fields.InnerShare | None = None
    inertia: fields.NonNegative | None = None
    initial: fields.Positive | None = None

    @model_validator(mode="after")
    def _keys_fit_the_births(self) -> Self:
        by_births: dict[str, list[tuple[str, ...]]] = {
            "constant": [("r", "initial")],
            "regulated": [("K", "r", "z"), ("K", "msyr", "msyl")],
            "inertia": [("K", "z", "inertia")],
        }
        options = by_births[self.births]
        exactly_one(self, *options)
        allowed = {"births", "survival", "initial", *(key for option in options for key in option)}
        if extra := sorted(self.model_fields_set - allowed):
            raise ValueError(f"{' and '.join(extra)} cannot be used with births = '{self.births}'.")
        return self

    def build(self, reading: Reading) -> Dynamics:
        settings = dict(self)
        return TwoSex(areas=(ALL,), initial_abundance=settings.pop("initial"), **settings)


class Movement(Section):
    origin: str = Field(alias="from")
    destination: str = Field(alias="to")
    rate: fields.ShareByLabel


class AgeStructuredSection(DynamicsSection):
    areas: Labels = (ALL,)
    K: fields.PositiveByLabel
    initial: fields.PositiveByLabel | None = None
    K_component: Component = "total"
    mortality: fields.PositiveMortality | None = None
    survival: fields.Survival | None = None
    juvenile_survival: fields.PositiveShare | None = None
    last_juvenile_age: Age = 1
    maturity_age: Age
    recruitment_age: Age | dict[str, Age]
    selectivity: Literal["knife-edge", "ramp"] = "knife-edge"
    plus_group: Age | None = None
    r: fields.Growth | None = None
    z: fields.Positive | None = None
    msyr: fields.YieldRate | None = None
    msyl: fields.InnerShare | None = None
    msy_component: Literal["1+", "recruited"] = "1+"
    density_component: Literal["1+", "recruited"] = "1+"
    density_scope: Literal["area", "overall"] = "area"
    calves_from: Literal["previous-year", "same-year"] = "same-year"
    movement: tuple[Movement, ...] = ()
    max_return_rate: Annotated[float, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        exactly_one(self, ("mortality",), ("survival",))
        exactly_one(self, ("r", "z"), ("msyr", "msyl"))
        return self

    def build(self, reading: Reading) -> Dynamics:
        female, male = for_each(self.recruitment_age, SEXES, reading, f"{_PLACE}.recruitment_age")
        last_juvenile = 0 if self.juvenile_survival is None else self.last_juvenile_age
        ages = Ages(self.maturity_age, (female, male), self.selectivity == "ramp", last_juvenile)
        if self.plus_group is not None and self.plus_group < ages.oldest:
            cause = f"{self.plus_group} is below {ages.oldest}, the age from which all whales behave alike."
            raise reading.error(f"{_PLACE}.plus_group", cause)
        if ages.ramp and self.movement:
            raise reading.error(
                f"{_PLACE}.movement", "only recruited whales move, so selectivity must be 'knife-edge'."
            )
        shared = {key: value for key, value in self if key in AgeStructured.__dataclass_fields__ and key != "K"}
        return AgeStructured(
            ages=ages,
            K=for_each(self.K, self.areas, reading, f"{_PLACE}.K"),
            initial_abundance=for_each(self.initial, self.areas, reading, f"{_PLACE}.initial")
            if self.initial
            else None,
            links=self._links(reading),
            **shared,
        )

    def _links(self, reading: Reading) -> tuple[Link, ...]:
        links: list[Link] = []
        for number, link in enumerate(self.movement, 1):
            place = f"{_PLACE}.movement.{number}"
            for area in (link.origin, link.destination):
                if area not in self.areas:
                    raise reading.error(place, f"unknown area '{area}'. {suggestion(area, self.areas)}")
            ends = self.areas.index(link.origin), self.areas.index(link.destination)
            if ends[0] == ends[1] or any(set(ends) == set(other[:2]) for other in links):
                raise reading.error(
                    place, "link two different areas, and each pair once: the return rate follows from K."
                )
            female, male = for_each(link.rate, SEXES, reading, f"{place}.rate")
            links.append(Link(*ends, (female, male)))
        return tuple(links)


class CustomSection(DynamicsSection):
    """Only from Python: a study file holds no code."""

    initial: Callable[..., Any]
    step: Callable[..., Any]
    abundance: Callable[..., Any] | None = None
    unfished: Callable[..., Any] | None = None
    areas: Labels = (ALL,)
    by_sex: bool = False

    @model_validator(mode="after")
    def _functions_take_their_arguments(self) -> Self:
        calls = {"initial": ["p"], "step": ["state", "catch", "p"], "abundance": ["state", "p"], "unfished": ["p"]}
        for key, arguments in calls.items():
            require_arguments(key, getattr(self, key), arguments)
        return self

    def build(self, reading: Reading) -> Dynamics:
        return Custom(
            areas=self.areas,
            first_state=self.initial,
            next_state=self.step,
            components=self.abundance,
            unfished_state=self.unfished,
            by_sex=self.by_sex,
        )


KINDS: dict[str, type[DynamicsSection]] = {
    "logistic": LogisticSection,
    "two-sex": TwoSexSection,
    "age-structured": AgeStructuredSection,
    "custom": CustomSection,
}
