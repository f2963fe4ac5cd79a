"""Checks between the sections of a study, and the outline that lets its author check the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxwhale.dynamics.base import SEXES
from jaxwhale.dynamics.equations import Equations
from jaxwhale.errors import suggestion
from jaxwhale.io.study.derived import require_whales
from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sources import Context
from jaxwhale.limits import MAX_COUPLED_EFFECTS, MAX_RANDOM_EFFECTS
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.backwards import Backwards
from jaxwhale.model.catches import CatchSeries
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation

_ONLY_GROWTH = " (two-sex and age-structured dynamics do, and equations can name it)"


def check_parameter_names(
    study: StudySection, parameters: list[str], fix: Mapping[str, float], reading: Reading
) -> bool:
    """Whether the parameters are those that the study declares."""
    known = [*parameters, *study.backwards]
    for name in (name for name in fix if name not in known):
        cause = f"there is no parameter '{name}'. {suggestion(name, parameters)}"
        reading.problems.append(reading.message(f"fixed value of {name}", cause))
    for name in set(study.backwards) & set(study.parameters):
        reading.problems.append(
            reading.message(f"backwards.{name}", "this is solved for; remove it from [parameters].")
        )
    return set(known) == set(parameters)


def check_components(context: Context) -> None:
    dynamics = context.dynamics
    abundances = list(dict.fromkeys((*dynamics.component_names, *dynamics.optional, *dynamics.counted_flows)))
    series = [*abundances, *dynamics.rate_names]
    for component, place, or_rate in context.components:
        if component not in (allowed := series if or_rate else abundances):
            cause = (
                f"'{component}' is a rate, not a number of whales"
                if component in series
                else f"these dynamics have no '{component}'" + _ONLY_GROWTH * (component in ("calves", "deaths"))
            )
            context.reading.problems.append(
                context.reading.message(place, f"{cause}. {suggestion(component, allowed)}")
            )


def check_sums_over_areas(context: Context, observations: Sequence[Observation], backwards: Backwards | None) -> None:
    summed = [(o.component, f"observations.{o.name}") for o in observations if isinstance(o, Abundance) and o.spanning]
    if backwards is not None:
        targets = zip(backwards.unknowns, backwards.components, backwards.areas, strict=True)
        summed += [(component, f"backwards.{name}") for name, component, areas in targets if areas.sum() > 1]
    for component, place in summed:
        with context.reading.collecting():
            require_whales(component, place, context)


def check_references(study: StudySection, names: list[str], closed_forms: list[str], reading: Reading) -> None:
    for i, name in enumerate(closed_forms):
        if name in (*names, *closed_forms[:i]):
            cause = (
                f"'{name}' is estimated in closed form, and the name is taken. Set it in its section, or "
                "rename one: a `series` column names a table's series."
            )
            reading.problems.append(reading.message("observations", cause))
    mentions = {"limits": (study.limits, names), "run.profile": (study.run.profile, names)}
    if study.bounds.parameter is not None:
        mentions["bounds.parameter"] = ((study.bounds.parameter,), names)
    if (year := study.run.status_year) is not None and not study.years[0] <= year <= study.years[1]:
        cause = f"{year} is outside the years {study.years[0]} to {study.years[1]}."
        reading.problems.append(reading.message("run.status_year", cause))
    for place, (mentioned, known) in mentions.items():
        reading.problems += [
            reading.message(place, f"unknown name '{name}'. {suggestion(name, known)}")
            for name in mentioned
            if name not in known
        ]


def check_random_effects(model: Assessment, reading: Reading) -> None:
    if not model.randoms:
        return
    plain = model.only_process_error
    place, what = ("process_error", "process error") if plain else ("random", "random effects")
    if model.effect_count > MAX_RANDOM_EFFECTS:
        cause = f"there are {model.effect_count:,} yearly values, and the limit is {MAX_RANDOM_EFFECTS:,}."
        reading.problems.append(reading.message(place, cause))
    if model.process_sigma is not None and isinstance(model.dynamics, Equations) and model.dynamics.total_apart:
        cause = "this acts on the states of whales, and there is none. Put a [random] effect in the equations."
        reading.problems.append(reading.message("process_error", cause))
    if plain and model.year_count < 2:
        reading.problems.append(reading.message(place, "this needs 2 years or more."))
    for observation in model.observations:
        if observation.estimated_variances and model.effect_count:
            cause = f"with {what} a closed-form sigma collapses to zero. Make sigma a parameter."
            reading.problems.append(reading.message(f"observations.{observation.name}", cause))


def check_coupled_effects(model: Assessment, reading: Reading) -> None:
    if model.staging.coupling and model.effect_count > MAX_COUPLED_EFFECTS:
        cause = f"there are {model.effect_count:,} yearly values. The limit is {MAX_COUPLED_EFFECTS:,} here, because"
        raise reading.error(
            "process_error" if model.only_process_error else "random", f"{cause} {model.staging.coupling}."
        )


def check_catches_taken(context: Context, catches: Sequence[CatchSeries]) -> None:
    """Equations that never name a catch would lose it without a sign."""
    dynamics, reading = context.dynamics, context.reading
    largest: dict[str | None, Any] = {series.name: series.nominal for series in catches}
    largest[None] = context.recorded - sum(largest.values())
    for name, whales in largest.items():
        for sex, ground in np.argwhere(whales.sum(0) > 1e-6).tolist():
            if not dynamics.takes(name, sex, ground):
                which = f" of {SEXES[sex]}s" * dynamics.sexed
                which += f" in {dynamics.grounds[ground]}" * (len(dynamics.grounds) > 1)
                names = "catch" + f" or catch_{name}" * bool(name)
                cause = f"the equations never take this catch{which} from the stock. Name {names} in a state's `next`."
                reading.problems.append(reading.message(f"catches.{name}" if name else "observations", cause))


def outline_of(observation: Observation) -> list[str]:
    """Ranges show at a glance a number that was misread or typed in the wrong unit."""
    lines = []
    for number, label in enumerate(observation.labels):
        years, values = (
            np.asarray(column)[observation.series == number] for column in (observation.years, observation.observed)
        )
        line = f"observations.{observation.name}, {label}: {len(years)} values in {years.min()}-{years.max()}"
        line += f", from {values.min():,.6g} to {values.max():,.6g}"
        if isinstance(observation, Abundance) and observation.variance is not None:
            spread = np.sqrt(observation.variance[observation.series == number])
            line += (
                f"; log sd {spread.min():.3g} to {spread.max():.3g}; compared with {observation.component} abundance"
            )
        lines.append(line)
    return lines
