"""Tune several settings of a rule by the gradient through the closed loop.

The aim is the most catch over a set of trials, at no more risk in any of them than a reference rule runs. Risk is what
the IWC judges a variant by: the 5% points of final and of lowest depletion. Those are 0, and bind nothing, once the
stock is lost in a twentieth of the replicates, so the shares in which it crashes or collapses are risks too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice.closed_loop import ClosedLoop, Luck
from jaxwhale.numerics.batches import run_batch, together
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.progress import progress
from jaxwhale.numerics.pytree import pytree, static

RISKS = ("final_5", "lowest_5")
LOSSES = ("crashed", "collapsed")  # fields of a replicate
_TAIL, _BLUR = 0.05, 0.015  # the risk's share of replicates, and the width of the weights that smooth it
_STIFFNESS, _FIRST_STEP = 300.0, 0.25
_LAST_STEPS, _HALVINGS = 8, 4
_NEAREST, _LEAST_SPREAD = 0.1, 0.05  # the share of replicates that are next to be lost, and their range of depletion
_FURTHEST = 0.01  # a start lies at least this share of a setting's range from its ends
SLACK = 0.002  # of depletion, and of the share of replicates


@pytree
class _Slopes(Job):
    """Catch, final and lowest depletion, and their derivatives in some settings: forwards, since these are few."""

    chunk: ClassVar[int] = ClosedLoop.chunk
    optimisation: ClassVar[int] = 2

    loop: ClosedLoop
    names: tuple[str, ...] = static()
    settings: np.ndarray

    def one(self, item: Luck) -> tuple[Array, Array, Array]:
        """And whether the stock is lost, in each of the senses of LOSSES."""

        def scores(settings: Array) -> tuple[Array, tuple[Array, Array]]:
            rule = self.loop.rule.set_to(dict(zip(self.names, settings, strict=True)))
            played = replace(self.loop, rule=rule).one(item)
            values = jnp.stack(played.scores[:3])
            return values, (values, jnp.stack([getattr(played, loss) for loss in LOSSES]))

        slopes, (values, lost) = jax.jacfwd(scores, has_aux=True)(jnp.asarray(self.settings))
        return values, slopes, lost


class Case(NamedTuple):
    """One trial, with the luck that it is tuned on."""

    loop: ClosedLoop
    luck: Luck
    reference: np.ndarray  # [replicate, catch final lowest], under the reference rule
    losses: tuple[float, ...] = (0.0,) * len(LOSSES)  # their shares of the replicates, under the reference rule


class Attempt(NamedTuple):
    settings: np.ndarray
    catch: float  # over all trials, as a multiple of the reference's
    margin: float  # the least by which a risk is below the reference's

    @property
    def safe(self) -> bool:
        return self.margin > -SLACK


def tail_weights(values: np.ndarray) -> np.ndarray:
    """Their sum with the values is the 5% point, made smooth."""
    ranks = (np.argsort(np.argsort(values, kind="stable")) + 0.5) / len(values)
    weights = np.exp(-0.5 * ((ranks - _TAIL) / max(_BLUR, 0.5 / len(values))) ** 2)
    return weights / weights.sum()


def measured(case: Case, names: tuple[str, ...], settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean catch and the margins of RISKS and LOSSES, and their derivatives."""
    values, slopes, lost = run_batch(_Slopes(loop=case.loop, names=names, settings=settings), case.luck)
    # A replicate without a value counts as the worst there could be.
    lost, values = lost | np.isnan(values).any(1, keepdims=True), np.nan_to_num(values)
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    weights = np.stack([np.full(len(values), 1 / len(values)), *(tail_weights(values[:, i]) for i in (1, 2))], 1)
    levels = [0.0, *(tail_weights(case.reference[:, i]) @ case.reference[:, i] for i in (1, 2))]
    losses = [
        _margin_of_loss(own, most, values[:, 2], slopes[:, 2]) for own, most in zip(lost.T, case.losses, strict=True)
    ]
    return (
        np.append((weights * values).sum(0) - levels, [margin for margin, _ in losses]),
        np.vstack([np.einsum("ri,ris->is", weights, slopes), *(slope for _, slope in losses)]),
    )


