"""Blocks of NUTS transitions, with the walls of the posterior taken into account.

A limit (a floor, a largest movement rate) would end every path that meets it. Instead the density is continued
smoothly past the limit and the draws that land there are dropped. What remains is exactly the truncated posterior.
A crash cannot be continued: a path that runs into one ends, and is counted as a wall hit, not as a divergence.

NUTS cannot cross between separate modes. So, where prior draws are likely enough, each transition begins with
Metropolis jumps to some.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference.anchor import Anchor
from jaxwhale.inference.density import evaluate
from jaxwhale.inference.metric import Metric
from jaxwhale.inference.paths import Path, Site
from jaxwhale.inference.whitening import Whitening
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import apart
from jaxwhale.numerics.jobs import Search
from jaxwhale.numerics.pytree import pytree, select

BLOCK, JUMPS = 100, 4
FIGURES = ("lp", "energy", "acceptance_rate", "tree_depth")  # of a transition, by ArviZ's names


class Tuning(NamedTuple):
    metric: Metric
    step_size: float
    softness: float  # how far past a limit, relative to it, the density reaches
    target_accept: float
    depth: int
    jumps: int


class Order(NamedTuple):
    """What one chain is to do. Coordinates x are whitened, and measured from `origin`."""

    origin: np.ndarray
    stream: np.ndarray  # the seed, the chain and the block
    transitions: np.ndarray  # at most BLOCK
    wanted: np.ndarray  # it stops sooner, once it has this many draws inside the limits
    offers: np.ndarray  # [transition × jump, x]: prior draws


class Block(NamedTuple):
    points: np.ndarray  # [transition, z]
    inside: np.ndarray  # of every limit
    diverged: np.ndarray
    hit_wall: np.ndarray
    steps: np.ndarray  # 0 in the rows that are not used
    figures: np.ndarray  # [transition, one of FIGURES]
    gradients: np.ndarray  # [transition, x]; without columns, unless the metric learns from them


class _Averaging(NamedTuple):
    """Nesterov's dual averaging of the log step size, with Hoffman and Gelman's constants."""

    log_step: Array
    mean_log_step: Array
    mean_miss: Array

    def updated(self, miss: Array, number: Array, centre: Array) -> "_Averaging":
        mean_miss = self.mean_miss + (miss - self.mean_miss) / (number + 10)
        log_step, weight = centre - jnp.sqrt(number) / 0.05 * mean_miss, number**-0.75
        return _Averaging(log_step, self.mean_log_step + weight * (log_step - self.mean_log_step), mean_miss)


class _Walk(NamedTuple):
    """Between two paths."""

    site: Site
    offered: Array  # in this transition; −1 until the origin has been evaluated
    made: Array  # transitions
    kept: Array  # of them, those that ended inside the limits
    averaging: _Averaging


class _Chain(NamedTuple):
    order: Order
    key: Array  # as plain numbers, which the host can keep
    evaluations: Array
    walk: _Walk
    on_path: Array
    path: Path
    block: Block


@pytree
class Blocks(Search):
    """Gives the block, and the step size that it suggests."""

    chunk: ClassVar[int] = 1
    optimisation: ClassVar[int] = 2
    evaluations: ClassVar[int] = 0

    model: Assessment
    tuning: Tuning
    adapting: bool
    coordinates: Anchor | Whitening | None = None

    def begin(self, item: Order) -> _Chain:
        x, zero, no = jnp.zeros(len(item.origin)), jnp.array(0), jnp.array(False)
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(item.stream[0]), item.stream[1]), item.stream[2])
        site, log_step, flags = Site(x, x[0], x, no, x[0]), jnp.log(self.tuning.step_size), jnp.zeros(BLOCK, bool)
        walk = _Walk(site, zero - 1, zero, zero, _Averaging(log_step, log_step, x[0]))
        gradients = jnp.zeros((BLOCK, 0 if self.tuning.metric.directions is None else len(x)))
        steps, figures = jnp.zeros(BLOCK, jnp.int16), jnp.zeros((BLOCK, len(FIGURES)))
        block = Block._make((jnp.zeros((BLOCK, len(x))), flags, flags, flags, steps, figures, gradients))
        return _Chain(item, jax.random.key_data(key), zero, walk, no, Path.start(site, x, x[0]), block)

    def going(self, state: _Chain) -> Array:
        return (state.walk.made < state.order.transitions) & (state.walk.kept < state.order.wanted)

    def probing(self, state: _Chain) -> Array:
        return jnp.where(state.on_path, state.path.growing, state.walk.offered < self.tuning.jumps)

    def probe(self, state: _Chain, prepared: None) -> _Chain:
        walk, chance = state.walk, jax.random.uniform(_key(state, 0))
        offer = jnp.where(walk.offered < 0, 0.0, state.order.offers[walk.made * JUMPS + jnp.maximum(walk.offered, 0)])
        usable = jnp.isfinite(offer.sum())
        site = self._site(state.order.origin, jnp.where(state.on_path, state.path.next_x, jnp.where(usable, offer, 0)))
        # The prior cancels from the ratio of a jump, because it is the proposal.
        jumps = usable & jnp.isfinite(site.gradient.sum()) & (site.misfit - walk.site.misfit < -jnp.log(chance))
        jumped = walk._replace(site=select((walk.offered < 0) | jumps, site, walk.site), offered=walk.offered + 1)
        large = isinstance(self.coordinates, Whitening)
        return state._replace(
            evaluations=(apart(state.evaluations) if large else state.evaluations) + 1,
            walk=select(state.on_path, walk, jumped),
            path=select(state.on_path, state.path.grown(site, chance), state.path),
        )

    def decide(self, state: _Chain, prepared: None) -> _Chain:
        """Join the branch; if that ends the path, record it; and begin a new path, unless jumps come first."""
        chance, side = jax.random.uniform(_key(state, 1), (2,))
        path = state.path.doubled(chance)
        ended = state.on_path & (path.turned | path.broken | (path.depth >= self.tuning.depth))
        block = self._recorded(state, path, ended)
        walk, goes_on = select(ended, self._arrived(state.walk, path), state.walk), state.on_path & ~ended
        launching = ~goes_on & (walk.offered >= self.tuning.jumps)

        def launched() -> Path:
            step = jnp.where(self.adapting, jnp.exp(walk.averaging.log_step), self.tuning.step_size)
            return Path.start(walk.site, jax.random.normal(_key(state, 2), walk.site.x.shape), step)

        path = lax.cond(launching, launched, lambda: path).sprouted(side < 0.5)
        return state._replace(walk=walk, on_path=goes_on | launching, path=path, block=block)

    def finish(self, state: _Chain) -> tuple[Block, Array]:
        return state.block, jnp.exp(state.walk.averaging.mean_log_step)

    def _site(self, origin: np.ndarray, x: Array) -> Site:
        def softened(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            z = self._position(origin, x)
            evaluation, log_prior = (
                self.coordinates.released(self.model, z)[1:] if self.coordinates else evaluate(self.model, z)
            )
            margins = evaluation.margin_vector
            beyond = jnp.where(margins < 0, -margins / self.tuning.softness, 0.0)
            penalty = jnp.where(beyond < 3, beyond**2 / 2, 3 * beyond - 4.5).sum()
            value = evaluation.nll + self.model.integration(evaluation) - log_prior + penalty
            return value, (evaluation.possible & jnp.isfinite(log_prior), (margins >= 0).all(), log_prior)

        (value, (possible, inside, log_prior)), gradient = jax.value_and_grad(softened, has_aux=True)(x)
        value = jnp.where(possible, value, jnp.inf)
        return Site(x, value, jnp.where(possible, gradient, 0.0), inside, value + log_prior)

    def _position(self, origin: np.ndarray, x: Array) -> Array:
        return jnp.asarray(origin) + self.tuning.metric.change(x)

    def _arrived(self, walk: _Walk, path: Path) -> _Walk:
        site, tuning = path.trunk.chosen, self.tuning
        # The step into a wall says nothing about the step size.
        miss = tuning.target_accept - (path.accepted + path.at_wall * tuning.target_accept) / path.steps
        averaging = walk.averaging.updated(miss, walk.made + 1.0, jnp.log(2 * tuning.step_size))
        return _Walk(site, jnp.array(0), walk.made + 1, walk.kept + site.inside, averaging)

    def _recorded(self, state: _Chain, path: Path, ended: Array) -> Block:
        """The row of an unfinished transition is written too, as unused, and then written over."""
        site, steps = path.trunk.chosen, (ended * path.steps).astype(jnp.int16)
        row = (
            self._position(state.order.origin, site.x),
            site.inside,
            path.broken & ~path.at_wall,
            path.at_wall,
            steps,
            jnp.stack([-site.potential, path.energy, path.accepted / jnp.maximum(path.steps, 1), path.depth]),
            site.gradient[: state.block.gradients.shape[1]],
        )
        entries = zip(state.block, row, strict=True)
        return Block._make(lax.dynamic_update_index_in_dim(rows, new, state.walk.made, 0) for rows, new in entries)


def _key(state: _Chain, use: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(state.key), 3 * state.evaluations + use)
