"""From a rule to each area's limit, in the IWC's order: cascading, phase-out, sex ratio, other deaths, capping."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.history import NO_YEAR, History
from jaxwhale.advice.rules import Rule, Steps
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.rows import take
from jaxwhale.observations.sex_ratio import SexRatio

PHASE_OUT_YEARS, _SEX_RATIO_YEARS = 5, 5


class Surveys(NamedTuple):
    """Arrays are [unit, survey]. The units are the small areas; and then, if there are several, all together."""

    years: Any
    ends: Any  # the year of its last part, if it is a sum
    estimates: Any
    cvs: Any
    one_sighting: Any
    whitening: Any  # [unit, survey, survey], or None


class Untold(NamedTuple):
    """Surveys of parts that cover a unit, and are newer than all that it is told, but lie too far apart to add."""

    first: int
    last: int
    until: int  # the end of the next survey that it is told, or NO_YEAR


@pytree
class ExcludedCatches:
    """Those in a study's tables that the model is not given. Arrays are [unit, all and female, year]."""

    earlier: np.ndarray  # up to the model's first year
    later: np.ndarray  # from that year on
    unclear: tuple[tuple[int, str], ...] = static()  # the first year of any that may or may not count, and why


@pytree
class Management:
    areas: tuple[str, ...] = static()  # that get a limit each: the IWC's Small Areas
    members: np.ndarray  # [small area, area of the model]
    grounds: np.ndarray  # [small area, ground]
    surveys: Surveys
    other_deaths: np.ndarray  # [small area], a year
    assumed: dict[str, float]  # for parameters that the catches depend on
    counts_lost: bool = static()  # whether rules are told the whales killed, and not those recorded
    cycle: int = static()
    log_ses: np.ndarray | None = None  # [unit, real survey], as in a History; None if they are the CVs
    newest: Surveys | None = None  # sums that count only as the latest estimate, because they use a survey again
    excluded: ExcludedCatches | None = None
    untold: tuple[tuple[Untold, ...], ...] = static(default=())  # by unit

    def by_unit(self, by_area: Any) -> Array:
        """With the sum over the first axis added to it, if there are several small areas."""
        return (
            jnp.concatenate([by_area, by_area.sum(0, keepdims=True)]) if len(self.areas) > 1 else jnp.asarray(by_area)
        )

    def histories(self, year: Any, first_year: Any, catches: Array, surveys: Surveys, delay: int = 1) -> History:
        """Of every unit, from `catches` [unit, all and female, year]. A survey is known `delay` years after its end."""
        if self.excluded is not None:
            first_year -= self.excluded.earlier.shape[2]
            catches = jnp.concatenate([self.excluded.earlier, catches], 2)
        years = first_year + jnp.arange(catches.shape[2])
        catches, known, units = jnp.where(years < year, catches, 0.0), surveys.ends + delay <= year, len(catches)
        estimates, cvs = jnp.where(known, surveys.estimates, 0.0), jnp.where(known, surveys.cvs, 1.0)
        log_ses = cvs
        if self.log_ses is not None:
            log_ses = jnp.where(known, jnp.hstack([self.log_ses, cvs[:, self.log_ses.shape[1] :]]), 1.0)
        times = jnp.full(units, year), jnp.broadcast_to(years, (units, len(years)))
        rows = surveys.years, estimates, cvs, known, jnp.where(known, surveys.one_sighting, 1.0), surveys.whitening
        return History._make((*times, catches[:, 0], catches[:, 1], *rows, log_ses, self._newest_by(year - delay)))

    def _newest_by(self, end: Any) -> tuple[Array, ...] | None:
        if (sums := self.newest) is None:
            return None
        known = sums.ends <= end
        last = jnp.argmax(jnp.where(known, sums.ends, -NO_YEAR), 1)[:, None]
        columns = jnp.where(known, sums.years, -NO_YEAR), sums.estimates, sums.cvs
        return tuple(jnp.take_along_axis(column, last, 1)[:, 0] for column in columns)

    def assessed(self, rule: Rule, histories: History, precise: bool = False) -> Steps:
        """The rule's own steps, for the units that `units_of` gives."""
        wanted = take(histories, self.units_of(rule))
        if len(wanted.year) == 1:
            return jax.tree.map(lambda step: step[None], OrderedDict(rule.steps(take(wanted, 0), precise)))
        steps = lax.map(lambda history: OrderedDict(rule.steps(history, precise)), wanted)
        return OrderedDict(rule.over_areas(steps)) if rule.combine == "separate" else steps

    def units_of(self, rule: Rule) -> slice:
        count = len(self.areas)
        if count == 1 or rule.combine == "separate":
            return slice(0, count)
        return slice(count if rule.combine == "cascade" else 0, count + 1)

    def adjusted(self, rule: Rule, limits: Array, histories: History, later: Any = 0) -> dict[str, Array]:
        """Each small area's limit after each step that applies, in order. `limits` are those of `assessed`.

        The phase-out is that of the year which comes `later` than the histories', if no survey comes by then.
        """
        count, small = len(self.areas), take(histories, slice(len(self.areas)))
        steps, now = {}, limits[:count]
        if count > 1 and rule.combine == "cascade":
            sizes = jax.vmap(History.by_time_and_precision)(small)[0]
            steps["cascading"] = now = limits[0] * sizes / jnp.where(sizes.sum() > 0, sizes.sum(), 1.0)
        if rule.most_by_area is not None:
            steps["each area's need"] = now = jnp.minimum(now, rule.most_by_area)
        if rule.phase_out_after is not None:
            overdue = self.overdue(rule, histories) + later
            steps["phase-out"] = now = now * jnp.clip(1 - overdue / PHASE_OUT_YEARS, 0, 1)
        if rule.sex_ratio:
            recent = small.years >= small.year[:, None] - _SEX_RATIO_YEARS
            females, caught = (recent * small.female_catches).sum(1), (recent * small.catches).sum(1)
            many = females > caught / 2
            steps["sex ratio"] = now = now * jnp.where(many, caught / (2 * jnp.where(many, females, 1.0)), 1.0)
        steps["other deaths"] = now = jnp.maximum(now - self.other_deaths, 0)
        if count > 1 and rule.combine == "cap":
            cap = jnp.maximum(limits[-1] - self.other_deaths.sum(), 0)
            steps["capping"] = now * jnp.where(now.sum() > cap, cap / jnp.where(now.sum() > 0, now.sum(), 1.0), 1.0)
        return steps

    def overdue(self, rule: Rule, histories: History) -> Array:
        """The years by which each small area's last survey is older than a rule with a phase-out allows."""
        ages = jax.vmap(rule.survey_age)(take(histories, slice(len(self.areas))))
        return ages - jnp.asarray(rule.phase_out_after)


def reported_catches(model: Assessment, management: Management) -> Array:
    """[unit, all and female, year]. NaN where they hang on something that is not known."""
    unknown = (*model.parameters.free, *(model.backwards.unknowns if model.backwards else ()))
    values = dict.fromkeys(unknown, jnp.nan) | management.assumed | model.parameters.fixed
    scope = model.conditions(values, jnp.full(model.effect_count, jnp.nan))
    parts = [(series.removals if management.counts_lost else series.recorded)(scope) for series in model.catches]
    parts += [o.removals() for o in model.observations if isinstance(o, SexRatio)]
    caught = sum(parts, jnp.zeros((model.year_count, *model.dynamics.catch_shape)))
    return management.by_unit(all_and_female(jnp.einsum("ag,tsg->ast", management.grounds, caught)))


def all_and_female(by_sex: Array) -> Array:
    """On the second axis. Without sexes, half are female."""
    return jnp.stack([by_sex.sum(1), by_sex[:, 0] / (2 if by_sex.shape[1] == 1 else 1)], 1)
