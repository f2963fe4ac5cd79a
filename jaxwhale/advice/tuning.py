"""Tune several settings of a rule by the gradient through the closed loop.

The aim is the most catch over a set of trials, at no more risk in any of them than a reference rule runs. Risk is what
the IWC judges a variant by: the 5% points of final and of lowest depletion.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice.closed_loop import ClosedLoop, Luck
from jaxwhale.numerics.batches import run_batch, together
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.workers import progress

RISKS = ("final_5", "lowest_5")
_TAIL, _BLUR = 0.05, 0.015  # the risk's share of replicates, and the width of the weights that smooth it
_STIFFNESS, _FIRST_STEP = 300.0, 0.25
_LAST_STEPS = 8
SLACK = 0.002  # of depletion


@pytree
class _Slopes(Job):
    """Catch, final and lowest depletion, and their derivatives in some settings: forwards, since these are few."""

    chunk: ClassVar[int] = ClosedLoop.chunk
    optimisation: ClassVar[int] = 2

    loop: ClosedLoop
    names: tuple[str, ...] = static()
    settings: np.ndarray

    def one(self, item: Luck) -> tuple[Array, Array]:
        def scores(settings: Array) -> tuple[Array, Array]:
            rule = self.loop.rule.set_to(dict(zip(self.names, settings, strict=True)))
            return (jnp.stack(replace(self.loop, rule=rule).one(item).scores[:3]),) * 2

        slopes, values = jax.jacfwd(scores, has_aux=True)(jnp.asarray(self.settings))
        return values, slopes


class Case(NamedTuple):
    """One trial, with the luck that it is tuned on."""

    loop: ClosedLoop
    luck: Luck
    reference: np.ndarray  # [replicate, catch final lowest], under the reference rule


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
    """The mean catch and the two margins of risk, and their derivatives."""
    values, slopes = run_batch(_Slopes(loop=case.loop, names=names, settings=settings), case.luck)
    weights = np.stack([np.full(len(values), 1 / len(values)), *(tail_weights(values[:, i]) for i in (1, 2))], 1)
    levels = [0.0, *(tail_weights(case.reference[:, i]) @ case.reference[:, i] for i in (1, 2))]
    return (weights * values).sum(0) - levels, np.einsum("ri,ris->is", weights, slopes)


def most_catch(
    cases: Sequence[Case], names: tuple[str, ...], start: np.ndarray, ends: np.ndarray, steps: int
) -> list[Attempt]:
    """Adam on an augmented Lagrangian. Each setting is on a logistic scale between its two `ends`."""
    import optax

    low, width, usual = ends[:, 0], ends[:, 1] - ends[:, 0], np.mean([case.reference[:, 0].mean() for case in cases])
    share = np.clip((start - low) / width, 0.01, 0.99)
    optimiser, x = (
        optax.adam(optax.cosine_decay_schedule(_FIRST_STEP, steps, 0.02), b1=0.6, b2=0.9),
        np.log(share / (1 - share)),
    )
    state, update = optimiser.init(x), jax.jit(optimiser.update)
    multipliers, attempts = np.zeros((len(cases), 2)), list[Attempt]()

    def attempt(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins [case, risk]; and the slopes in x of the catch and of these, [case, 1 + risk, setting]."""
        share = 1 / (1 + np.exp(-x))
        settings = low + width * share
        found = together(measured, ((case, names, settings) for case in cases), None, len(cases[0].reference))
        values, slopes = map(np.array, zip(*found, strict=True))
        attempts.append(Attempt(settings, float(values[:, 0].mean() / usual), float(values[:, 1:].min())))
        return values[:, 1:], np.nan_to_num(slopes) * width * share * (1 - share)

    with progress("tuning", steps, "steps") as bar:
        for _ in range(steps):
            margins, slopes = attempt(x)
            pull = np.maximum(multipliers - _STIFFNESS * margins, 0)
            rising = slopes[:, 0].mean(0) / usual + np.einsum("tr,trs->s", pull, slopes[:, 1:])
            multipliers += 0.1 * (pull - multipliers)
            change, state = update(-rising, state)
            x = x + np.asarray(change)
            bar.update()
    # The climb comes to the edge from the risky side. Newton's steps on the worst margin cross it.
    for _ in range(_LAST_STEPS):
        if attempts[-1].safe:
            break
        margins, slopes = attempt(x)
        slope = slopes[:, 1:].reshape(-1, len(x))[margins.argmin()]
        x = x - np.clip(margins.min() * slope / (slope @ slope + 1e-300), -1, 1)
    return attempts


def best_of(attempts: Sequence[Attempt]) -> Attempt:
    """The most catch among those that run no more risk; or else the least risk."""
    safe = [attempt for attempt in attempts if attempt.safe]
    return max(safe, key=lambda attempt: attempt.catch) if safe else max(attempts, key=lambda attempt: attempt.margin)