def _margin_of_loss(lost: np.ndarray, most: float, lowest: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray]:
    """A count has no derivative. It changes by the density of the replicates next to be lost, times their slope."""
    kept, flat = np.flatnonzero(~lost), np.zeros(slopes.shape[1])
    if not lost.any():
        return 1.0, flat
    if not len(kept):
        return most - 1, flat
    nearest = kept[np.argsort(lowest[kept])[: int(np.ceil(_NEAREST * len(lost)))]]
    return most - lost.mean(), slopes[nearest].sum(0) / len(lost) / max(np.ptp(lowest[nearest]), _LEAST_SPREAD)


class _Point(NamedTuple):
    x: np.ndarray  # the settings on their logistic scale
    margins: np.ndarray  # [case, risk]
    slopes: np.ndarray  # [case, catch and risk, setting], in x

    @property
    def guiding(self) -> np.ndarray:
        """The margins that are broken, and whose slope shows a way back."""
        return (self.margins <= -SLACK) & (np.abs(self.slopes[:, 1:]).max(2) > 1e-6)

    @property
    def stranded(self) -> bool:
        """As where every replicate crashes."""
        return bool((self.margins <= -SLACK).any() and not self.guiding.any())


def most_catch(
    cases: Sequence[Case], names: tuple[str, ...], start: np.ndarray, ends: np.ndarray, steps: int
) -> list[Attempt]:
    """Adam on an augmented Lagrangian. Each setting is on a logistic scale between its two `ends`."""
    import optax

    low, width, usual = ends[:, 0], ends[:, 1] - ends[:, 0], np.mean([case.reference[:, 0].mean() for case in cases])
    x = _logit(np.clip((start - low) / width, _FURTHEST, 1 - _FURTHEST))
    optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_STEP, steps, 0.02), b1=0.6, b2=0.9)
    state, update = optimiser.init(x), jax.jit(optimiser.update)
    multipliers, attempts = np.zeros((len(cases), len(RISKS + LOSSES))), list[Attempt]()

    def attempt(x: np.ndarray) -> _Point:
        share = 1 / (1 + np.exp(-x))
        settings = low + width * share
        found = together(measured, ((case, names, settings) for case in cases), None, len(cases[0].reference))
        values, slopes = map(np.array, zip(*found, strict=True))
        attempts.append(Attempt(settings, float(values[:, 0].mean() / usual), float(values[:, 1:].min())))
        return _Point(x, values[:, 1:], slopes * width * share * (1 - share))

    last = None
    with progress("tuning", steps, "steps") as bar:
        for _ in range(steps):
            if (point := attempt(x)).stranded:
                point = _way_back(point, last, attempt)
            last = point
            pull = np.maximum(multipliers - _STIFFNESS * point.margins, 0)
            rising = point.slopes[:, 0].mean(0) / usual + np.einsum("tr,trs->s", pull, point.slopes[:, 1:])
            multipliers += 0.1 * (pull - multipliers)
            change, state = update(-rising, state)
            x = point.x + np.asarray(change)
            bar.update()
    # The climb comes to the edge from the risky side. Newton's steps on the worst margin cross it.
    for _ in range(_LAST_STEPS):
        if attempts[-1].safe or not (point := attempt(x)).guiding.any():
            break
        margins, slopes = point.margins[point.guiding], point.slopes[:, 1:][point.guiding]
        slope = slopes[margins.argmin()]
        x = x - np.clip(margins.min() * slope / (slope @ slope), -1, 1)
    return attempts


def _way_back(point: _Point, last: _Point | None, attempt: Callable[[np.ndarray], _Point]) -> _Point:
    """By bisection towards the last point; or at the start, towards the safest end of the settings' ranges."""
    if last is None:
        ends, own = _logit(np.array([_FURTHEST, 1 - _FURTHEST])), np.eye(len(point.x), dtype=bool)
        moved = np.unique([np.where(one, end, point.x) for one in (*own, True) for end in ends], axis=0)
        last = max(map(attempt, moved), key=lambda other: (not other.stranded, other.margins.min()))
    if last.stranded:
        return point
    for _ in range(_HALVINGS):
        if (middle := attempt((point.x + last.x) / 2)).stranded:
            point = middle
        else:
            last = middle
    return last


def _logit(share: np.ndarray) -> np.ndarray:
    return np.log(share / (1 - share))


def best_of(attempts: Sequence[Attempt]) -> Attempt:
    """The most catch among those that run no more risk; or else the least risk."""
    safe = [attempt for attempt in attempts if attempt.safe]
    return max(safe, key=lambda attempt: attempt.catch) if safe else max(attempts, key=lambda attempt: attempt.margin)
