"""Checks between the sections of a study, and the outline that lets its author check the rest."""

from collections.abc import Mapping

import numpy as np

from jaxwhale.errors import suggestion
from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sources import Context
from jaxwhale.limits import MAX_RANDOM_EFFECTS
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation


def check_parameter_names(
    study: StudySection, parameters: list[str], fix: Mapping[str, float], reading: Reading
) -> bool:
    """Whether every name that the study uses is declared."""
    known = [*parameters, *study.backwards]
    unknown = [(use.place, use.name) for use in reading.uses if use.name not in known]
    for place, name in (*unknown, *((f"fixed value of {name}", name) for name in fix if name not in known)):
        reading.problems.append(
            reading.message(place, f"there is no parameter '{name}'. {suggestion(name, parameters)}")
        )
    for name in set(study.backwards) & set(study.parameters):
        reading.problems.append(
            reading.message(f"backwards.{name}", "this is solved for; remove it from [parameters].")
        )
    return not unknown and set(known) == set(parameters)


def check_components(context: Context, series: list[str], abundances: list[str]) -> None:
    for component, place, or_rate in context.components:
        if component not in (allowed := series if or_rate else abundances):
            cause = (
                f"'{component}' is a rate, not a number of whales"
                if component in series
                else f"these dynamics have no '{component}'"
            )
            context.reading.problems.append(
                context.reading.message(place, f"{cause}. {suggestion(component, allowed)}")
            )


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
    for place, (mentioned, known) in mentions.items():
        reading.problems += [
            reading.message(place, f"unknown name '{name}'. {suggestion(name, known)}")
            for name in mentioned
            if name not in known
        ]


def check_process_error(study: StudySection, seen: list[Observation], reading: Reading) -> None:
    if not 0 < study.years[1] - study.years[0] <= MAX_RANDOM_EFFECTS:
        reading.problems.append(reading.message("process_error", f"this needs from 2 to {MAX_RANDOM_EFFECTS:,} years."))
    for observation in seen:
        if observation.estimated_variances:
            cause = "with process error a closed-form sigma collapses to zero. Make sigma a parameter."
            reading.problems.append(reading.message(f"observations.{observation.name}", cause))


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
