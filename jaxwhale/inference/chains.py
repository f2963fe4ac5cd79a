"""Warm up chains together, and run them block by block.

Warming up each of a thousand chains would cost far more than their few draws. So a few leaders warm up, and each
then founds a family, whose chains run until they have forgotten their common start.
"""

import time
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.errors import AssessmentError
from jaxwhale.inference import whitening
from jaxwhale.inference.anchor import Anchor, find_anchor
from jaxwhale.inference.convergence import FAMILIES, MANY_CHAINS, ess_and_r_hat
from jaxwhale.inference.density import dimension, draw_prior
from jaxwhale.inference.forecast import Forecast
from jaxwhale.inference.importance import Draws, tempered_fit
from jaxwhale.inference.metric import MOST_DIRECTIONS, Metric
from jaxwhale.inference.nuts import BLOCK, FIGURES, JUMPS, Block, Blocks, Order, Tuning
from jaxwhale.inference.paths import MAX_DEPTH
from jaxwhale.inference.whitening import Whitening
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.progress import progress
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.rows import join, take

_EARLY_DEPTH = 6
_LONG_PATHS, _MANY_WALLS = 50, 0.2  # in the mean steps of a transition, and in the share that hit a wall
_JUMP_STREAM = 1_000
_JUMPS_PAY = 0.005  # the effective share of prior draws from which jumps are tried
_LEAST_PARTING, _PARTING_TIMES = 10, 2  # draws; and as a multiple of the leaders' autocorrelation time


_SCOUTS = 200  # prior draws from which the best are climbed
_LOST = 0.8  # the share of one chain's broken paths at which whitening is given up
_MANY_A_YEAR = 5  # random effects


@pytree
class _Releasing(Job):
    """The usual z, and its NLL: infinite unless it is possible."""

    chunk: ClassVar[int] = 100
    sparse: ClassVar[bool] = True
    optimisation: ClassVar[int] = 0

    model: Assessment
    coordinates: Anchor | Whitening

    def one(self, item: Array) -> tuple[Array, Array]:
        z, evaluation, log_prior = self.coordinates.released(self.model, item)
        return z, jnp.where(evaluation.possible & jnp.isfinite(log_prior), evaluation.nll, jnp.inf)


