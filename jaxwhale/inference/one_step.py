"""One-step-ahead residuals: each row against its prediction from the rows before it.

Residuals at the estimated states are too small and hang together, because the states follow the data. Given the
states, though, each is standard normal. Linearised at the mode, that is all that a Kalman filter needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference.modes import Mode, outcome_of
from jaxwhale.model.stages import Stages
from jaxwhale.numerics.pytree import select
from jaxwhale.numerics.riccati import product
from jaxwhale.observations.distributions import NegativeBinomial
from jaxwhale.observations.noise import LogNormal

_DIFFERENCE = 1e-6  # the residuals of counts have no derivatives to take
_NEARLY_POISSON = 1e4


def one_step_residuals(stages: Stages, mode: Mode) -> tuple[Array, ...]:
    """By observation. The rows of one year come in the order of the observations."""
    observations, (count, size, controls) = stages.model.observations, stages.shape
    if not observations:
        return ()
    years, used = (jnp.concatenate([getattr(o, key) for o in observations]) for key in ("years", "used"))
    residuals, slopes, centres = _linearised(stages, mode, stages.stage_of(years))
    innovations, transitions = mode.point.u[:, size:], mode.bends.transitions
    new = np.diag(np.arange(size + controls) >= size).astype(float)

    def handle(belief: tuple[Array, Array], event: Array) -> tuple[tuple[Array, Array], Array]:
        """The belief is the mean and covariance of u less its mode. An event begins a stage, or else is a row."""
        (mean, spread), stage, row = belief, jnp.minimum(event, count - 1), jnp.maximum(event - count, 0)
        onward = jnp.pad(transitions[stage - 1], ((0, controls), (0, 0)))
        begun = (
            product(onward, mean) - jnp.pad(innovations[stage], (size, 0))[:, None],
            product(onward, product(spread, onward.mT)) + new,
        )
        link = product(spread, slopes[row][:, None])
        miss, variance = residuals[row] + (slopes[row] * mean[:, 0]).sum(), 1 + (slopes[row] * link[:, 0]).sum()
        informed = mean - link * (miss / variance), spread - link * link.mT / variance
        return select(event < count, begun, select(used[row] > 0, informed, belief)), jnp.stack([miss, variance])

    events = jnp.argsort(jnp.concatenate([stages.model.first_year + jnp.arange(count), years]), stable=True)
    found = lax.scan(handle, (jnp.zeros((size + controls, 1)), jnp.zeros_like(new)), events)[1]
    by_row = jnp.zeros_like(found).at[events].set(found)[count:]
    parts = jnp.split(by_row, np.cumsum([len(o.years) for o in observations])[:-1])
    return tuple(
        _of_counts(o, centre, *part.T) if o.counts else part[:, 0] * lax.rsqrt(part[:, 1])
        for o, centre, part in zip(observations, centres, parts, strict=True)
    )


def _of_counts(observation: Any, centre: Array, miss: Array, variance: Array) -> Array:
    """Quantile residuals. A Poisson count whose mean is uncertain is about negative binomial."""
    count, mean = observation.sharpness * observation.observed, observation.sharpness * centre
    foreseen = mean * jnp.exp((count - mean) / mean - miss / jnp.sqrt(mean))
    size = jnp.minimum(mean / jnp.maximum(variance - 1, 1e-300), _NEARLY_POISSON)
    return NegativeBinomial(foreseen, size, observation.uniforms).residual(count)


def _linearised(stages: Stages, mode: Mode, stage_of_row: Array) -> tuple[Array, Array, list[Array]]:
    """Each row's residual given the states, its slopes in the u of its stage, and each observation's predictions."""
    u, held = mode.point.u, stages.held(mode.point.log_qs)
    steps, axes = _DIFFERENCE * (1 + jnp.abs(u)), np.eye(u.shape[1])

    def given(direction: Array) -> list[tuple[Array, Array]]:
        outcome = outcome_of(stages, u + direction * steps)
        noises = [(o.scatter(outcome.trajectory, outcome.values | held), o.observed) for o in stages.model.observations]
        return [(n.errors(seen) if isinstance(n, LogNormal) else n.residual(seen), n.centre) for n, seen in noises]

    parts = jax.vmap(given)(jnp.vstack([0 * axes[:1], axes, -axes]))
    # A rare count's residual leaps with its expectation, so its spread is held as it is at the mode.
    rows = jnp.hstack(
        [
            residuals * jnp.sqrt(centres / centres[0]) if o.counts else residuals
            for o, (residuals, centres) in zip(stages.model.observations, parts, strict=True)
        ]
    )
    slopes = (rows[1 : len(axes) + 1] - rows[len(axes) + 1 :]).T / (2 * steps[stage_of_row])
    return rows[0], slopes, [centres[0] for _, centres in parts]
