"""The sections [formulas], [covariates], [random] and [process_error], which give expressions their names."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.dynamics.base import Dynamics, catch_names
from jaxwhale.io.study import fields
from jaxwhale.io.study.covariates import CovariateSection
from jaxwhale.io.study.fields import Reading, Section
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sources import Context
from jaxwhale.io.study.vocabulary import Axes, Vocabulary, require_free_names
from jaxwhale.model.random_effects import PROCESS_ERROR, RandomEffect
from jaxwhale.numerics.values import Setting

_SECTIONS = ("formulas", "covariates", "random")
_BALANCED = ("survival", "mortality", "juvenile_survival", "calf_survival", "maturity", "fecundity")
_Flag = Annotated[bool, Field(strict=True)]


class RandomSection(Section):
    years: fields.Years | None = None
    correlation: fields.Correlation | None = None
    walk: _Flag = False
    by_area: _Flag = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.walk and self.correlation is not None:
            raise ValueError("give `correlation` for an AR(1) process or `walk` for a random walk, not both.")
        return self

    def build(self, name: str, place: str, context: Context) -> RandomEffect:
        # The last year's process error would act on a year that the model does not have.
        first, last = context.years[0], context.years[1] - (name == PROCESS_ERROR)
        if self.years is not None and not first <= self.years[0] <= last + 1:
            cause = f"these must begin from {first} to {last + 1}; they may go on into projected years."
            raise context.reading.error(f"{place}.years", cause)
        begin, end = self.years or (first, None)
        years = range(begin, (last if end is None else min(end, last)) + 1)
        areas = len(context.dynamics.areas) if self.by_area and len(context.dynamics.areas) > 1 else None
        kind = "a random walk" if self.walk else "independent" if self.correlation is None else "AR(1)"
        span = f"from {begin} on" if end is None else f"in {begin}-{end}, and 0 in other years"
        context.understood.append(f"{place}: {kind}, {'by area, ' * bool(areas)}{span}")
        return RandomEffect(name, years, end, areas, self.correlation, self.walk)


class ProcessErrorSection(RandomSection):
    sigma: fields.NonNegative


def declared_names(study: StudySection) -> frozenset[str]:
    return frozenset(name for section in _SECTIONS for name in getattr(study, section))


def read_language(study: StudySection, context: Context, ages: range | None) -> Setting | None:
    """Fills the context's vocabulary, and gives the sigma of the process error."""
    reading, vocabulary, sigma = context.reading, context.vocabulary, None
    if study.process_error is not None:
        with reading.collecting():
            process = reading.parse(ProcessErrorSection, study.process_error, "process_error")
            sigma = process.sigma
            vocabulary.randoms[PROCESS_ERROR] = process.build(PROCESS_ERROR, "process_error", context)
    for name, raw in study.random.items():
        with reading.collecting():
            place = f"random.{name}"
            vocabulary.randoms[name] = reading.parse(RandomSection, raw, place).build(name, place, context)
    for name, raw in study.covariates.items():
        with reading.collecting():
            section = reading.parse(CovariateSection, raw, f"covariates.{name}")
            vocabulary.covariates[name] = section.build(name, context, ages)
    for name, raw in study.formulas.items():
        with reading.collecting():
            vocabulary.formulas[name] = vocabulary.stated(raw, f"formulas.{name}")
    return sigma


def stock_names(dynamics: Dynamics) -> dict[str, Axes]:
    series = (*dynamics.component_names, *dynamics.optional, *dynamics.counted_flows, *dynamics.rate_names)
    names = (*(name.replace("1+", "one_plus") for name in series), *catch_names(dynamics.sexed, dynamics.named_catches))
    yearly: dict[str, Axes] = dict.fromkeys(names, ("year", "area"))
    return yearly | dict.fromkeys(dynamics.aged_names, ("year", "area", "age"))


def check_declared(study: StudySection, stock: dict[str, Any], reading: Reading) -> None:
    taken = dict.fromkeys((*stock, "year", "age"), "the model itself")
    for section in ("parameters", "backwards", "derived"):
        taken |= {name: f"{section}.{name}" for name in getattr(study, section)}
    for section in _SECTIONS:
        names = {name: f"{section}.{name}" for name in getattr(study, section)}
        with reading.collecting():
            require_free_names(names, taken, reading)
        taken |= names


def unused_names(vocabulary: Vocabulary, reported: list[str]) -> list[str]:
    unused = vocabulary.declared - vocabulary.used.names - vocabulary.of(reported).names
    return [f"Nothing in this scenario uses '{name}'." for name in sorted(unused)]


def unchosen_reference_year(context: Context) -> list[str]:
    """Births are balanced against the first year's rates, so a bad first year would make every other a good one."""
    vocabulary = context.vocabulary
    if vocabulary.at("dynamics.birth_rate"):
        return []
    dated = {"year", *(name for name, c in vocabulary.covariates.items() if "year" in c.axes and c.typical is None)}
    return [
        f"{rate.place} changes with the year, and births are balanced against its value in {context.years[0]}. "
        "If that is no usual year, the stock will not settle at K. Set dynamics.reference_year."
        for rate in vocabulary.at(*(f"dynamics.{key}" for key in _BALANCED))
        if vocabulary.facts(rate.tree).names & dated
    ][:1]


def yearly_names(vocabulary: Vocabulary, years: tuple[int, int]) -> tuple[tuple[str, bool], ...]:
    """The random effects, and the formulas in use that have a value in every year; and whether each is by area."""

    def complete(name: str, lags: frozenset[int]) -> bool:
        field = vocabulary.covariates[name]
        read = np.arange(years[0] - max(lags), years[1] + 1 - min(lags)) - field.first_year
        return bool((field.known.take(read, 0, mode="clip") if "year" in field.axes else field.known).all())

    used, named = vocabulary.used.names, {name: vocabulary.of([name]) for name in vocabulary.formulas}
    formulas = [
        (name, "area" in facts.axes)
        for name, facts in named.items()
        if name in used and "year" in facts.axes and "age" not in facts.axes
        if all(complete(covariate, facts.lags) for covariate in facts.names & set(vocabulary.covariates))
    ]
    return (*((name, bool(random.areas)) for name, random in vocabulary.randoms.items()), *formulas)
