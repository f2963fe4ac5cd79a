"""Put the sections of one scenario together, and check them against each other."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path

import jax
import numpy as np

from jaxwhale.dynamics.base import Dynamics
from jaxwhale.dynamics.equations import Equations
from jaxwhale.errors import InputError
from jaxwhale.io.study import checks
from jaxwhale.io.study.backwards import build_backwards, release_targets
from jaxwhale.io.study.cvs import refuse_percentages
from jaxwhale.io.study.derived import constant_formulas, read_derived
from jaxwhale.io.study.fields import Reading
from jaxwhale.io.study.language import unchosen_reference_year, unused_names, yearly_names
from jaxwhale.io.study.parameters import Free, build_parameters, read_parameters
from jaxwhale.io.study.plausibility import repeated_tables, unusual_observations, unusual_settings
from jaxwhale.io.study.probe import probe_observation
from jaxwhale.io.study.ranges import watches
from jaxwhale.io.study.recipe import Recipe
from jaxwhale.io.study.rehearsal import rehearse
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sections import Parts, read_parts
from jaxwhale.io.study.sources import Context, Files
from jaxwhale.io.study.staging import staging_of
from jaxwhale.io.study.trial import Study, build_ruling
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.quantities import Quantity
from jaxwhale.numerics.scope import Language
from jaxwhale.observations.base import Observation
from jaxwhale.observations.custom import Custom

_BESIDE_THE_STOCK = ("observations", "limits", "projection", "derived", "trial")  # these cannot change the trajectory


def assemble(recipe: Recipe, folder: Path | None, more_inputs: Mapping[str, str]) -> Scenario:
    """`folder` holds the files that the recipe lacks. `more_inputs` are hashes of further files, such as the study."""
    fix, files = recipe.fix, Files(folder, recipe.files)
    reading = Reading(recipe.source, reopened=recipe.reopened, integer_na_is_number=recipe.integer_na_is_number)
    study = _read_study(recipe, reading)
    parts = read_parts(study, reading, files, recipe.indices_by_cv_alone)
    # Fixing a parameter that would be solved for takes it out of the backwards method.
    unsolved = {name: parts.targets.pop(name) for name in list(parts.targets) if name in fix}
    declared = dict(study.parameters) | {name: fix[name] for name in unsolved}
    fixed, free = read_parameters(declared, fix, reading)
    parameters, context = [*declared, *parts.targets], parts.context
    if not checks.check_parameter_names(study, parameters, fix, reading) or context is None:
        raise InputError(*dict.fromkeys(reading.problems))

    vocabulary, derived = context.vocabulary, dict[str, Quantity]()
    with reading.collecting():
        vocabulary.check(list(reading.expressions))
    with reading.collecting():
        estimable = {name for name, entry in study.parameters.items() if isinstance(entry, Mapping)}
        derived = constant_formulas(context, {*estimable, *study.backwards})
        derived |= read_derived(study.derived, "derived", context, study.years[1], derived)
    vocabulary.note_uses()
    with reading.collecting():
        released = release_targets(unsolved, fixed, free, context)
        derived, parts.limits = released.derived | derived, parts.limits + released.limits
    closed_forms = [name for observation in parts.observations for name in observation.closed_form_names]
    named = [*parameters, *derived, *study.derived]
    with reading.collecting():
        if parts.projection is not None:
            plan = parts.projection.build(
                context, [*named, *closed_forms], derived, study.catches, management=study.management
            )
    ruling = None
    with reading.collecting():
        if parts.ruling is not None and parts.projection is not None and not reading.problems:
            rest = Study(context, parts.catches, parts.observations, fixed, named, derived, parts.projection)
            ruling = build_ruling(parts.ruling, rest, bool(study.trial))
    with reading.collecting():
        backwards = build_backwards(parts.targets, context)
    checks.check_components(context)
    checks.check_sums_over_areas(context, parts.observations, backwards)
    checks.check_references(study, named, closed_forms, reading)
    checks.check_catches_taken(context, parts.catches)
    with reading.collecting():
        refuse_percentages(context, fixed, free)
    reading.finish()

    uncertain = {*free, *parts.targets, *vocabulary.randoms, *vocabulary.stock}
    assessment = Assessment(
        first_year=study.years[0],
        last_year=study.years[1],
        dynamics=_completed(context, parts),
        catches=tuple(parts.catches),
        observations=tuple(_with_variances(o, context, uncertain) for o in parts.observations),
        parameters=build_parameters(fixed, free),
        backwards=backwards,
        language=_language(context, parts, fixed, free, uncertain),
        covariates=vocabulary.covariates,
        randoms=tuple(vocabulary.randoms.values()),
        process_sigma=parts.process_sigma,
        derived=tuple(derived.items()),
        limits=tuple(parts.limits),
    )
    if ruling is not None:  # its years are not rehearsed, so whatever changes with them is watched
        changing = {*uncertain, "year", *vocabulary.covariates}
        ruling = ruling._replace(language=_language(context, parts, fixed, free, changing))
    checks.check_random_effects(assessment, reading)
    for observation in parts.observations:
        with reading.collecting():
            if isinstance(observation, Custom):
                probe_observation(observation, assessment, vocabulary)
    reading.finish()
    if reading.expressions:
        reading.problems, cautions, later = rehearse(assessment, plan, vocabulary, uncertain)
        reading.finish()
        context.warnings += cautions
        plan = plan._replace(impossible=tuple(later))
    vocabulary.note_uses()
    driving = {use.name for use in reading.uses if not use.place.startswith(_BESIDE_THE_STOCK)}
    drivers = tuple(name for name in free if name in driving)
    assessment = replace(
        assessment,
        drivers=drivers,
        yearly=yearly_names(vocabulary, study.years),
        staging=staging_of(assessment, vocabulary),
    )
    checks.check_coupled_effects(assessment, reading)
    dynamics = assessment.dynamics
    return Scenario(
        recipe=recipe,
        files=files,
        inputs={name: hashlib.sha256(content).hexdigest() for name, content in recipe.files.items()} | {**more_inputs},
        settings=study,
        assessment=jax.device_put(assessment),
        plan=plan,
        ruling=ruling,
        free=free,
        names=(*free, *parts.targets, *derived, *closed_forms),
        warnings=_warnings(context, parts, fixed, free, [*free, *fix], list(derived)),
        understood=(
            f"years {study.years[0]}-{study.years[1]}; {study.dynamics['kind']} dynamics; "
            f"areas: {', '.join(dynamics.areas)}",
            *context.understood,
            *(line for observation in parts.observations for line in checks.outline_of(observation)),
        ),
    )


def _read_study(recipe: Recipe, reading: Reading) -> StudySection:
    raw = recipe.settings
    for name, value in recipe.fix.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise reading.error(f"fixed value of {name}", f"expected a number, but found {value!r}.")
    with reading.collecting():
        reading.parse(StudySection, raw, "")
    try:  # without any unknown keys, so that they do not hide the problems further down
        study = reading.parse(StudySection, {key: raw[key] for key in raw if key in StudySection.model_fields}, "")
    except InputError:
        raise InputError(*reading.problems) from None
    reading.parameters = frozenset((*study.parameters, *study.backwards))
    return study


def _completed(context: Context, parts: Parts) -> Dynamics:
    """Told what the rest of the study asks of them."""
    dynamics, vocabulary = context.dynamics, context.vocabulary
    named = {*(name.replace("one_plus", "1+") for name in vocabulary.used.names), *(c[0] for c in context.components)}
    selectivities = [e for e in vocabulary.at("catches.") if e.place.endswith(".selectivity")]
    starts = ("initial", "initial_depletion", "initial_harvest_rate", "unfished")
    yearly = [e for e in (*vocabulary.at("dynamics"), *selectivities) if e.place.rpartition(".")[2] not in starts]
    if isinstance(dynamics, Equations):
        yearly = [piece.expression for piece in dynamics.pieces]
    varying = "year" in vocabulary.of(yearly).axes
    return replace(dynamics, extras=frozenset(dynamics.optional) & named, varying=varying)


def _language(
    context: Context, parts: Parts, fixed: dict[str, float], free: dict[str, Free], uncertain: set[str]
) -> Language:
    vocabulary, dynamics = context.vocabulary, context.dynamics
    known = {
        name: (0.0, np.inf) for name in (*vocabulary.stock, *parts.targets, "age") if name not in dynamics.rate_names
    }
    known |= {
        name: (float(c.values.min()), float(c.values.max()))
        for name, c in vocabulary.covariates.items()
        if c.typical is None
    }
    known |= {name: (value, value) for name, value in fixed.items()} | {n: (e.lower, e.upper) for n, e in free.items()}
    local = dict(dynamics.language.formulas) if isinstance(dynamics, Equations) else {}
    return Language(
        areas=dynamics.areas,
        ages=dynamics.age_range,
        first_year=context.years[0],
        reference_year=context.years[0] if parts.reference_year is None else parts.reference_year,
        formulas=tuple((name, formula.tree) for name, formula in vocabulary.formulas.items()),
        local=frozenset(name.partition("#")[0] for name in local),
        covariates=frozenset(vocabulary.covariates),
        watches=watches(vocabulary, known, uncertain),
    )


def _warnings(
    context: Context,
    parts: Parts,
    fixed: dict[str, float],
    free: dict[str, Free],
    wanted: list[str],
    derived: list[str],
) -> tuple[str, ...]:
    used = {*(use.name for use in context.reading.uses), *derived}
    found = (
        *context.warnings,
        *(f"Nothing in this scenario uses the parameter '{name}'." for name in wanted if name not in used),
        *unused_names(context.vocabulary, derived),
        *(unchosen_reference_year(context) if parts.reference_year is None else ()),
        *unusual_settings(context.reading, fixed, free),
        *unusual_observations(parts.observations, context.recorded.sum()),
        *repeated_tables(
            {series.name: series for series in parts.catches if series.amount is None}, parts.observations
        ),
    )
    return tuple(dict.fromkeys(found))


def _with_variances(observation: Observation, context: Context, uncertain: set[str]) -> Observation:
    """Told whether its variance is estimated, which decides what a weight means for its scatter."""
    free_variance = bool(context.vocabulary.of(observation.variance_settings).names & uncertain)
    apart = observation.weight != 1 and (free_variance or observation.estimated_variances or not observation.scalable)
    return replace(observation, free_variance=free_variance, spread_weight=observation.weight if apart else None)
