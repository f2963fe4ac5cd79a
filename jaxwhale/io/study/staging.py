"""Whether a study's random effects reach from year to year through a state alone, as the linear-time sweep needs."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.io.study.jumps import jumps_in
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.random_effects import Staging
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.workers import call_compiled
from jaxwhale.observations.capture_recapture import CaptureRecapture
from jaxwhale.observations.custom import Custom
from jaxwhale.observations.tags import Tags

_WITHIN_A_YEAR = ("dynamics", "catches", "process_error")
_HALVINGS = 16


def staging_of(model: Assessment, vocabulary: Vocabulary) -> Staging:
    if not model.effect_count:
        return Staging()
    randoms, uncertain = set(vocabulary.randoms), {*vocabulary.randoms, *vocabulary.stock}
    driven = {part for part in ("dynamics", "catches") if vocabulary.of(vocabulary.at(part)).names & randoms}
    if vocabulary.of(e for e in vocabulary.at("catches.") if ".selectivity" in e.place).names & randoms:
        driven.add("dynamics")
    lags = vocabulary.of(vocabulary.at(*_WITHIN_A_YEAR)).memory
    of_dynamics = next(_in_dynamics(model, vocabulary, uncertain), "")
    jumps = list(jumps_in(model, vocabulary))
    return Staging(
        coupling=of_dynamics or next(_in_data(model, vocabulary, uncertain), ""),
        stepwise=not of_dynamics,
        driven=frozenset(driven),
        lags=tuple(sorted((name, years) for name, years in lags.items() if name in randoms)),
        lagging=frozenset(name for name in vocabulary.formulas if uncertain & set(vocabulary.of([name]).memory)),
        jump=jumps[0].place if jumps else "",
        compared=frozenset(name for jump in jumps for name in jump.names & randoms),
    )


def _in_dynamics(model: Assessment, vocabulary: Vocabulary, uncertain: set[str]) -> Iterator[str]:
    if model.backwards is not None:
        yield f"the backwards method solves for {', '.join(model.backwards.unknowns)} from all of them"
    if getattr(model.dynamics, "K", 0) is None and vocabulary.of(vocabulary.at("dynamics.initial")).names & uncertain:
        yield "dynamics.initial is random, and stands in for K in every year"


def _in_data(model: Assessment, vocabulary: Vocabulary, uncertain: set[str]) -> Iterator[str]:
    for expression in vocabulary.at("observations."):
        if uncertain & set(vocabulary.facts(expression.tree).memory):
            yield f"{expression.place} reads an earlier year"
    for number, o in enumerate(model.observations):
        if getattr(o, "year_links", None) is not None:
            yield f"the errors of observations.{o.name} are linked between years"
        if isinstance(o, CaptureRecapture) and vocabulary.of([o.mortality]).names & uncertain:
            yield f"observations.{o.name}.mortality is random, and acts over several years"
        if isinstance(o, Tags) and vocabulary.of([o.loss, o.detection]).names & uncertain:
            yield f"the loss or detection of observations.{o.name} is random"
        if isinstance(o, Custom) and _mixes_years(model, number):
            yield f"the function of observations.{o.name} mixes rows of different years"


def _mixes_years(model: Assessment, number: int) -> bool:
    """NaN spreads through any arithmetic. So put it into half of the years, and see if the other rows notice."""
    observation = model.observations[number]

    def rows(spoiled: Array) -> Array:
        def spoil(numbers: Array, first: int = model.first_year) -> Array:
            years = np.clip(first - model.first_year + np.arange(len(numbers)), 0, model.year_count - 1)
            return jnp.where(spoiled[years], jnp.nan, numbers.T).T

        values, on_device = model.parameters.values(model.parameters.start), jax.tree.map(jnp.asarray, observation)
        path = jax.tree.map(jnp.asarray, model).run(values, jnp.zeros(model.effect_count))
        inputs = {
            n: replace(f, values=spoil(f.values, f.first_year)) if f.random else f for n, f in path.inputs.items()
        }
        path = replace(
            path, series=jax.tree.map(spoil, path.series), states=jax.tree.map(spoil, path.states), inputs=inputs
        )
        return on_device.noise(path, values).nll(on_device.observed)

    halves = np.random.default_rng(0).random((_HALVINGS, model.year_count)) < 0.5
    halves[0] = False
    nll = call_compiled(Compiled(jax.vmap(rows), optimisation=0), halves)
    spared = ~halves[:, np.asarray(observation.years) - model.first_year]
    return not np.allclose(nll[spared], np.broadcast_to(nll[0], nll.shape)[spared])
