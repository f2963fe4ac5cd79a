"""Put the sections of one scenario together, and check them against each other."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.io.study import dynamics as dynamics_sections
from jaxwhale.io.study import fields, observations
from jaxwhale.io.study.advice import LimitSection, ProjectionSection, QuantitySection
from jaxwhale.io.study.backwards import build_backwards, release_targets
from jaxwhale.io.study.catches import CatchSection
from jaxwhale.io.study.checks import (
    check_components,
    check_parameter_names,
    check_process_error,
    check_references,
    outline_of,
)
from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.parameters import TargetSection, build_parameters, read_parameters
from jaxwhale.io.study.plausibility import repeated_tables, unusual_observations, unusual_settings
from jaxwhale.io.study.probe import probe_dynamics, probe_observation
from jaxwhale.io.study.recaptures import CaptureRecaptureSection, TagsSection
from jaxwhale.io.study.recipe import Recipe
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.io.study.schema import ProcessErrorSection, StudySection
from jaxwhale.io.study.sex_ratio import SexRatioSection
from jaxwhale.io.study.sources import Context, Files
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.catches import CatchSeries
from jaxwhale.model.quantities import Quantity
from jaxwhale.observations.base import Observation
from jaxwhale.observations.custom import Custom

OBSERVATION_KINDS: dict[str, type[observations.ObservationSection]] = {
    "survey": observations.SurveySection,
    "index": observations.IndexSection,
    "tags": TagsSection,
    "capture-recapture": CaptureRecaptureSection,
    "sex-ratio": SexRatioSection,
    "custom": observations.CustomSection,
}


def assemble(recipe: Recipe, folder: Path | None, more_inputs: Mapping[str, str]) -> Scenario:
    """`folder` holds the files that the recipe lacks. `more_inputs` are hashes of further files, such as the study."""
    raw, fix, files, reading = recipe.settings, recipe.fix, Files(folder, recipe.files), Reading(recipe.source)
    for name, value in fix.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise reading.error(f"fixed value of {name}", f"expected a number, but found {value!r}.")
    with reading.collecting():
        reading.parse(StudySection, raw, "")
    try:  # without any unknown keys, so that they do not hide the problems further down
        study = reading.parse(StudySection, {key: raw[key] for key in raw if key in StudySection.model_fields}, "")
    except InputError:
        raise InputError(*reading.problems) from None
    context = None
    with reading.collecting():
        section = reading.parse_kind(dynamics_sections.KINDS, study.dynamics, "dynamics")
        context = Context(
            reading, files, study.years, section.build(reading), indices_by_cv_alone=recipe.indices_by_cv_alone
        )
    catches = _read_catches(study, reading, context)
    seen = _read_observations(study, reading, context)
    sigma = None
    with reading.collecting():
        if study.process_error is not None:
            sigma = reading.parse(ProcessErrorSection, study.process_error, "process_error").sigma
    targets = _parse_all(TargetSection, study.backwards, "backwards", reading)
    limits = [
        limit
        for name, s in _parse_all(LimitSection, study.limits, "limits", reading).items()
        for limit in s.build(name)
    ]
    projection = None
    with reading.collecting():
        projection = reading.parse(ProjectionSection, study.projection, "projection")
    # Fixing a parameter that would be solved for takes it out of the backwards method.
    unsolved = {name: targets.pop(name) for name in list(targets) if name in fix}
    declared = dict(study.parameters) | {name: fix[name] for name in unsolved}
    fixed, free = read_parameters(declared, fix, reading)
    parameters = [*declared, *targets]
    names_resolve = check_parameter_names(study, parameters, fix, reading)
    if context is None or not names_resolve:
        raise InputError(*dict.fromkeys(reading.problems))

    series, components = list[str](), list[str]()
    with reading.collecting():
        series, components = probe_dynamics(context.dynamics, parameters, reading)
        for observation in seen:
            if isinstance(observation, Custom):
                probe_observation(observation, context.dynamics, parameters, study.years, reading)
    derived = _read_derived(study, parameters, context)
    with reading.collecting():
        released = release_targets(unsolved, fixed, free, context)
        derived, limits = released.derived | derived, limits + released.limits
    closed_forms = [name for observation in seen for name in observation.closed_form_names]
    names = (*free, *targets, *derived, *closed_forms)
    with reading.collecting():
        if projection is not None:
            plan = projection.build(context, [*parameters, *study.derived, *closed_forms], derived)
    with reading.collecting():
        backwards = build_backwards(targets, context)
    if series:
        check_components(context, series, components)
    check_references(study, [*parameters, *study.derived], closed_forms, reading)
    if sigma is not None:
        check_process_error(study, seen, reading)
    reading.finish()

    used = {use.name for use in reading.uses}
    unused = [name for name in (*free, *fix) if name not in used and name not in derived]
    context.warnings += [f"Nothing in this scenario uses the parameter '{n}'." for n in unused]
    context.warnings += unusual_settings(reading, fixed, free)
    context.warnings += unusual_observations(seen, context.recorded.sum())
    context.warnings += repeated_tables(dict(zip(study.catches, catches, strict=True)), seen)
    driving = {use.name for use in reading.uses if not use.place.startswith(("observations", "limits", "projection"))}
    assessment = Assessment(
        first_year=study.years[0],
        last_year=study.years[1],
        dynamics=context.dynamics,
        catches=tuple(catches),
        observations=tuple(_with_variances(o, {*free, *targets}) for o in seen),
        parameters=build_parameters(fixed, free),
        backwards=backwards,
        process_sigma=sigma,
        derived=tuple(derived.items()),
        limits=tuple(limits),
        drivers=tuple(name for name in free if name in driving),
    )
    outline = [
        f"years {study.years[0]}-{study.years[1]}; {study.dynamics['kind']} dynamics; "
        f"areas: {', '.join(context.dynamics.areas)}",
        *context.understood,
        *(line for observation in seen for line in outline_of(observation)),
    ]
    return Scenario(
        recipe=recipe,
        files=files,
        inputs={name: hashlib.sha256(content).hexdigest() for name, content in recipe.files.items()} | {**more_inputs},
        settings=study,
        assessment=jax.device_put(assessment),
        plan=plan,
        free=free,
        names=names,
        components=tuple(components),
        warnings=tuple(dict.fromkeys(context.warnings)),
        understood=tuple(outline),
    )


def _parse_all(
    cls: type[fields.Model], raw: Mapping[str, Any], place: str, reading: Reading
) -> dict[str, fields.Model]:
    sections = {}
    for name, entry in raw.items():
        with reading.collecting():
            sections[name] = reading.parse(cls, entry, f"{place}.{name}")
    return sections


def _read_catches(study: StudySection, reading: Reading, context: Context | None) -> list[CatchSeries]:
    if "table" in study.catches:
        raise reading.error("catches", "give each table of catches a name, as in [catches.landed].")
    sections, catches = _parse_all(CatchSection, study.catches, "catches", reading), []
    if context is not None:
        for name, section in sections.items():
            with reading.collecting():
                catches.append(section.build(context, f"catches.{name}"))
        shape = (study.years[1] - study.years[0] + 1, *context.dynamics.catch_shape)
        context.recorded = sum((np.asarray(s.low if s.high is None else s.high) for s in catches), np.zeros(shape))
        context.catches_complete = len(catches) == len(study.catches)
    return catches


def _read_observations(study: StudySection, reading: Reading, context: Context | None) -> list[Observation]:
    sections, seen = {}, {}
    for name, raw in study.observations.items():
        with reading.collecting():
            sections[name] = reading.parse_kind(OBSERVATION_KINDS, raw, f"observations.{name}")
    # Sex ratios come first: they add catches, which tags need to know of.
    for name in sorted(sections, key=lambda name: not isinstance(sections[name], SexRatioSection)):
        with reading.collecting():
            if context is not None:
                seen[name] = sections[name].build(name, context)
    return [seen[name] for name in sections if name in seen]


def _read_derived(study: StudySection, parameters: list[str], context: Context) -> dict[str, Quantity]:
    derived, reading = {}, context.reading
    for name, section in _parse_all(QuantitySection, study.derived, "derived", reading).items():
        with reading.collecting():
            if name in parameters:
                raise reading.error(f"derived.{name}", "a parameter has this name already.")
            derived[name] = section.build(context, f"derived.{name}", study.years[1], context.dynamics.reference_names)
    return derived


def _with_variances(observation: Observation, estimated: set[str]) -> Observation:
    """Told whether its variance is estimated, which decides what a weight means for its scatter."""
    free_variance = any(setting in estimated for setting in observation.variance_settings)
    apart = observation.weight != 1 and (free_variance or observation.estimated_variances or not observation.scalable)
    return replace(observation, free_variance=free_variance, spread_weight=observation.weight if apart else None)
