"""The [dynamics] section of kind "age-structured"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jaxwhale.dynamics.age_structured import AgeStructured
from jaxwhale.dynamics.base import SEXES, Dynamics
from jaxwhale.dynamics.biology import Biology
from jaxwhale.dynamics.life_table import Ages, Component
from jaxwhale.dynamics.movement import Link
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.dynamics import DynamicsSection, Labels
from jaxwhale.io.study.fields import ALL, Reading, Section, exactly_one, for_each
from jaxwhale.io.study.language import stock_names
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.limits import MAX_AGE
from jaxwhale.numerics.expressions import Expression

_PLACE = "dynamics"
_SHAPES = ("knife-edge", "ramp")
Age = Annotated[int, Field(ge=1, le=MAX_AGE)]


class Movement(Section):
    origin: str = Field(alias="from")
    destination: str = Field(alias="to")
    rate: fields.ShareByLabel


class AgeStructuredSection(DynamicsSection):
    areas: Labels = (ALL,)
    K: fields.PositiveByLabel | None = None
    initial: fields.PositiveByLabel | None = None
    initial_depletion: fields.PositiveShare | None = None
    initial_harvest_rate: fields.HarvestRate | None = None
    K_component: Component = "total"
    mortality: fields.PositiveMortality | None = None
    survival: fields.Survival | None = None
    juvenile_survival: fields.PositiveShare | None = None
    last_juvenile_age: Age = 1
    calf_survival: fields.PositiveShare | None = None
    maturity_age: Age | None = None
    maturity: fields.Share | None = None
    recruitment_age: Age | dict[str, Age] | None = None
    selectivity: Any = "knife-edge"
    plus_group: Age | None = None
    r: fields.Growth | None = None
    msyr: fields.YieldRate | None = None
    lambda_max: fields.GrowthFactor | None = None
    z: fields.Positive | None = None
    msyl: fields.InnerShare | None = None
    fecundity: fields.NonNegative | None = None
    birth_rate: fields.NonNegative | None = None
    msy_component: Literal["1+", "recruited"] = "1+"
    density_component: Literal["1+", "recruited"] = "1+"
    density_scope: Literal["area", "overall"] = "area"
    calves_from: Literal["previous-year", "same-year"] = "same-year"
    movement: tuple[Movement, ...] = ()
    max_return_rate: Annotated[float, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        exactly_one(self, ("mortality",), ("survival",))
        exactly_one(self, ("maturity_age",), ("maturity",))
        exactly_one(self, (), ("initial",), ("initial_depletion",), ("initial_harvest_rate",))
        if self.selectivity in _SHAPES and self.recruitment_age is None:
            raise ValueError("give recruitment_age, or a selectivity by age.")
        if self.selectivity not in _SHAPES and self.recruitment_age is not None:
            raise ValueError(f"with recruitment_age, selectivity is one of {_SHAPES}, not {self.selectivity!r:.60}.")
        if self.birth_rate is not None:
            regulating = ("K", "r", "msyr", "lambda_max", "z", "msyl", "fecundity")
            if self.initial is None or any(getattr(self, key) is not None for key in regulating):
                raise ValueError(
                    f"a birth_rate is not regulated by density: give initial, and no {', '.join(regulating)}."
                )
        elif self.K is None:
            raise ValueError("give K; or birth_rate and initial, for births that density does not regulate.")
        else:
            exactly_one(self, *((growth, shape) for growth in ("r", "msyr", "lambda_max") for shape in ("z", "msyl")))
        return self

    @property
    def age_range(self) -> range | None:
        return None if self.plus_group is None else range(self.plus_group + 1)

    def build(self, reading: Reading) -> Dynamics:
        female, male = for_each(self.recruitment_age or 1, SEXES, reading, f"{_PLACE}.recruitment_age")
        last_juvenile = 0 if self.juvenile_survival is None else self.last_juvenile_age
        ages = Ages(self.maturity_age or 1, (female, male), self.selectivity == "ramp", last_juvenile)
        if self.plus_group is not None and self.plus_group < ages.oldest:
            cause = f"{self.plus_group} is below {ages.oldest}, the age from which all whales behave alike."
            raise reading.error(f"{_PLACE}.plus_group", cause)
        own = None if self.selectivity in _SHAPES else by_sex(self.selectivity, reading, f"{_PLACE}.selectivity")
        settings = {key: value for key, value in self if key in Biology.__dataclass_fields__}

        def by_area(key: str) -> tuple | None:
            setting = getattr(self, key)
            return None if setting is None else for_each(setting, self.areas, reading, f"{_PLACE}.{key}")

        return AgeStructured(
            areas=self.areas,
            biology=Biology(ages=ages, selectivities=own, **settings),
            K=by_area("K"),
            initial_abundance=by_area("initial"),
            K_component=self.K_component,
            density_scope=self.density_scope,
            links=self._links(reading),
            max_return_rate=self.max_return_rate,
        )

    def finish(self, dynamics: Any, vocabulary: Vocabulary, catches: Mapping[str, Any]) -> Dynamics:
        """Ages that behave alike stay merged, unless something in the study tells them apart."""
        reading, biology = vocabulary.reading, dynamics.biology
        fleets = tuple(
            (name, by_sex(section.selectivity, reading, f"catches.{name}.selectivity"))
            for name, section in catches.items()
            if section.selectivity is not None
        )
        dynamics = replace(dynamics, fleets=fleets)
        vocabulary.stock = stock_names(dynamics)
        vocabulary.study_formulas()
        selective = bool(fleets) or biology.selectivities is not None
        if self.movement and (selective or biology.ages.ramp):
            cause = "only recruited whales move, so selectivity must be 'knife-edge', and no catch can have its own."
            raise reading.error(f"{_PLACE}.movement", cause)
        kept = (self.plus_group or 0) * vocabulary.used.aged
        settings = [*vars(biology).values(), *(biology.selectivities or ()), *(s for _, pair in fleets for s in pair)]
        stated = [setting for setting in settings if isinstance(setting, Expression)]  # a word may name a component
        return replace(
            dynamics,
            biology=replace(biology, ages=biology.ages._replace(kept=kept, selective=selective)),
            differs_by_area=len(self.areas) > 1 and "area" in vocabulary.of(stated).axes,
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


def by_sex(raw: Any, reading: Reading, place: str) -> tuple[Any, Any]:
    """A selectivity: for females, then males."""
    try:
        female, male = (
            reading.setting(one, fields.Domain(0, 1), place) for one in for_each(raw, SEXES, reading, place)
        )
    except InputError:
        raise
    except ValueError as error:
        raise reading.error(place, str(error)) from None
    return female, male
