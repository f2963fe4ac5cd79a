"""The assessment: one pytree that every method takes as an argument."""

from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Catch, Dynamics
from jaxwhale.dynamics.trajectory import Feedback, Trajectory, run
from jaxwhale.model.backwards import Backwards
from jaxwhale.model.catches import CatchSeries
from jaxwhale.model.parameters import Parameters
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.model.random_effects import PROCESS_ERROR, RandomEffect, Staging, random_fields
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Field, Language, Note, Scope, packed
from jaxwhale.numerics.values import Setting, Values, margin_above, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.sex_ratio import SexRatio

CRASH_NLL = 1e9
LIMIT_TOLERANCE = 1e-6

# Of each observation, what a replicate or a peel changes: its values, its mask and its spread weight.
Rows = tuple[tuple[Array, Array, Array | None], ...]


class Status(IntEnum):
    VALID = 0
    CRASHED = 1
    NO_SOLUTION = 2
    BEYOND_LIMIT = 3
    NOT_FINITE = 4


class Limit(NamedTuple):
    quantity: str
    above: bool
    value: Setting

    def __str__(self) -> str:
        return f"{self.quantity} {'above' if self.above else 'below'} {self.value}"


class Evaluation(NamedTuple):
    values: dict[str, Array]  # every parameter: fixed, free and solved for
    trajectory: Trajectory
    components: Array  # [observation]: negative log-likelihoods
    margins: dict[str, Array]
    miss: Array  # of the backwards method
    notes: dict[str, Note]

    @property
    def possible(self) -> Array:
        return (self.trajectory.shortfall == 0) & (self.miss == 0)

    @property
    def nll(self) -> Array:
        """Where the stock crashed, a huge value that falls towards feasible ground."""
        return jnp.where(self.possible, self.components.sum(), CRASH_NLL * (1 + self.trajectory.shortfall + self.miss))

    @property
    def margin_vector(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(self.margins[name]) for name in sorted(self.margins))])

    @property
    def status(self) -> Array:
        failures = {
            Status.NO_SOLUTION: self.miss != 0,
            Status.CRASHED: self.trajectory.shortfall > 0,
            Status.BEYOND_LIMIT: (self.margin_vector < -LIMIT_TOLERANCE).any(),
            Status.NOT_FINITE: ~jnp.isfinite(self.components.sum() + self.trajectory.shortfall),
        }
        status = jnp.array(int(Status.VALID))
        for code, failed in reversed(failures.items()):
            status = jnp.where(failed, int(code), status)
        return status


