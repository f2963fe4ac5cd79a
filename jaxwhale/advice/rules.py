"""Rules that turn the history of an area into a yearly limit. Their settings are leaves, so they can be tuned."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.advice import cla
from jaxwhale.advice.history import History
from jaxwhale.errors import InputError
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.frozen import Frozen
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope

Average = Literal["latest", "inverse-variance", "time-and-precision"]
Steps = dict[str, Array]  # how a limit came about; the entry "limit" is the limit
INPUTS = ("year", "estimate", "cv", "mean_estimate", "mean_cv", "trend", "survey_age", "last_catch", "total_catch")
EDGE_WEIGHT = "posterior weight at the grid's edges"  # a step that is checked and not shown
_UNBOUNDED = "strikes if need were no bound"


@pytree
class Rule:
    settings: dict[str, Any]
    ranges: tuple[tuple[str, float, float], ...] = static(default=())  # within which each setting may be tuned
    combine: Literal["separate", "cascade", "cap"] = static(default="separate")
    phase_out_after: float | None = None
    sex_ratio: bool = static(default=False)
    most_by_area: Any = None  # [small area]: the need of each, if it is given so

    @property
    def reads_all_catches(self) -> bool:
        """Whether its limit is wrong unless the catch history is whole."""
        return False

    @property
    def reads_catches(self) -> bool:
        return self.reads_all_catches or self.sex_ratio

    def steps(self, history: History, precise: bool) -> Steps:
        """`precise` is for a limit that is to be used, and not one of thousands in a trial."""
        raise NotImplementedError

    def survey_age(self, history: History) -> Array:
        """For the phase-out. Averages leave a zero estimate out, so it must not renew their limit."""
        return history._replace(known=history.positive).survey_age

    def over_areas(self, steps: Steps) -> Steps:
        """Given the steps of several areas, each assessed alone, apply any setting that is a total for them all."""
        return steps

    def set_to(self, settings: Mapping[str, Any]) -> Self:
        return replace(self, settings=self.settings | dict(settings))


@pytree
class CatchLimitAlgorithm(Rule):
    grid: cla.Grid | None = static(default=None)  # in trials, once it is chosen

    @property
    def reads_all_catches(self) -> bool:
        return True

    def survey_age(self, history: History) -> Array:
        return history.survey_age

    def steps(self, history: History, precise: bool) -> Steps:
        found, seen = cla.posterior(history, cla.FINE if precise else self.grid or cla.QUICK), history.positive.any()
        limit = self.settings["slope"] * found.quantile(found.catch_for_unit_slope, self.settings["percentile"])
        steps = {}
        if precise:
            steps = {
                "median depletion": found.quantile(found.depletion, 0.5),
                "median abundance": found.quantile(found.depletion * found.K, 0.5),
                "mean productivity": (found.weights * found.productivity).sum(),
                "chance of being below the protection level": found.chance_below(found.depletion, cla.PROTECTION_LEVEL),
                EDGE_WEIGHT: found.weight_at_the_edges,
            }
        return {name: jnp.where(seen, step, jnp.nan) for name, step in steps.items()} | {
            "limit": jnp.where(seen, limit, 0)
        }


@pytree
class _OfAnEstimate(Rule):
    average: Average = static(default="latest")
    window: float = jnp.inf  # years

    def estimate(self, history: History) -> tuple[Array, Array]:
        if self.average == "latest":
            return history.latest()
        averaged = history.by_inverse_variance if self.average == "inverse-variance" else history.by_time_and_precision
        return averaged(self.window)


@pytree
class PotentialBiologicalRemoval(_OfAnEstimate):
    def steps(self, history: History, precise: bool) -> Steps:
        (estimate, cv), settings = self.estimate(history), self.settings
        least = estimate * jnp.exp(-settings["z"] * jnp.sqrt(jnp.log1p(cv**2)))
        limit = least * settings["r_max"] / 2 * settings["recovery_factor"]
        return {"estimate": estimate, "cv": cv, "minimum abundance": least, "limit": limit}


@pytree
class InterimStrikeLimit(_OfAnEstimate):
    def steps(self, history: History, precise: bool) -> Steps:
        (estimate, cv), settings = self.estimate(history), self.settings
        safe = settings["rate"] * estimate * jnp.exp(-settings["z"] * cv)
        # Shared by abundance, the sum of the needs would leave an area short of its own, however ample the stock.
        bounded_later = self.most_by_area is not None and self.combine == "cascade"
        limit = safe if bounded_later else jnp.minimum(safe, settings["need"])
        return {"estimate": estimate, "cv": cv, _UNBOUNDED: safe, "limit": limit}

    def over_areas(self, steps: Steps) -> Steps:
        """One need is shared in proportion to what each area could bear."""
        if self.most_by_area is not None:
            return steps
        safe, need = steps[_UNBOUNDED], self.settings["need"]
        ample = safe.sum() > need
        return steps | {"limit": jnp.where(ample, need * safe / jnp.where(ample, safe.sum(), 1.0), safe)}


@pytree
class OwnRule(Rule):
    limit: Any = static()  # an expression, or a Frozen function of the history and the settings
    sizes: tuple[tuple[int, int], ...] = static(default=())  # of the histories that the function was captured for

    @property
    def reads_all_catches(self) -> bool:
        return isinstance(self.limit, Expression) and "total_catch" in self.limit.tree.names

    @property
    def reads_catches(self) -> bool:
        return super().reads_catches or callable(self.limit) or "last_catch" in self.limit.tree.names

    def steps(self, history: History, precise: bool) -> Steps:
        if not isinstance(self.limit, Expression):
            return {"limit": jnp.reshape(jnp.asarray(self.limit(self._as_captured(history), self.settings), float), ())}
        before = jnp.where(history.years == history.year - 1, history.catches, 0.0).sum()
        values = history.year, *history.latest(), *history.by_time_and_precision(), history.trend(), history.survey_age
        inputs = dict(zip(INPUTS, (*values, before, history.catches.sum()), strict=True))
        read = {name: jnp.asarray(inputs[name], float) for name in self.limit.tree.names if name in inputs}
        return read | {"limit": Scope(read | self.settings).resolve(self.limit)}

    def _as_captured(self, history: History) -> History:
        """A history of another size would run the function again, which is right only if it still does the same."""
        if history.size in self.sizes or not self.sizes:
            return history.resized(*history.size)
        again = Frozen(self.limit.__wrapped__)
        with suppress(Exception):  # what it read may be gone
            jax.eval_shape(again, history.resized(*self.sizes[0]), self.settings)
        if again.fingerprint == self.limit.fingerprint:
            return history.resized(*history.size)
        for years, surveys in sorted(self.sizes):
            if years >= history.size[0] and surveys >= history.size[1]:
                return history.resized(years, surveys)
        raise InputError(
            "A rule's function, or a constant that it reads, has changed since the model was built, and it was not "
            "captured for a year as late as this. Build the model again."
        )
