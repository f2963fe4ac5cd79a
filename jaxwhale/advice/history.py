"""All that a rule may know of one area: its catches and surveys so far."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_FADING = 0.9  # a survey's weight after a year
NO_YEAR = 10**6  # of a row that only pads an area's surveys


class History(NamedTuple):
    """The shapes never change during a trial, so later catches are 0 and later surveys are not `known`."""

    year: Any  # that the limit is for
    years: Any  # of the catches
    catches: Any
    female_catches: Any
    survey_years: Any  # rising, among those that are known
    estimates: Any
    cvs: Any
    known: Any
    one_sighting: Any  # of a zero estimate: the estimate that one sighting would have given
    whitening: Any  # the inverse Cholesky factor of the surveys' correlations; None if they are independent
    log_ses: Any = None  # standard errors of the log estimates where those were given, and else the CVs
    newest: Any = None  # the year, estimate and CV of the sum of each part's last survey; None if the rows hold it

    @property
    def positive(self) -> Array:
        return self.known & (self.estimates > 0)

    @property
    def logs(self) -> Array:
        return jnp.log(jnp.where(self.positive, self.estimates, 1.0))

    @property
    def survey_age(self) -> Array:
        """Years since the last survey, which may be a zero."""
        return self.year - jnp.where(self.known, self.survey_years, -1e6).max()

    def latest(self) -> tuple[Array, Array]:
        """The estimate and its CV; an average by precision if there are several of that year."""
        last = self.positive & (self.survey_years == self.year - self.survey_age)
        estimate, cv = self._geometric_mean(jnp.where(last, self.cvs**-2, 0.0))
        if self.newest is None:
            return estimate, cv
        newer = self.newest[0] >= self.year - self.survey_age
        return jnp.where(newer, self.newest[1], estimate), jnp.where(newer, self.newest[2], cv)

    def by_time_and_precision(self, window: Any = jnp.inf) -> tuple[Array, Array]:
        return self._geometric_mean(self._fading_weights(window))

    def by_inverse_variance(self, window: Any = jnp.inf) -> tuple[Array, Array]:
        used = self._within(window)
        weights = jnp.where(used, (jnp.where(used, self.estimates, 1.0) * self.cvs) ** -2, 0.0)
        total = jnp.where(used.any(), weights.sum(), 1.0)
        estimate = (weights * self.estimates).sum() / total
        return estimate, 1 / (jnp.where(used.any(), estimate, 1.0) * jnp.sqrt(total))

    def trend(self) -> Array:
        """The yearly change in the log estimates, by the weights of time and precision. 0 until there are two years."""
        weights = self._fading_weights(jnp.inf)
        weights = weights / jnp.maximum(weights.sum(), 1e-300)
        apart = jnp.where(self.positive, self.survey_years - (weights * self.survey_years).sum(), 0.0)
        spread = (weights * apart**2).sum()
        return jnp.where(spread > 1e-9, (weights * apart * self.logs).sum() / jnp.maximum(spread, 1e-9), 0.0)

    @property
    def size(self) -> tuple[int, int]:
        return len(self.years), len(self.estimates)

    def resized(self, years: int, surveys: int) -> "History":
        """Cut, or filled up with years without a catch and surveys that are not known."""

        def fitted(column: Any, length: int, blank: Any) -> Array:
            column = jnp.asarray(column, type(blank))[:length]
            return jnp.pad(column, (0, length - len(column)), constant_values=blank)

        blanks = {"survey_years": NO_YEAR, "estimates": 0.0, "known": False, "cvs": 1.0, "log_ses": 1.0}
        blanks["one_sighting"] = 1.0
        whitening, kept = self.whitening, min(surveys, len(self.estimates))
        return self._replace(
            year=jnp.asarray(self.year, int),
            years=jnp.asarray(self.years[0], int) + jnp.arange(years),
            catches=fitted(self.catches, years, 0.0),
            female_catches=fitted(self.female_catches, years, 0.0),
            whitening=None if whitening is None else jnp.eye(surveys).at[:kept, :kept].set(whitening[:kept, :kept]),
            **{name: fitted(getattr(self, name), surveys, blank) for name, blank in blanks.items()},
        )

    def _within(self, window: Any) -> Array:
        return self.positive & (self.year - self.survey_years <= window)

    def _fading_weights(self, window: Any) -> Array:
        """Only their ratios matter, so they fade from the last survey, and never all vanish."""
        used = self._within(window)
        age = jnp.where(used, self.year - self.survey_age - self.survey_years, 0.0)
        return jnp.where(used, _FADING**age / self.cvs**2, 0.0)

    def _geometric_mean(self, weights: Array) -> tuple[Array, Array]:
        """0, with a CV of 1, if nothing has weight."""
        some = weights.sum() > 0
        shares = weights / jnp.where(some, weights.sum(), 1.0)
        variance = jnp.where(some, ((shares * self.cvs) ** 2).sum(), 1.0)
        return jnp.where(some, jnp.exp((shares * self.logs).sum()), 0.0), jnp.sqrt(variance)
