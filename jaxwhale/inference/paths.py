"""One path of the No-U-Turn Sampler, a leapfrog step at a time (Hoffman and Gelman 2014; Betancourt 2017).

The libraries' kernels hold a loop for each path, so under vmap every chain waits for the longest. Here a chain that
ends a path begins its next at once. The mass is 1: coordinates are whitened beforehand.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.pytree import select

MAX_DEPTH = 10
_DIVERGENT = 1000.0  # an error in the energy
_CALM = 50.0  # a sound step has less kinetic energy than this (beyond 1 a dimension), and is as short


class Site(NamedTuple):
    x: Array
    potential: Array  # infinite where the stock crashes
    gradient: Array  # zero there
    inside: Array  # of every limit
    misfit: Array  # the potential without the prior


class _End(NamedTuple):
    site: Site
    momentum: Array


class _Stretch(NamedTuple):
    """Consecutive points of a path."""

    end: _End  # the one that grows
    momentum_sum: Array
    log_weight: Array
    chosen: Site  # drawn from the points by their weights


class Path(NamedTuple):
    """It doubles by growing a branch from one end. A branch that turns or breaks is discarded, and ends the path."""

    energy: Array  # at its start
    trunk: _Stretch
    far_end: _End
    depth: Array
    step: Array  # negative while it grows backwards
    branch: _Stretch
    leaves: Array  # of the branch
    # The branch is also tested within: for the open span of 2, 4, 8... points, its first momentum and the sum before.
    first_momenta: Array
    sums_before: Array
    turned: Array
    broken: Array
    at_wall: Array
    steps: Array
    accepted: Array  # the sum of the steps' chances of acceptance

    @classmethod
    def start(cls, site: Site, momentum: Array, step: Array) -> "Path":
        here, no, zero = _End(site, momentum), jnp.array(False), jnp.array(0)
        trunk, spans = _Stretch(here, momentum, jnp.zeros(()), site), jnp.zeros((MAX_DEPTH - 1, len(momentum)))
        energy = site.potential + (momentum**2).sum() / 2
        return cls(energy, trunk, here, zero, step, trunk, zero, spans, spans, no, no, no, zero, jnp.zeros(()))

    @property
    def growing(self) -> Array:
        return (self.leaves < 1 << self.depth) & ~self.turned & ~self.broken

    @property
    def next_x(self) -> Array:
        site, momentum = self.branch.end
        return site.x + self.step * (momentum - self.step / 2 * site.gradient)

    def sprouted(self, reverse: Array) -> "Path":
        """With an empty branch at the same end as the last, or at the other."""
        end, far_end = select(reverse, (self.far_end, self.trunk.end), (self.trunk.end, self.far_end))
        branch = _Stretch(end, jnp.zeros_like(end.momentum), jnp.array(-jnp.inf), end.site)
        step, trunk = jnp.where(reverse, -self.step, self.step), self.trunk._replace(end=end)
        return self._replace(trunk=trunk, far_end=far_end, step=step, branch=branch, leaves=jnp.array(0))

    def grown(self, site: Site, chance: Array) -> "Path":
        """By the site at `next_x`. `chance` is uniform."""
        last, branch = self.branch.end, self.branch
        momentum = last.momentum - self.step / 2 * (last.site.gradient + site.gradient)
        kinetic = (momentum**2).sum() / 2
        error = jnp.nan_to_num(site.potential + kinetic - self.energy, nan=jnp.inf, posinf=jnp.inf)
        log_weight, momentum_sum = jnp.logaddexp(branch.log_weight, -error), branch.momentum_sum + momentum
        chosen = select(chance < jnp.exp(-error - log_weight), site, branch.chosen)

        masks = 2 ** np.arange(1, MAX_DEPTH) - 1
        opens, closes = ((self.leaves & masks) == 0)[:, None], (self.leaves & masks) == masks
        first_momenta = jnp.where(opens, momentum[None], self.first_momenta)
        sums_before = jnp.where(opens, branch.momentum_sum[None], self.sums_before)
        turned = (closes & _turning(first_momenta, momentum[None], momentum_sum[None] - sums_before)).any()

        # A broken path is a wall hit if it stepped calmly into a crash, or broke while it was beyond a limit.
        calm = kinetic * jnp.maximum(1, self.step**2) < _CALM + len(momentum)
        broken = error > _DIVERGENT
        return self._replace(
            branch=_Stretch(_End(site, momentum), momentum_sum, log_weight, chosen),
            leaves=self.leaves + 1,
            first_momenta=first_momenta,
            sums_before=sums_before,
            turned=turned,
            broken=broken,
            at_wall=broken & ((calm & (site.gradient == 0).all()) | ~last.site.inside),
            steps=self.steps + 1,
            accepted=self.accepted + jnp.exp(jnp.minimum(-error, 0)),
        )

    def doubled(self, chance: Array) -> "Path":
        """With the finished branch joined to the trunk. The choice of point favours the branch, and so moves far."""
        trunk, branch = self.trunk, self.branch
        taken = ~self.turned & ~self.broken & (chance < jnp.exp(branch.log_weight - trunk.log_weight))
        joined = _Stretch(
            branch.end,
            trunk.momentum_sum + branch.momentum_sum,
            jnp.logaddexp(trunk.log_weight, branch.log_weight),
            select(taken, branch.chosen, trunk.chosen),
        )
        turned = self.turned | _turning(self.far_end.momentum, branch.end.momentum, joined.momentum_sum)
        return self._replace(trunk=joined, depth=self.depth + 1, turned=turned)


def _turning(first: Array, last: Array, total: Array) -> Array:
    """Whether a span with these momenta at its ends, and this sum of all, has begun to come back."""
    span = total - (first + last) / 2
    return ((first * span).sum(-1) <= 0) | ((last * span).sum(-1) <= 0)
