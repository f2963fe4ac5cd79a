"""The [dynamics] section, for the kinds without ages."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from jaxwhale.dynamics.base import Dynamics
from jaxwhale.dynamics.custom import Custom
from jaxwhale.dynamics.logistic import Logistic, Stock
from jaxwhale.dynamics.two_sex import TwoSex
from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import ALL, Reading, Section, exactly_one, for_each, label_key, require_arguments
from jaxwhale.io.study.probe import probe_functions
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.limits import MAX_AREAS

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


class DynamicsSection(Section):
    reference_year: fields.Year | None = None

    @property
    def age_range(self) -> range | None:
        """The ages that a table may have."""
        return None

    def build(self, reading: Reading) -> Dynamics:
        raise NotImplementedError

    def finish(self, dynamics: Any, vocabulary: Vocabulary, catches: Mapping[str, Any]) -> Dynamics:
        """What is left to do once the study's names and its sections of catches are known."""
        return dynamics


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
            if sum(share for share in split.shares.values() if isinstance(share, float)) >= 1:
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
        allowed = {"births", "survival", "initial", "reference_year", *(key for option in options for key in option)}
        if extra := sorted(self.model_fields_set - allowed):
            raise ValueError(f"{' and '.join(extra)} cannot be used with births = '{self.births}'.")
        return self

    def build(self, reading: Reading) -> Dynamics:
        settings = {key: value for key, value in self if key != "reference_year"}
        return TwoSex(areas=(ALL,), initial_abundance=settings.pop("initial"), **settings)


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

    def finish(self, dynamics: Any, vocabulary: Vocabulary, catches: Mapping[str, Any]) -> Dynamics:
        vocabulary.study_formulas()
        return probe_functions(dynamics, vocabulary)
