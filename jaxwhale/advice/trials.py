"""Many replicates of a closed loop, in pieces that a cluster can share and a killed run need not repeat."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxwhale.advice.closed_loop import ClosedLoop, Luck, Replicate, Scores
from jaxwhale.advice.future import future_shapes
from jaxwhale.advice.surveying import SurveyLuck
from jaxwhale.model.points import Points
from jaxwhale.numerics.batches import run_batch, together
from jaxwhale.numerics.progress import progress
from jaxwhale.numerics.rows import join, stack, take

_PIECE = 50  # replicates
PATHS_KEPT = 1000  # replicates
EXTREME_CATCHES = "least and most catch"  # joins the quantities
_SURVEYS, _DRAWS, _PAST, _FUTURE = range(4)  # random streams


class Truth(NamedTuple):
    points: Points  # posterior draws, or one point
    draws_past: bool = False  # whether each replicate gets random effects of its own in the model's years too


class Store(Protocol):
    def load(self, label: Any, numbers: range) -> tuple[np.ndarray, ...] | None: ...

    def save(self, label: Any, numbers: range, *arrays: np.ndarray) -> None: ...


def luck_of(loop: ClosedLoop, truth: Truth, seed: int, numbers: range) -> Luck:
    """It depends on the seed and the replicate's number alone: not on the rule, the pieces or the device."""
    surveying, shapes = loop.design.surveying, future_shapes(loop.model, loop.design.horizon)
    order = np.random.default_rng((seed, _DRAWS)).permutation(len(truth.points.effects))

    def one(number: int) -> Luck:
        def rng(*stream: int) -> np.random.Generator:
            return np.random.default_rng((seed, stream[0], number, *stream[1:]))

        points = take(truth.points, order[number % len(order)])
        if truth.draws_past:
            points = points._replace(effects=rng(_PAST).standard_normal(loop.model.effect_count))
        future = {name: rng(_FUTURE, *name.encode()).standard_normal(shape) for name, shape in shapes.items()}
        sizes = len(surveying.years), len(loop.management.areas)
        return Luck(points, future, SurveyLuck.draw(rng(_SURVEYS), *sizes, surveying.errors == "iwc"))

    return stack([one(number) for number in numbers])


def _piece(loop: ClosedLoop, luck: Luck, numbers: range) -> Replicate:
    """The paths of later replicates shrink to their largest and smallest catch, so that memory does not grow."""
    played = run_batch(loop, luck)
    kept = max(PATHS_KEPT - numbers.start, 0)
    extremes = np.stack([played.killed.min(1), played.killed.max(1)], 1)
    known = {**luck.points.values, **played.quantities, EXTREME_CATCHES: extremes}
    paths = {name: getattr(played, name)[:kept].copy() for name in ("depletion", "killed", "record")}
    return played._replace(**paths, quantities=known)


def play(
    loops: dict[str, ClosedLoop],
    truth: Truth,
    replicates: int,
    seed: int,
    store: Store | None = None,
    client: Any = None,
) -> dict[str, Replicate]:
    """By rule, with a first axis of replicates."""
    ranges = [range(i, min(i + _PIECE, replicates)) for i in range(0, replicates, _PIECE)]
    pieces, names = [(rule, numbers) for numbers in ranges for rule in range(len(loops))], list(loops)
    done = {piece: _restored(saved) for piece in pieces if store and (saved := store.load(*piece)) is not None}
    waiting = [piece for piece in pieces if piece not in done]

    def tasks() -> Iterator[tuple]:
        last, luck = None, None
        for rule, numbers in waiting:
            if numbers != last:
                last, luck = numbers, luck_of(loops[names[rule]], truth, seed, numbers)
            yield loops[names[rule]], luck, numbers

    with progress("trial", sum(len(numbers) for _, numbers in waiting), "replicates") as bar:
        for piece, result in zip(waiting, together(_piece, tasks(), client, _PIECE), strict=True):
            done[piece] = result
            if store:
                store.save(*piece, *_flattened(result))
            bar.update(len(piece[1]))
    return {name: join([done[rule, numbers] for numbers in ranges]) for rule, name in enumerate(names)}


def _flattened(played: Replicate) -> list[np.ndarray]:
    return [
        *(np.array(list(names), str) for names in (played.quantities, played.out_of_range)),
        *jax.tree.leaves(played),
    ]


def _restored(arrays: tuple[np.ndarray, ...]) -> Replicate:
    quantities, ranges = (dict.fromkeys(names.tolist(), 0) for names in arrays[:2])
    outline = Replicate._make([0] * len(Replicate._fields))._replace(
        scores=Scores._make([0] * len(Scores._fields)), quantities=quantities, out_of_range=ranges
    )
    return jax.tree.unflatten(jax.tree.structure(outline), arrays[2:])
