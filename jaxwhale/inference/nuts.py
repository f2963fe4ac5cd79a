"""NUTS on NumPyro's tree builder, with the walls of the posterior taken into account.

A limit (a floor, a largest movement rate) would end every path that meets it. Instead the density is continued
smoothly past the limit and the draws that land there are dropped. What remains is exactly the truncated posterior.
A crash cannot be continued: a path that runs into one ends, and is counted as a wall hit, not as a divergence.

NUTS cannot cross between separate modes. So, where prior draws are likely enough, each transition begins with
Metropolis jumps to some.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from jaxwhale.errors import AssessmentError
from jaxwhale.inference.density import dimension, draw_prior, evaluate
from jaxwhale.inference.importance import CHUNK, Draws, tempered_fit
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.pytree import select
from jaxwhale.numerics.workers import call_compiled, progress, spread

_BLOCK = 100
_MAX_DEPTH, _EARLY_DEPTH = 10, 6
_JUMPS, _JUMP_STREAM = 4, 1_000
_JUMPS_PAY = 0.005  # the effective share of prior draws from which jumps are tried
_CALM = 50.0  # a sound step has less kinetic energy than this (beyond 1 a dimension), and is as short


class Tuning(NamedTuple):
    factor: np.ndarray  # Cholesky factor of the posterior covariance
    step_size: float
    softness: float  # how far past a limit, relative to it, the density reaches
    target_accept: float
    depth: int
    jumps: int


class Block(NamedTuple):
    points: np.ndarray  # [transition, z]
    inside: np.ndarray  # of every limit
    diverged: np.ndarray
    hit_wall: np.ndarray
    steps: np.ndarray


class _Site(NamedTuple):
    x: Array
    potential: Array
    gradient: Array
    inside: Array
    misfit: Array  # the potential without the prior


def _run_block(
    model: Assessment, origin: Array, stream: Array, count: Array, tuning: Tuning, adapting: Array, offers: Array
) -> tuple[Block, Array]:
    """Up to _BLOCK transitions of one chain, and the step size that they suggest.

    Coordinates x are whitened and measured from `origin`; `offers` [transition × jump, x] are prior draws.
    """
    size = len(origin)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(stream[0]), stream[1]), stream[2])
    unit_mass = jnp.ones(size)

    def position(x: Array) -> Array:
        return origin + (tuning.factor * x[None, :]).sum(1)

    def softened(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        evaluation, log_prior = evaluate(model, position(x))
        margins = evaluation.margin_vector
        beyond = jnp.where(margins < 0, -margins / tuning.softness, 0.0)
        penalty = jnp.where(beyond < 3, beyond**2 / 2, 3 * beyond - 4.5).sum()
        nll = evaluation.nll + model.integration(evaluation)
        return nll - log_prior + penalty, (
            evaluation.possible & jnp.isfinite(log_prior),
            (margins >= 0).all(),
            log_prior,
        )

    def energy(x: Array) -> _Site:
        (value, (possible, inside, log_prior)), gradient = jax.value_and_grad(softened, has_aux=True)(x)
        value = jnp.where(possible, value, jnp.inf)
        return _Site(x, value, jnp.where(possible, gradient, 0.0), inside, value + log_prior)

    def jump(x: Array, offered: Array, key: Array) -> _Site:
        """The first candidate is x itself. The prior cancels from the ratio, because it is the proposal."""
        candidates = jnp.concatenate([x[None], offered])
        thresholds = jax.random.exponential(key, (len(candidates),))

        def offer(j: Array, held: _Site) -> _Site:
            site = energy(jnp.nan_to_num(candidates[j], posinf=0.0, neginf=0.0))
            usable = jnp.isfinite(candidates[j].sum() + site.gradient.sum())
            return select((j == 0) | (usable & (site.misfit - held.misfit < thresholds[j])), site, held)

        return lax.fori_loop(0, 1 + tuning.jumps, offer, _Site(x, x[0], x, jnp.array(False), x[0]))

    def potential(x: Array) -> Array:
        # The gradient is handed over ready made, so that it is exactly zero in a crash.
        frozen = lax.stop_gradient(x)
        site = energy(frozen)
        return site.potential + (site.gradient * (x - frozen)).sum()

    def ended_at_wall(tree: Any, step_size: Array) -> Array:
        """A broken path is a wall hit if it stepped calmly into a crash, or broke while it was beyond a limit."""
        left = (tree.z_left, tree.r_left, tree.z_left_grad, -step_size)
        right = (tree.z_right, tree.r_right, tree.z_right_grad, step_size)
        trouble = [
            jnp.where((g == 0).all(), jnp.inf, jnp.nan_to_num((r**2).sum(), nan=jnp.inf))
            for _, r, g, _ in (left, right)
        ]
        x, momentum, force, step = select(trouble[0] > trouble[1], left, right)
        calm = (momentum**2).sum() / 2 * jnp.maximum(1, step**2) < _CALM + size
        before = evaluate(model, position(x - step * (momentum + step / 2 * force)))[0]
        return (calm & (force == 0).all()) | (before.margin_vector < 0).any()

    _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
    start_averaging, average = dual_averaging()

    def transition(i: Array, state: tuple) -> tuple:
        x, log_step, averaging, block = state
        jump_key, momentum_key, tree_key = jax.random.split(jax.random.fold_in(key, i), 3)
        x, value, gradient, inside, _ = jump(x, offers.reshape(_BLOCK + 1, _JUMPS, size)[i], jump_key)
        here = IntegratorState(x, jax.random.normal(momentum_key, (size,)), value, gradient)
        depths = (tuning.depth, _MAX_DEPTH)
        tree = build_tree(
            leapfrog, euclidean_kinetic_energy, here, unit_mass, jnp.exp(log_step), tree_key, max_tree_depth=depths
        )
        at_wall = lax.cond(tree.diverging, ended_at_wall, lambda *_: jnp.array(False), tree, jnp.exp(log_step))
        row = (position(x), inside, tree.diverging & ~at_wall, at_wall, tree.num_proposals)
        block = Block(*(column.at[i].set(entry) for column, entry in zip(block, row, strict=True)))
        # The step into a wall says nothing about the step size.
        accept = (tree.sum_accept_probs + at_wall * tuning.target_accept) / tree.num_proposals
        averaging = average(tuning.target_accept - accept, averaging)
        return tree.z_proposal, jnp.where(adapting, averaging[0], log_step), averaging, block

    flags = jnp.zeros(_BLOCK + 1, bool)
    empty = Block._make((jnp.zeros((_BLOCK + 1, size)), flags, flags, flags, jnp.zeros(_BLOCK + 1, int)))
    log_step = jnp.log(tuning.step_size)
    first = (jnp.zeros(size), log_step, start_averaging(log_step + jnp.log(2.0)), empty)
    # A point's own evaluation opens the next transition, so one more is made and discarded.
    _, _, averaging, block = lax.fori_loop(0, count + 1, transition, first)
    return Block._make((block.points[1:], block.inside[1:], *(column[:-1] for column in block[2:]))), jnp.exp(
        averaging[1]
    )


run_block = compiled(_run_block)


@dataclass
class Chains:
    model: Assessment
    seed: int
    positions: list[np.ndarray]
    tuning: Tuning
    blocks_run: int = 0
    kept: list[list[Block]] = field(default_factory=list)  # [block][chain]

    @classmethod
    def start(cls, model: Assessment, prior: Draws, count: int, target_accept: float, seed: int) -> "Chains":
        """From distinct prior draws of high likelihood: dispersed, but possible."""
        ranked = np.argsort(-prior.log_weights)[: min(prior.valid.sum(), 10 * count)]
        picks = np.random.default_rng(seed).choice(ranked, count, replace=len(ranked) < count)
        spread_out = tempered_fit(prior, 10 * dimension(model))[0].factor
        jumps = _JUMPS if prior.efficiency > _JUMPS_PAY else 0
        return cls(
            model, seed, list(prior.points[picks]), Tuning(spread_out, 0.1, 0.1, target_accept, _EARLY_DEPTH, jumps)
        )

    def warm_up(self, length: int) -> None:
        """Tune the covariance, the step size and the walls' softness in blocks, pooling the chains."""
        history = np.zeros((len(self.positions), 0, dimension(self.model)))
        with progress("warming up", length, "transitions") as bar:
            while (done := history.shape[1]) < length:
                count = min(max(25, done), _BLOCK, length - done)
                blocks, step_sizes = self._advance(count, adapting=True)
                history = np.concatenate([history, [block.points for block in blocks]], axis=1)
                bar.update(count)
                depth = _MAX_DEPTH if done + count >= min(_BLOCK, length) else _EARLY_DEPTH
                self.tuning = self.tuning._replace(step_size=float(np.exp(np.mean(np.log(step_sizes)))), depth=depth)
                if length - history.shape[1] >= _BLOCK / 2:
                    outside = 1 - np.mean([block.inside for block in blocks])
                    softness = self.tuning.softness * (0.5 if outside > 0.35 else 1.5 if outside < 0.15 else 1)
                    factor = self._covariance_factor(history[:, history.shape[1] // 3 :])
                    self.tuning = self.tuning._replace(factor=factor, softness=min(softness, 0.5))

    def tread_more_finely(self) -> None:
        """Halve the step size, and forget the draws made with the old one."""
        self.tuning, self.kept = self.tuning._replace(step_size=self.tuning.step_size / 2), []

    def extend(self, draws: int, divergences: float) -> bool:
        """Run until every chain has this many draws inside the limits. False if more diverge than allowed."""
        with progress("sampling", draws, "draws") as bar:
            while (have := self.length) < draws:
                bar.update(have - bar.n)
                if len(self.kept) * _BLOCK > 10 * draws + 1000:
                    raise AssessmentError(
                        "The chains stay beyond a limit: the data and the limits conflict. "
                        "Check the limits, or use method 'sir'."
                    )
                self.kept.append(self._advance(_BLOCK, adapting=False)[0])
                if sum(block.diverged.sum() for blocks in self.kept for block in blocks) > divergences:
                    return False
        return True

    @property
    def length(self) -> int:
        return min(sum(int(blocks[i].inside.sum()) for blocks in self.kept) for i in range(len(self.positions)))

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points [chain, draw, z], and whether the transition to each diverged."""
        chains = [self._chain(i) for i in range(len(self.positions))]
        points = np.stack([chain.points[chain.inside][:count] for chain in chains])
        return points, np.stack([chain.diverged[chain.inside][:count] for chain in chains])

    def statistics(self) -> dict[str, float]:
        """Counts over all transitions after the warm-up, dropped ones included."""
        everything = Block(
            *(np.concatenate(c) for c in zip(*map(self._chain, range(len(self.positions))), strict=True))
        )
        return {
            "transitions": len(everything.inside),
            "divergences": int(everything.diverged.sum()),
            "wall_hits": int(everything.hit_wall.sum()),
            "beyond_limit": int((~everything.inside).sum()),
            "longest_paths": int((everything.steps >= 2**_MAX_DEPTH - 1).sum()),
            "gradients": int(everything.steps.sum()),
            "step_size": self.tuning.step_size,
        }

    def _chain(self, i: int) -> Block:
        return Block(*(np.concatenate(column) for column in zip(*(blocks[i] for blocks in self.kept), strict=True)))

    def _advance(self, count: int, adapting: bool) -> tuple[list[Block], list[float]]:
        results = list(spread(self._advance_one, [(i, count, adapting) for i in range(len(self.positions))]))
        blocks = [Block(*(column[:count] for column in block)) for block, _ in results]
        self.positions, self.blocks_run = [block.points[-1] for block in blocks], self.blocks_run + 1
        return blocks, [step_size for _, step_size in results]

    def _advance_one(self, i: int, count: int, adapting: bool) -> tuple[Block, Any]:
        stream, origin = np.array([self.seed, i, self.blocks_run]), self.positions[i]
        offers = np.zeros(((_BLOCK + 1) * _JUMPS, len(origin)))
        if self.tuning.jumps:
            points = draw_prior(self.model, np.random.default_rng([*stream, _JUMP_STREAM]), CHUNK)[: len(offers)]
            with np.errstate(invalid="ignore"):
                offers = np.einsum("ij,nj->ni", np.linalg.inv(self.tuning.factor), points - origin)
        return call_compiled(run_block, self.model, origin, stream, count, self.tuning, adapting, offers)

    def _covariance_factor(self, points: np.ndarray) -> np.ndarray:
        """Within chains, shrunk towards the diagonal while draws are few."""
        centred = (points - points.mean(1, keepdims=True)).reshape(-1, points.shape[2])
        covariance = centred.T @ centred / len(centred)
        shrink = min(1.0, (points.shape[2] / len(centred)) ** 2 * 10)
        covariance = (1 - shrink) * covariance + shrink * np.diag(np.diag(covariance))
        return np.linalg.cholesky(covariance + 1e-6 * self.tuning.factor @ self.tuning.factor.T)