@pytree
class Assessment:
    """`effects` are the innovations of all random effects, one after another; they may have length 0."""

    first_year: int = static()
    last_year: int = static()
    dynamics: Dynamics
    catches: tuple[CatchSeries, ...]
    observations: tuple[Observation, ...]
    parameters: Parameters
    backwards: Backwards | None
    language: Language = static()
    covariates: dict[str, Field]
    randoms: tuple[RandomEffect, ...] = static()
    process_sigma: Setting | None = static()
    derived: tuple[tuple[str, Quantity], ...] = static()
    limits: tuple[Limit, ...] = static()
    drivers: tuple[str, ...] = static(default=())  # the free parameters that the trajectory depends on
    yearly: tuple[tuple[str, bool], ...] = static(default=())  # names to report by year, and whether also by area
    with_priors: bool = static(default=False)  # a fit then finds the posterior mode
    staging: Staging = static(default=Staging())

    @property
    def year_count(self) -> int:
        return self.last_year - self.first_year + 1

    @property
    def effect_count(self) -> int:
        return sum(random.size for random in self.randoms)

    @property
    def nested(self) -> bool:
        """Whether the backwards method solves for several parameters, which costs tens of trajectories."""
        return self.backwards is not None and len(self.backwards.unknowns) > 1

    @property
    def closed_form_names(self) -> list[str]:
        return [name for observation in self.observations for name in observation.closed_form_names]

    @property
    def closed_form_qs(self) -> list[str]:
        return [name for name in self.closed_form_names if name.startswith("q_")]

    def evaluate(self, theta: Array, effects: Array, held: Values | None = None) -> Evaluation:
        """`held` gives closed forms a value in place of their estimate."""
        values, miss = self.solve(theta, effects)
        return self.score(values | dict(held or {}), self.run(values, effects))._replace(miss=miss)

    def solve(self, theta: Array, effects: Array) -> tuple[dict[str, Array], Array]:
        """The value of every parameter, and the miss of the backwards method."""
        values = self.parameters.values(theta)
        if self.backwards is None:
            return values, jnp.zeros(())
        return self.backwards.solve(
            Scope(values, self.language, self.covariates), lambda values, year: self.run(values, effects, year)
        )

    def score(self, values: dict[str, Array], trajectory: Trajectory) -> Evaluation:
        scope = trajectory.scope(values)
        components = jnp.array([observation.nll(trajectory, scope) for observation in self.observations])
        margins = dict(trajectory.margins)
        known = self.with_derived(values, trajectory, {limit.quantity for limit in self.limits})
        for limit in self.limits:
            margin = margin_above(known[limit.quantity], resolve(limit.value, scope))
            # Where the quantity has no value, the limit cannot be said to hold.
            margins[str(limit)] = jnp.where(jnp.isnan(margin), -1.0, margin if limit.above else -margin)
            if self.dynamics.written_by_user and limit.quantity in dict(self.derived):
                margins[f"{limit.quantity} must have a value"] = jnp.where(jnp.isnan(margin), -1.0, 1.0)
        notes = trajectory.notes | packed(scope.notes)
        return Evaluation(values, trajectory, components, margins | self.range_margins(notes), jnp.zeros(()), notes)

    def range_margins(self, notes: dict[str, Note]) -> dict[str, Array]:
        """A value that stands exactly on the end of its range, as a multiplier of 0 may, does not press against it."""
        margins = {}
        for label, end, above, text in self.language.watches:
            if (note := notes.get(label)) is not None:
                margin = margin_above(note.values, end) * (1 if above else -1)
                margins[text] = jnp.where(note.wanted & (note.values != end), margin, 1.0)
        return margins

    def with_derived(self, values: dict[str, Array], trajectory: Trajectory, names: set[str]) -> dict[str, Array]:
        """`values` and the derived quantities among `names`; the others would only cost tracing."""
        return values | measure({name: q for name, q in self.derived if name in names}, trajectory, values)

    def conditions(self, values: Values, effects: Array, future: Mapping[str, Array] | None = None) -> Scope:
        """All that expressions can name before the stock is known. `future` holds the innovations of later years."""
        scope = Scope(values, self.language, self.covariates)
        return scope.at(fields=self.covariates | random_fields(self.randoms, effects, future, scope))

    def run(self, values: Values, effects: Array, last_year: int | None = None, states: Any = None) -> Trajectory:
        """`states` are those of every year, if they are known already."""
        years = self.year_count if last_year is None else last_year - self.first_year + 1
        scope = self.conditions(values, effects)
        return self._run(scope, jax.tree.map(lambda catches: catches[:years], self.removals(scope)), None, states)[0]

    def run_catches(self, scope: Scope, catches: Catch) -> Trajectory:
        return self._run(scope, catches, None)[0]

    def removals(self, scope: Scope, *, sampled: bool = True) -> Catch:
        by_series = {series.name: series.removals(scope) for series in self.catches}
        total = sum(by_series.values(), jnp.zeros((self.year_count, *self.dynamics.catch_shape)))
        total = sum((o.removals() for o in self.observations if sampled and isinstance(o, SexRatio)), total)
        return Catch(total, {name: by_series[name] for name in self.dynamics.named_catches})

    def lost(self, scope: Scope) -> Array | None:
        """The part of the removals that multipliers add."""
        lost = [series.lost(scope) for series in self.catches if series.multipliers]
        return jnp.asarray(sum(lost)) if lost else None

    def log_prior(self, theta: Array) -> Array:
        """The density of the parameters as they are stated. One without a prior counts as flat."""
        priors = enumerate(self.parameters.priors)
        densities = (prior.log_prob(theta[i]) for i, prior in priors if prior is not None)
        return sum(densities, -self.parameters.log_prior_mass.sum())

    def closed_forms(self, values: Values, trajectory: Trajectory) -> dict[str, Array]:
        return {name: value for o in self.observations for name, value in o.closed_forms(trajectory, values).items()}

    def constant(self, evaluation: Evaluation) -> Array:
        """What the NLL leaves out of the complete negative log-likelihood."""
        return jnp.asarray(sum(o.constant(evaluation.trajectory, evaluation.values) for o in self.observations))

    def integration(self, evaluation: Evaluation) -> Array:
        """What the NLL gains in a posterior, where closed forms are integrated out and not maximised."""
        return jnp.asarray(sum(o.integration(evaluation.trajectory, evaluation.values) for o in self.observations))

    def quantities(self, evaluation: Evaluation) -> dict[str, Array]:
        """Everything that is estimated: free and solved parameters, derived quantities and closed forms."""
        names = (*self.parameters.free, *(self.backwards.unknowns if self.backwards else ()))
        return (
            {name: evaluation.values[name] for name in names}
            | measure(dict(self.derived), evaluation.trajectory, evaluation.values)
            | self.closed_forms(evaluation.values, evaluation.trajectory)
        )

    def simulate(self, key: Array, values: Values, effects: Array) -> tuple[tuple[Array, ...], Array]:
        """New data for each observation, and whether the simulated stock crashed.

        Closed forms are those of the real data at `values`, unless `values` names them.
        """
        fitted = self.run(values, effects)
        values = self.closed_forms(values, fitted) | dict(values)
        keys = jax.random.split(key, (len(self.observations), 2))
        sampled = {i: o for i, o in enumerate(self.observations) if isinstance(o, SexRatio)}
        scope = self.conditions(values, effects)
        generators = {i: o.generator(keys[i, 0], scope) for i, o in sampled.items()}

        def feedback(position: Array, abundance: dict[str, Array]) -> tuple[Array, dict[int, Array]]:
            drawn = {i: generator(position, abundance) for i, generator in generators.items()}
            return jnp.asarray(sum(catch for catch, _ in drawn.values())), {i: drawn[i][1] for i in drawn}

        truth, females = self._run(scope, self.removals(scope, sampled=False), feedback if sampled else None)
        data = tuple(
            sampled[i].subsample(keys[i, 1], females[i])
            if i in sampled
            else o.noise(truth, values).sharpened(o.weight).sample(keys[i, 1])
            for i, o in enumerate(self.observations)
        )
        return data, truth.shortfall > 0

    @property
    def only_process_error(self) -> bool:
        """Whether that is its one random effect."""
        return [random.name for random in self.randoms] == [PROCESS_ERROR]

    @property
    def rows(self) -> Rows:
        return tuple((o.observed, o.used, o.spread_weight) for o in self.observations)

    def with_rows(self, rows: Rows | None) -> "Assessment":
        """With None, what is left is the same for all replicates and peels, so they can share a batch."""
        changes: Any = rows or ((None, None, None),) * len(self.observations)
        pairs = zip(self.observations, changes, strict=True)
        changed = (replace(o, observed=seen, used=used, spread_weight=weight) for o, (seen, used, weight) in pairs)
        return replace(self, observations=tuple(changed))

    def with_data(self, data: tuple[Array, ...]) -> "Assessment":
        """`data` come from `simulate`."""
        pairs = zip(self.observations, data, strict=True)
        return replace(self, observations=tuple(o.simulated(rows) for o, rows in pairs))

    def as_scattered(self) -> "Assessment":
        """Without the weights on data whose variance is estimated, so that it simulates the real data's scatter."""
        unweighted = (replace(o, weight=o.sharpness, spread_weight=None) for o in self.observations)
        return replace(self, observations=tuple(unweighted))

    def up_to(self, year: int) -> "Assessment":
        """With later observations held out. Only masks change, so nothing compiles again."""
        masks = [o.mask_up_to(year) for o in jax.device_get(self.observations)]
        pairs = zip(self.observations, masks, strict=True)
        return replace(self, observations=tuple(replace(o, used=jax.device_put(mask)) for o, mask in pairs))

    def _run(
        self, scope: Scope, catches: Catch, feedback: Feedback | None, states: Any = None
    ) -> tuple[Trajectory, Any]:
        dynamics = self.dynamics.knowing(lambda: self.removals(scope.at(notes={}, calm=True)))
        trajectory, records = run(dynamics, scope, catches, self.shocks(scope, len(catches.total)), feedback, states)
        return replace(trajectory, lost=self.lost(scope)), records

    def shocks(self, scope: Scope, years: int) -> Array | None:
        """The log process errors: [year], or [year, area]."""
        if self.process_sigma is None:
            return None
        errors = scope.fields[PROCESS_ERROR]
        before = errors.first_year + 1 - self.first_year
        padding = [(before, years), *[(0, 0)] * (errors.values.ndim - 1)]
        standard = jnp.pad(errors.values[1:], padding)[:years]
        if not isinstance(self.process_sigma, Expression):
            return resolve(self.process_sigma, scope) * standard
        acting = (np.arange(years) >= before) & (np.arange(years) < before + len(errors.values) - 2)
        sigma = (
            scope.in_years(self.first_year + np.arange(years), wanted=acting).along("area").resolve(self.process_sigma)
        )
        return (jnp.where(acting, sigma, 0.0) * standard.T + np.zeros((len(self.dynamics.areas), 1))).T


# For a program that needs it twice: it is then traced once.
evaluated = jax.jit(Assessment.evaluate)
