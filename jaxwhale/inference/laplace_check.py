"""The error of the Laplace approximation on the model at hand, by importance sampling of the plain joint density.

Innovations are drawn year by year from the approximation's own normal, with its feedback on the state. That map has a
known determinant, so the weights are right whatever the sweep got wrong: their mean is the likelihood over its
approximation.

In a long series the weights degenerate although each year is nearly normal. So a log weight is split by year. Adding
the sweep's quadratic cost of the later years to each year, and taking it from the next, leaves the sum as it is and
each term small. The mean weight is then a product over blocks of years, each given the block before it.

Draws seldom reach a second mode. A scan therefore moves one effect at a time across the whole of its prior.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.inference.sensitivity import Approximation, describe_estimates
from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.model.stages import Stages, stages_of
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.riccati import product

FEW_DRAWS, DRAWS, _MANY_DRAWS = 62, 510, 8190  # with the mode itself, they fill whole chunks
_MOST_NUMBERS = 8_000_000  # drawn at once
_WHOLE_SHARE, _BLOCK_SHARE = 0.2, 0.5  # of the draws that must count in one block for all years, and in one of many
_FEWEST = 8  # effective draws
_LOST = -15.0  # a log weight after which a draw is too far out to tell about later blocks
_SCAN_YEARS, _SCAN_REACH = 12, 4.5  # between the effects that one draw moves; and how far, in prior standard deviations
_UNDERRATED = 5.0  # the log weight from which a scanned point is one that draws would miss


class LaplaceError(NamedTuple):
    """The true log likelihood less its approximation."""

    value: float
    influences: np.ndarray  # of each antithetic pair of draws on that value
    spread: float  # of the log weights, which is 0 where the joint density is normal
    ends: tuple[int, ...]  # of the blocks of years
    degenerate: bool  # whether so few draws count that the value is only a lower bound

    @property
    def standard_error(self) -> float:
        return float(np.linalg.norm(self.influences))

    def less(self, other: "LaplaceError") -> "LaplaceError":
        """Both come from the same random numbers, so most of their noise cancels."""
        return self._replace(
            value=self.value - other.value,
            influences=self.influences - other.influences,
            degenerate=self.degenerate or other.degenerate,
        )


@pytree
class _YearlyCosts(Job):
    """For standard normals [stage, innovation]: each stage's joint NLL, with the change in the later years' cost."""

    chunk: ClassVar[int] = 64

    model: Assessment
    theta: Any
    normal: Approximation
    unstable: bool = static()

    def abreast(self, item: Array) -> int:
        return self.chunk

    def one(self, item: Array) -> Array:
        stages, normal = stages_of(self.model, self.theta), self.normal
        size, held = stages.shape[1], stages.held(normal.log_qs)

        def steering(given: tuple[Array, ...], state: Array) -> tuple[Array, Array]:
            row, gain, spread = given
            return row[size:] + spread + product(gain, (state - row[:size])[:, None])[:, 0], jnp.zeros(size)

        u = stages.roll_out(steering, (normal.u, normal.gains, product(normal.roots, item[..., None])[..., 0]))
        if self.unstable:
            evaluation = stages.evaluate(u, held)
        else:
            evaluation = self.model.evaluate(self.theta, stages.effects(u), held)
        strayed = (u - normal.u)[1:, :size]
        later = (strayed * (normal.costates[:-1] + product(normal.bends[:-1], strayed[..., None])[..., 0] / 2)).sum(1)
        return _by_stage(stages, evaluation) + (u[:, size:] ** 2).sum(1) / 2 + jnp.diff(jnp.pad(later, 1))


def _by_stage(stages: Stages, evaluation: Evaluation) -> Array:
    """The NLL of the data; infinite in the year of a crash."""
    if (count := stages.shape[0]) == 1:
        return jnp.where(evaluation.possible, evaluation.nll, jnp.inf)[None]
    trajectory, costs = evaluation.trajectory, jnp.zeros(count)
    for o in stages.model.observations:
        rows = o.weight * o.noise(trajectory, evaluation.values).nll(o.observed)
        costs = costs.at[stages.stage_of(o.years)].add(jnp.where(o.used > 0, rows, 0.0))
    # Whatever is no row's own goes to the last year, so that the sum is the model's NLL.
    rest = evaluation.components.sum() - costs.sum()
    costs = costs.at[-1].add(jnp.where(jnp.isfinite(rest), rest, 0.0))
    return jnp.where(trajectory.uncaught.reshape(count, -1).sum(1) > 0, jnp.inf, costs)


class LaplaceCheck:
    """At one theta, where the effects have a mode."""

    def __init__(self, model: Assessment, theta: np.ndarray, normal: Approximation, unstable: bool | None = None):
        self.model, self.normal = model, normal
        self.unstable = normal.unstable if unstable is None else unstable
        self.job = _YearlyCosts(model=model, theta=np.asarray(theta, float), normal=normal, unstable=self.unstable)
        self.shape = normal.roots.shape[:2]
        self.spreads = np.diagonal(normal.roots, 0, 1, 2)

    @property
    def many_draws(self) -> int:
        """For a case that the usual number leaves open."""
        return max(min(_MANY_DRAWS, _MOST_NUMBERS // self.spreads.size) // 2 * 2, DRAWS)

    def at_each(self, thetas: list[np.ndarray]) -> list["LaplaceCheck | None"]:
        """The same at other points, by the same program. None where the effects have no mode."""
        return [
            LaplaceCheck(self.model, theta, found.normal, self.unstable)
            if found.normal is not None and np.isfinite(found.normal.nll)
            else None
            for theta, (_, found) in zip(thetas, describe_estimates(self.model, thetas), strict=True)
        ]

    def error(self, ends: tuple[int, ...] | None = None, draws: int = DRAWS) -> LaplaceError:
        """By draws. Errors that are to be compared share the `ends` of their blocks."""
        half = np.random.default_rng(0).standard_normal((draws // 2, *self.shape))
        log_weights, joint = self._log_weights(np.concatenate([half, -half]))
        ends = ends or _blocks(log_weights)
        value = float(self.normal.nll - joint + np.log(self.spreads).sum())
        influences, before, lost, fewest = np.zeros(draws), np.zeros(draws), np.zeros(draws, bool), np.inf
        for block in np.add.reduceat(log_weights, (0, *ends[:-1]), axis=1).T:
            (total, weights), (earlier, earlier_weights) = _normalised(before + block), _normalised(before)
            if not weights.any():
                value = -np.inf
                break
            value, influences = value + total - earlier, influences + weights - earlier_weights
            fewest = min(fewest, 1 / (weights**2).sum())
            lost |= before < _LOST
            before = np.where(lost, -np.inf, block)
        whole = log_weights.sum(1)
        spread = float(whole.std()) if np.isfinite(whole).all() else np.inf
        return LaplaceError(value, influences.reshape(2, -1).sum(0), spread, ends, fewest < _FEWEST)

    def missed(self) -> float:
        """What other modes and heavy tails add to the log likelihood, as far as moving single effects shows it."""
        (count, controls), rng = self.shape, np.random.default_rng(1)
        years = min(count, _SCAN_YEARS)
        slots = years * controls
        values = max(DRAWS // slots, 1)
        slot, step = np.divmod(np.arange(slots * values), values)
        draw, stage = np.nonzero(np.arange(count) % years == (slot // controls)[:, None])
        control = slot[draw] % controls
        width = 2 * _SCAN_REACH / values
        innovations = (step[draw] + rng.random(len(draw))) * width - _SCAN_REACH
        spreads = self.spreads[stage, control]
        moves = (innovations - self.normal.u[:, -controls:][stage, control]) / spreads
        standard = np.zeros((len(slot), count, controls))
        standard[draw, stage, control] = moves
        # A move answers for the years up to the next one.
        yearly = np.pad(self._log_weights(standard)[0], ((0, 0), (0, years)))
        log_weights = yearly[draw[:, None], stage[:, None] + np.arange(years)].sum(1)
        log_masses = log_weights - moves**2 / 2 + np.log(width / spreads / np.sqrt(2 * np.pi))
        totals = np.zeros(self.shape)
        np.logaddexp.at(totals, (stage, control), np.where(log_weights > _UNDERRATED, log_masses, -np.inf))
        return float(totals.sum())

    def _log_weights(self, standard: np.ndarray) -> tuple[np.ndarray, float]:
        """[draw, stage]; and the joint NLL at the mode. A draw has no weight from the year in which it fails."""
        costs = run_batch(self.job, np.concatenate([np.zeros((1, *self.shape)), standard]))
        with np.errstate(invalid="ignore"):
            log_weights = costs[0] - costs[1:] + (standard**2).sum(2) / 2
        alive = np.logical_and.accumulate(np.isfinite(log_weights), axis=1)
        return np.where(alive, log_weights, -np.inf), costs[0].sum()


def _normalised(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the weights' sum, and their shares."""
    if not np.isfinite(largest := log_weights.max()):
        return -np.inf, np.zeros(len(log_weights))
    weights = np.exp(log_weights - largest)
    return largest + np.log(weights.sum()), weights / weights.sum()


def _blocks(log_weights: np.ndarray) -> tuple[int, ...]:
    """Where each block of years ends. Each is as long as its weights allow."""

    def counts(share: float, weights: np.ndarray) -> bool:
        return 0 < (_normalised(weights)[1] ** 2).sum() < 1 / (share * len(weights))

    if counts(_WHOLE_SHARE, log_weights.sum(1)):
        return (log_weights.shape[1],)
    ends, running = [], log_weights[:, 0]
    for stage, own in enumerate(log_weights.T[1:], 1):
        if not counts(_BLOCK_SHARE, running := running + own):
            ends.append(stage)
            running = np.where(np.isfinite(log_weights[:, stage - 1]), own, 0.0)
    return (*ends, log_weights.shape[1])