@dataclass
class Chains:
    model: Assessment
    seed: int
    count: int
    positions: np.ndarray  # [chain, z]; only the leaders' during the warm-up
    tuning: Tuning
    prior: Draws
    forecast: Forecast
    coordinates: Anchor | Whitening | None = None  # of the positions and the kept points
    parting: int = 0  # the draws that each chain of a family discards
    blocks_run: int = 0
    kept: list[tuple[np.ndarray, Block]] = field(default_factory=list)  # transitions, each with its chain

    @classmethod
    def start(
        cls, model: Assessment, prior: Draws, count: int, target_accept: float, seed: int, plain: bool = False
    ) -> "Chains":
        leaders = FAMILIES if count >= MANY_CHAINS else count
        covered = len(model.parameters.free) + model.effect_count * (model.effect_count <= MOST_DIRECTIONS)
        spread_out = tempered_fit(prior._replace(points=prior.points[:, :covered]), 10 * covered)[0].factor
        metric, jumps = (
            Metric.of(spread_out, dimension(model), model.effect_count),
            JUMPS * (prior.efficiency > _JUMPS_PAY),
        )
        chains = cls(
            model,
            seed,
            count,
            prior.likely(leaders, seed),
            Tuning(metric, 0.1, 0.1, target_accept, _EARLY_DEPTH, jumps),
            prior,
            Forecast(model, 0),
        )
        if not plain and not jumps and whitening.suits(model):
            chains._begin_whitened()
        return chains

    def warm_up(self, length: int, then: int) -> None:
        """Tune the covariance, the step size and the walls' softness in blocks, pooling the chains.

        `then` is how many draws will follow.
        """
        leaders = np.arange(len(self.positions))
        self.forecast.left = length * len(leaders) + then
        history = np.zeros((len(leaders), 0, dimension(self.model)))
        gradients = history[..., : 0 if self.tuning.metric.directions is None else None]
        with progress("warming up", length, "transitions") as bar:
            while (done := history.shape[1]) < length:
                count = min(max(25, done), BLOCK, length - done)
                block, step_sizes = self._advance(leaders, count, np.full(len(leaders), count), adapting=True)
                history = np.concatenate([history, block.points[:, :count]], axis=1)
                if self.tuning.metric.directions is not None:
                    gradients = np.concatenate(
                        [gradients, self.tuning.metric.gradients_in_z(block.gradients[:, :count])], 1
                    )
                bar.update(count)
                if self._lost(block, count):
                    return self.begin_plainly(length, then)
                if self.tuning.depth == MAX_DEPTH and self._struggles(block, count, done) and self._cast_anchor():
                    return self.warm_up(length, then)
                depth = MAX_DEPTH if done + count >= min(BLOCK, length) else _EARLY_DEPTH
                self.tuning = self.tuning._replace(step_size=float(np.exp(np.mean(np.log(step_sizes)))), depth=depth)
                if length - history.shape[1] >= BLOCK / 2:
                    outside = 1 - block.inside[:, :count].mean()
                    softness = self.tuning.softness * (0.5 if outside > 0.35 else 1.5 if outside < 0.15 else 1)
                    recent = slice(history.shape[1] // 3, None)
                    metric = self.tuning.metric.learnt(history[:, recent], gradients[:, recent])
                    self.tuning = self.tuning._replace(metric=metric, softness=float(min(softness, 0.5)))
                    if isinstance(self.coordinates, Whitening) and history.shape[1] <= length / 2:
                        free = len(self.model.parameters.free)
                        self._whiten(history[:, -count:, :free].mean((0, 1)), metric.factor[:free, :free])
        if self.count > len(leaders):
            self._found_families(history[:, -min(BLOCK, length // 2) :])
        return None

    def begin_plainly(self, warmup: int, then: int) -> None:
        """Start again and warm up, in the innovations themselves."""
        plain = Chains.start(self.model, self.prior, self.count, self.tuning.target_accept, self.seed, True)
        vars(self).update(vars(plain))
        self.warm_up(warmup, then)

    @property
    def whitened_in_vain(self) -> bool:
        """Where most of many effects go unseen, the data hold them on a curved ridge that no linear map straightens."""
        model, rows = self.model, sum(len(o.years) for o in self.model.observations)
        many = sum(random.areas or 1 for random in model.randoms) >= _MANY_A_YEAR
        return isinstance(self.coordinates, Whitening) and many and 2 * rows < model.effect_count

    def tread_more_finely(self) -> None:
        """Halve the step size, and forget the draws made with the old one."""
        self.tuning, self.kept = self.tuning._replace(step_size=self.tuning.step_size / 2), []

    def extend(self, draws: int, divergent_share: float) -> bool:
        """Run until every chain has this many draws inside the limits. False if too many transitions diverge.

        A chain stops at a draw inside, so its draws are those of one Markov chain on the truncated posterior.
        """
        goal, blocks = draws + self.parting, 0
        with progress("sampling", goal * self.count, "draws") as bar:
            while (missing := np.maximum(goal - self._inside_counts(), 0)).any():
                bar.update(goal * self.count - int(missing.sum()) - bar.n)
                if (blocks := blocks + 1) * BLOCK > 10 * goal + 1000:
                    raise AssessmentError(
                        "The chains stay beyond a limit: the data and the limits conflict. "
                        "Check the limits, or use method 'sir'."
                    )
                short = np.flatnonzero(missing)
                block = self._advance(short, BLOCK, missing[short], adapting=False)[0]
                rows, transitions = np.nonzero(block.steps)
                self.kept.append(
                    (short[rows], take(block._replace(gradients=block.gradients[..., :0]), (rows, transitions)))
                )
                if sum(block.diverged.sum() for _, block in self.kept) > max(divergent_share * goal * self.count, 2):
                    return False
        return True

    def draws(self, count: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Points chain after chain; their NLL, if it is known; and how each transition [chain, draw] went."""
        chains, block = join(self.kept)
        inside = np.flatnonzero(block.inside)
        by_chain = inside[np.argsort(chains[inside], kind="stable")]
        firsts = np.cumsum(self._inside_counts()) - self._inside_counts()
        picks = by_chain[firsts[:, None] + self.parting + np.arange(count)]
        transitions = dict(zip(FIGURES, np.moveaxis(block.figures[picks], 2, 0), strict=True))
        transitions |= {
            "tree_depth": transitions["tree_depth"].astype(int),
            "n_steps": block.steps[picks].astype(int),
            "step_size": np.full(picks.shape, self.tuning.step_size),
            "diverging": block.diverged[picks],
            "hit_wall": block.hit_wall[picks],
        }
        return *self._released(block.points[picks.ravel()]), transitions

    def statistics(self) -> dict[str, Any]:
        """Counts over all transitions after the warm-up, dropped ones included."""
        everything = join(self.kept)[1]
        families = {"families": FAMILIES, "parting_draws": self.parting} if self.count >= MANY_CHAINS else {}
        anchored = (
            {"solved_for": self.model.parameters.free[self.coordinates.position]}
            if isinstance(self.coordinates, Anchor)
            else {}
        )
        return (
            {
                "transitions": len(everything.inside),
                "divergences": int(everything.diverged.sum()),
                "wall_hits": int(everything.hit_wall.sum()),
                "beyond_limit": int((~everything.inside).sum()),
                "longest_paths": int((everything.steps >= 2**MAX_DEPTH - 1).sum()),
                "gradients": int(everything.steps.sum()),
                "step_size": self.tuning.step_size,
            }
            | families
            | anchored
        )

    def _lost(self, block: Block, count: int) -> bool:
        broken = (block.diverged | block.hit_wall)[:, :count].mean(1).max()
        return isinstance(self.coordinates, Whitening) and (broken > _LOST or not np.isfinite(self.positions).all())

    def _struggles(self, block: Block, count: int, done: int) -> bool:
        if isinstance(self.coordinates, Whitening) and done < 3 * BLOCK:  # it is still finding its place
            return False
        steps, walls = block.steps[:, :count].mean(), block.hit_wall[:, :count].mean()
        return (
            not isinstance(self.coordinates, Anchor)
            and self.positions.shape[1] > 1
            and (steps > _LONG_PATHS * (2 if self.coordinates else 1) or walls > _MANY_WALLS)
        )

    def _cast_anchor(self) -> bool:
        """Change to coordinates in which the chains move more easily, if there are any."""
        if (found := find_anchor(self.model, self._released(self.positions)[0], self.prior)) is None:
            return False
        anchor, self.positions = found
        spread = self.prior.points[self.prior.valid].std(0).clip(1e-3, 1)
        spread[anchor.position], self.coordinates = 1.0, anchor
        self._tune_afresh(np.diag(spread[: len(self.tuning.metric.factor)] / 2))
        return True

    def _tune_afresh(self, factor: np.ndarray) -> None:
        self.forecast.compiled = False
        metric = Metric.of(factor, dimension(self.model), self.model.effect_count)
        self.tuning = self.tuning._replace(metric=metric, step_size=0.1, depth=_EARLY_DEPTH, jumps=0)

    def _begin_whitened(self) -> None:
        """Scattered about the peaks of the Laplace approximation. Effects from the prior would be nowhere near."""
        free, leaders, plain = len(self.model.parameters.free), len(self.positions), self.positions
        found = whitening.peaks(self.model, self.prior.points[np.argsort(-self.prior.log_weights)[:_SCOUTS], :free])
        if found is None:
            return
        peaks, factor = found
        self.positions = np.random.default_rng(self.seed).standard_normal(plain.shape)
        self.positions[:, :free] = peaks[np.arange(leaders) % len(peaks)] + self.positions[:, :free] @ factor.T
        if self._whiten(peaks[0], factor):
            self._tune_afresh(factor)
        else:
            self.positions = plain

    def _whiten(self, centre: np.ndarray, factor: np.ndarray) -> bool:
        """A chain keeps its coordinates, which mean much the same; or goes to the centre, if they now crash it."""
        if (found := Whitening.around(self.model, centre, factor)) is None:
            return False
        points = np.vstack([self.positions, np.pad(centre, (0, self.model.effect_count))])
        possible = np.isfinite(run_batch(_Releasing(model=self.model, coordinates=found), points)[1])
        if possible[-1]:
            self.coordinates, self.positions = found, np.where(possible[:, None], points, points[-1])[:-1]
        return bool(possible[-1])

    def _released(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.coordinates is None:
            return points, np.full(len(points), np.nan)
        return run_batch(_Releasing(model=self.model, coordinates=self.coordinates), points)

    def _found_families(self, recent: np.ndarray) -> None:
        """Chain i descends from leader i modulo their number, as the test of convergence expects."""
        sizes = [ess_and_r_hat(recent[:, :, i])[0] for i in range(recent.shape[2])]
        slowest = recent[:, :, 0].size / np.nan_to_num(sizes, nan=len(recent)).min()
        self.parting = int(np.clip(np.ceil(_PARTING_TIMES * slowest), _LEAST_PARTING, _PARTING_TIMES * BLOCK))
        self.positions = self.positions[np.arange(self.count) % len(self.positions)]

    def _inside_counts(self) -> np.ndarray:
        counts = (np.bincount(chains[block.inside], minlength=self.count) for chains, block in self.kept)
        return sum(counts, np.zeros(self.count, int))

    def _advance(self, chains: np.ndarray, most: int, wanted: np.ndarray, adapting: bool) -> tuple[Block, np.ndarray]:
        """One block [chain, transition] of these chains, and their step sizes."""
        origins, every = self.positions[chains], np.ones(len(chains), int)
        if self.tuning.jumps:
            most = min(most, 2 * int(wanted.max()) + 10)  # offers for a whole block would mostly go unused
        streams = np.stack([self.seed * every, chains, self.blocks_run * every], 1)
        orders = Order(origins, streams, most * every, wanted, self._offers(origins, most))
        began = time.perf_counter()
        block, step_sizes = run_batch(
            Blocks(model=self.model, tuning=self.tuning, adapting=adapting, coordinates=self.coordinates), orders
        )
        self.positions[chains] = block.points[np.arange(len(chains)), np.count_nonzero(block.steps, axis=1) - 1]
        self.blocks_run += 1
        self.forecast.note(int(np.count_nonzero(block.steps)), int(block.steps.sum()), time.perf_counter() - began)
        return block, step_sizes

    def _offers(self, origins: np.ndarray, transitions: int) -> np.ndarray:
        count, size = origins.shape
        if not self.tuning.jumps:
            return np.zeros((count, 1, size))
        rng, offers = np.random.default_rng([self.seed, self.blocks_run, _JUMP_STREAM]), transitions * JUMPS
        points = draw_prior(self.model, rng, count * offers).reshape(count, offers, size)
        with np.errstate(invalid="ignore"):
            whitened = self.tuning.metric.standardised(points - origins[:, None])
        return np.pad(whitened, ((0, 0), (0, BLOCK * JUMPS - offers), (0, 0)))
