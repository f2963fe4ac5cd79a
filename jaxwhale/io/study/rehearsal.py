"""Compute a study's expressions once, to find a name without a meaning, a missing year or a value out of range."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.advice.future import Horizon, future_shapes, run_without_catch
from jaxwhale.advice.projection import Plan
from jaxwhale.io.study.sources import year_ranges
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import MISSING, NoMeaningError, Note, packed
from jaxwhale.numerics.values import resolve
from jaxwhale.numerics.workers import call_compiled
from jaxwhale.observations.sex_ratio import SexRatio

_TRIAL_K = 1e4  # for a parameter that is solved for


class Findings(NamedTuple):
    errors: list[str]
    warnings: list[str]
    of_projection: list[str]  # errors that matter only if the study is projected


@pytree
class _Study:
    model: Assessment
    horizon: Horizon = static()


def rehearse(model: Assessment, plan: Plan, vocabulary: Vocabulary, uncertain: set[str]) -> Findings:
    """At the start of a fit, with every random effect at zero."""
    thorough = replace(model, language=replace(model.language, thorough=True))
    try:
        past, future = call_compiled(_rehearsal, _Study(model=thorough, horizon=plan.horizon))
    except NoMeaningError as error:
        return Findings([vocabulary.reading.message(error.place, str(error))], [], [])
    found = list(_out_of_range(past, vocabulary, uncertain))
    errors = [*_missing(past, model, vocabulary), *(text for text, certain in found if certain)]
    later = [
        *_missing(future, model, vocabulary),
        *(t for t, certain in _out_of_range(future, vocabulary, uncertain) if certain),
    ]
    return Findings(errors, [text for text, certain in found if not certain] + list(_unusual(past, vocabulary)), later)


def _notes(study: _Study) -> tuple[dict[str, Note], dict[str, Note]]:
    model, horizon = study.model, study.horizon
    values, effects = model.parameters.values(model.parameters.start), jnp.zeros(model.effect_count)
    values |= dict.fromkeys(model.backwards.unknowns if model.backwards else (), jnp.array(_TRIAL_K))

    def beside(trajectory: Any, derived: tuple[tuple[str, Quantity], ...]) -> dict[str, Note]:
        scope = trajectory.scope(values)
        measure({name: quantity for name, quantity in derived if quantity.value is not None}, trajectory, scope)
        for target in model.backwards.targets if model.backwards else ():
            resolve(target, scope.at(fields=model.covariates))
        return packed(scope.notes)

    past, simulating = model.score(values, model.run(values, effects)), model.conditions(values, effects)
    for observation in model.observations:
        if isinstance(observation, SexRatio):
            sigmas = dict.fromkeys(observation.closed_form_names, 1.0)
            observation.generator(jax.random.key(0), simulating.at(parameters=values | sigmas))
    future = {name: jnp.zeros(shape) for name, shape in future_shapes(model, horizon).items()}
    projected = run_without_catch(model, horizon, model.conditions(values, effects, future)).trajectory
    return (
        packed(simulating.notes) | past.notes | beside(past.trajectory, model.derived),
        projected.notes | beside(projected, horizon.derived),
    )


_rehearsal = Compiled(_notes, optimisation=0)


def _missing(notes: dict[str, Note], model: Assessment, vocabulary: Vocabulary) -> Iterator[str]:
    for label, (known, years, wanted) in notes.items():
        if label.startswith(MISSING) and (unknown := wanted & (known == 0)).any():
            name, _, place = label.removeprefix(MISSING).partition(" ")
            axes, years = model.covariates[name].axes, np.unique(years[unknown])
            when = f" for {year_ranges(years.astype(int).tolist())}" if "year" in axes else ""
            parts = f" (for some {' or '.join(others)})" if (others := [a for a in axes if a != "year"]) else ""
            rule = "`future` says what follows" if when and years[0] > model.last_year else "`gaps` says what to take"
            cause = f"there is no value{when}{parts}, and {place or 'a function'} needs one. Add the rows; or {rule}."
            yield vocabulary.reading.message(f"covariates.{name}", cause)


def _out_of_range(notes: dict[str, Note], vocabulary: Vocabulary, uncertain: set[str]) -> Iterator[tuple[str, bool]]:
    """Each message, and whether no estimate could change what it says."""
    holed = {
        label.split()[1]
        for label, n in notes.items()
        if label.startswith(MISSING) and (n.wanted & (n.values == 0)).any()
    }
    for expression, domain in vocabulary.reading.expressions.items():
        names = vocabulary.facts(expression.tree).names
        if (note := notes.get(expression.label)) is None or names & holed or names & set(vocabulary.stock):
            continue
        by_row = expression.place.startswith("observations")
        if not by_row and names & set(vocabulary.local.get(expression.place, ())):
            continue  # another derived quantity may have no value at the start, and yet have one at the estimate
        inside = np.isfinite(note.values) & np.array([domain.holds(value) for value in note.values.tolist()], bool)
        if (outside := note.wanted & ~inside).any():
            value, years = note.values[outside][0], np.unique(note.years[outside])
            varies = (by_row or "year" in vocabulary.facts(expression.tree).axes) and bool(np.isfinite(years).all())
            when = f" in {note.years[outside][0]:.0f}" + f" (and {len(years) - 1} more years)" * (len(years) > 1)
            cause = f"'{expression}' must be {domain}, but is {'not a number' if np.isnan(value) else f'{value:.6g}'}"
            certain = not names & uncertain
            tail = "." if certain else ", at the parameters' starting values. Such values count as breaking a limit."
            yield vocabulary.reading.message(expression.place, cause + when * varies + tail), certain


def _unusual(notes: dict[str, Note], vocabulary: Vocabulary) -> Iterator[str]:
    for expression, domain in vocabulary.reading.expressions.items():
        if (note := notes.get(expression.label)) is not None and note.wanted.any():
            typical = np.median(note.values[note.wanted])
            if typical < domain.usual[0] or typical > domain.usual[1]:
                yield f"{expression.place}: '{expression}', at about {typical:.3g}, is unusual. {domain.hint}"
