"""How future catches and other deaths are split among grounds, sexes and series, in projections and trials alike."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxwhale.dynamics.base import Catch
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.fields import Reading, for_each
from jaxwhale.io.study.management import ManagementSection
from jaxwhale.io.study.sources import Context

_SCALINGS = 500  # of iterative proportional fitting
_NOT_TAKEN = "the equations would not take all of this catch from the stock."


class Split(NamedTuple):
    """What [projection] says. Shares are empty where there is a choice and it makes none."""

    context: Context
    catches: tuple[str, ...]
    by_ground: dict[str, float]
    by_series: dict[str, float]
    female_share: float

    def shares(self, by_ground: Mapping[str, float] | None = None) -> tuple[Catch, str]:
        """Of one whale, over these grounds or else the stated ones. And why it cannot be split, if so."""
        dynamics, reading = self.context.dynamics, self.context.reading
        total = self._by_sex_and_ground(self.by_ground if by_ground is None else by_ground)
        unsplit = Catch(total, dict.fromkeys(dynamics.named_catches, 0 * total))
        if not total.any():
            return unsplit, reading.message("projection.area", "say which area the future catch is taken from.")
        series, takes = self._takers()
        if not takes[:, total > 0].any(0).all():
            return unsplit, reading.message("projection", _NOT_TAKEN)
        if not self.by_series and (takes.sum(0)[total > 0] > 1).any():
            cause = f"say which catch the future one is like, or give shares. {suggestion('', self.catches)}"
            return unsplit, reading.message("projection.series", cause)
        if (weights := self._series_weights(series, takes)) is None:
            cause = "these shares and those of projection.area cannot both hold, as some areas take only some series."
            return unsplit, reading.message("projection.series", cause)
        parts = dict(zip(series, _spread(total, takes, weights), strict=True))
        return Catch(total, {name: parts.get(name, 0 * total) for name in dynamics.named_catches}), ""

    def within(self, label: str, grounds: Collection[str]) -> tuple[bool, Catch, str]:
        """Whether an area with these grounds is hunted; how a whale that dies there is split; and why not, if so."""
        if not self.by_ground and len(grounds) > 1:
            cause = f"say how a catch in '{label}' is split among {', '.join(grounds)}."
            raise self.context.reading.error("projection.area", cause)
        stated = {ground: self.by_ground.get(ground, 0.0) if self.by_ground else 1.0 for ground in grounds}
        if not (hunted := any(stated.values())):
            stated = dict.fromkeys(grounds, 1.0)
        return hunted, *self.shares({ground: share / sum(stated.values()) for ground, share in stated.items()})

    def other_deaths(self, management: ManagementSection) -> Catch:
        """In a year. Within each managed area they are split as a catch is."""
        context, given, place = self.context, management.other_deaths, "management.other_deaths"
        if len(management.areas) > 1 and given and not isinstance(given, dict):
            raise context.reading.error(place, "there are several areas, so give a table by area.")
        dynamics, deaths = context.dynamics, context.dynamics.no_catch
        for label, count in zip(
            management.areas, for_each(given, management.areas, context.reading, place), strict=True
        ):
            if not count:
                continue
            inside = set(np.array(dynamics.areas)[context.area_weights(label, "management.areas") > 0])
            grounds = [ground for ground in dynamics.grounds if set(context.members[ground]) <= inside]
            if not grounds:
                raise context.reading.error(place, f"no ground lies wholly within '{label}', to take them from.")
            try:
                _, shares, unclear = self.within(label, grounds)
            except InputError as error:
                unclear = error.problems[0]
            if unclear:
                raise InputError(f"{unclear} That also decides which whales {place} kills.")
            deaths = jax.tree.map(lambda so_far, share, count=count: so_far + count * share, deaths, shares)
        return deaths

    def _by_sex_and_ground(self, by_ground: Mapping[str, float]) -> np.ndarray:
        dynamics = self.context.dynamics
        by_sex = [self.female_share, 1 - self.female_share] if dynamics.sexed else [1.0]
        return np.outer(by_sex, [by_ground.get(ground, 0.0) for ground in dynamics.grounds])

    def _takers(self) -> tuple[list[str | None], np.ndarray]:
        """The series that the catch may be like, and whether the dynamics take each: [series, sex, ground]."""
        dynamics = self.context.dynamics
        series: list[str | None] = [name for name, share in self.by_series.items() if share]
        series = series or ([*self.catches] if dynamics.named_catches else [None])
        takes = [[dynamics.takes(name, *place) for place in np.ndindex(dynamics.catch_shape)] for name in series]
        return series, np.reshape(takes, (len(series), *dynamics.catch_shape))

    def _series_weights(self, series: list[str | None], takes: np.ndarray) -> np.ndarray | None:
        """Such that each series gets its stated share in all, though some grounds take only some. None if none do."""
        weights = stated = np.array([self.by_series.get(name or "", 1.0) for name in series])
        if not (self.by_series and self.by_ground):
            return weights
        total = self._by_sex_and_ground(self.by_ground)
        for _ in range(_SCALINGS):
            reached = _spread(total, takes, weights).sum((1, 2))
            if np.allclose(reached, stated, rtol=0, atol=1e-9):
                return weights
            if not reached.all():
                return None
            weights = weights * stated / reached
            weights = np.maximum(weights / weights.sum(), 1e-100)
        return weights if np.allclose(reached, stated, rtol=0, atol=2e-3) else None


def _spread(total: np.ndarray, takes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[series, sex, ground]."""
    own = takes * weights[:, None, None]
    return total * own / np.where(takes.any(0), own.sum(0), 1.0)


def stated_shares(
    given: str | dict[str, float] | None, choices: tuple[str, ...], key: str, reading: Reading
) -> dict[str, float]:
    """Shares by label; none if there are several labels and the study does not say."""
    if given is None:
        return dict.fromkeys(choices, 1.0) if len(choices) == 1 else {}
    shares = given if isinstance(given, dict) else {given: 1.0}
    for label in shares:
        if label not in choices:
            raise reading.error(f"projection.{key}", f"unknown {key} '{label}'. {suggestion(label, choices)}")
    if abs(sum(shares.values()) - 1) > 1e-6:
        raise reading.error(f"projection.{key}", f"the shares add up to {sum(shares.values()):g}, not to 1.")
    return shares
