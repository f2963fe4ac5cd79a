"""Quadratic problems over a chain of stages, in time linear in their number.

A stage has a state and controls, together `u`. The next state is linear in `u`; the first is fixed at zero. One
backward sweep factors the Hessian of the controls with the states eliminated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_SMALL = 12  # up to this size plain sums beat a library's product, and let a scan compile to one kernel
_UNROLLED = 4
_LEAST_PIVOT = 1e-9
_HELD_BELOW, _FREE_ABOVE = 0.1, 0.6  # pivots, where a standard normal has 1


def product(left: Array, right: Array) -> Array:
    """Of matrices on the last two axes."""
    inner = left.shape[-1]
    if inner > _SMALL:
        return left @ right
    if not 0 < inner <= _UNROLLED:
        return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
    terms = [left[..., :, i : i + 1] * right[..., i : i + 1, :] for i in range(inner)]
    return sum(terms[1:], terms[0])


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """An upper triangle R with R R' the inverse; and whether the matrix is definite. If not, R is of no use."""
    if not len(matrix):
        return matrix, jnp.array(True)
    return (_by_elimination if len(matrix) <= _UNROLLED else _by_library)(matrix)


def _by_elimination(matrix: Array) -> tuple[Array, Array]:
    columns, axes, definite = [], jnp.eye(len(matrix)), jnp.array(True)
    for i in range(len(matrix)):
        pivot = matrix[i, i]
        definite &= pivot > _LEAST_PIVOT
        pivot = jnp.where(pivot > _LEAST_PIVOT, pivot, 1 - pivot)
        columns.append(axes[:, i] * lax.rsqrt(pivot))
        row = matrix[i] / pivot * (np.arange(len(matrix)) > i)
        matrix, axes = matrix - matrix[:, i, None] * row, axes - axes[:, i, None] * row
    return jnp.stack(columns, 1), definite


def _by_library(matrix: Array) -> tuple[Array, Array]:
    root = solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True).mT
    return root, jnp.isfinite(root[-1, -1])


def guarded_root(matrix: Array) -> tuple[Array, Array]:
    """`inverse_root` for any symmetric matrix, and continuous in it; and how free each unknown is, from 0 to 1.

    An unknown whose pivot is too small is held: its column fades to zero, as if its curvature were infinite.
    """
    size = len(matrix)
    if not size:
        return matrix, jnp.zeros(0)

    def eliminate(state: tuple[Array, Array], i: Array | int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        matrix, axes = state
        ramp = jnp.clip((matrix[i, i] - _HELD_BELOW) / (_FREE_ABOVE - _HELD_BELOW), 0, 1)
        freedom = ramp**2 * (3 - 2 * ramp)
        spread = freedom * lax.rsqrt(jnp.maximum(matrix[i, i], _HELD_BELOW))
        row = matrix[i] * spread**2 * (np.arange(size) > i)
        return (matrix - matrix[:, i, None] * row, axes - axes[:, i, None] * row), (axes[:, i] * spread, freedom)

    state = matrix, jnp.eye(size)
    if size > _UNROLLED:
        columns, freedoms = lax.scan(eliminate, state, jnp.arange(size))[1]
        return columns.mT, freedoms
    parts = []
    for i in range(size):
        state, part = eliminate(state, i)
        parts.append(part)
    return jnp.stack([column for column, _ in parts], 1), jnp.stack([freedom for _, freedom in parts])


class Response(NamedTuple):
    """Arrays are [stage, ..., column]: the minima of several problems that share their curvature."""

    moves: Array  # of the controls, where the state has not moved
    steps: Array  # of u
    costates: Array  # the slope of all later costs in the next state


class Sweep(NamedTuple):
    """Arrays are [stage, ...]."""

    slopes: Array  # [state, u]: of the next state
    gains: Array  # [control, state]: how the best controls follow the state
    roots: Array  # [control, control]: the inverse root of the controls' curvature, given the state
    bends: Array  # [state, state]: the curvature of all later costs in the next state
    definite: Array

    @classmethod
    def of(cls, slopes: Array, curvature: Array) -> "Sweep":
        sweep = cls._backwards(slopes, curvature, inverse_root)
        return sweep._replace(definite=sweep.definite.all())

    @classmethod
    def guarded(cls, slopes: Array, curvature: Array) -> tuple["Sweep", Array]:
        """For any curvature, by `guarded_root`; and each control's freedom [stage, control]."""
        sweep = cls._backwards(slopes, curvature, guarded_root)
        return sweep._replace(definite=(sweep.definite == 1).all()), sweep.definite

    @classmethod
    def _backwards(cls, slopes: Array, curvature: Array, root_of: Callable[[Array], tuple[Array, Array]]) -> "Sweep":
        """`definite` is left as `root_of` gives it for each stage."""
        size = slopes.shape[1]

        def back(bend: Array, stage: tuple[Array, Array]) -> tuple[Array, tuple]:
            whole = stage[1] + product(stage[0].mT, product(bend, stage[0]))
            root, definite = root_of(whole[size:, size:])
            mixed = product(root.mT, whole[size:, :size])
            earlier = whole[:size, :size] - product(mixed.mT, mixed)
            return (earlier + earlier.mT) / 2, (-product(root, mixed), root, bend, definite)

        gains, roots, bends, definite = lax.scan(back, jnp.zeros((size, size)), (slopes, curvature), reverse=True)[1]
        return cls(slopes, gains, roots, bends, definite)

    @property
    def half_log_determinant(self) -> Array:
        return -jnp.log(jnp.diagonal(self.roots, 0, 1, 2)).sum()

    def moves(self, gradients: Array, gaps: Array) -> tuple[Array, Array]:
        """The moves, and the costates where the next state has not moved. `gaps` are added to the next states."""
        size, pushed = self.slopes.shape[1], product(self.bends, gaps)
        own = product(self._following.mT, gradients) + product(self._closed.mT, pushed)
        later = _recur(self._closed.mT, own, reverse=True)
        slope = gradients[:, size:] + product(self.slopes[:, :, size:].mT, later + pushed)
        return -product(self.roots, product(self.roots.mT, slope)), later

    def solve(self, gradients: Array, gaps: Array) -> Response:
        moves, later = self.moves(gradients, gaps)
        own = product(self.slopes[:, :, self.slopes.shape[1] :], moves) + gaps
        states = _recur(self._closed, own)
        steps = jnp.concatenate([states, moves + product(self.gains, states)], 1)
        return Response(moves, steps, later + product(self.bends, own + product(self._closed, states)))

    def covariances(self) -> Array:
        """Of each stage's u, if the curvature is a precision."""
        size = self.slopes.shape[1]
        shocks = product(self.slopes[:, :, size:], self.roots)

        def forward(spread: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            return product(stage[0], product(spread, stage[0].mT)) + stage[1], spread

        states = lax.scan(forward, jnp.zeros((size, size)), (self._closed, product(shocks, shocks.mT)))[1]
        own = jnp.pad(product(self.roots, self.roots.mT), ((0, 0), (size, 0), (size, 0)))
        return product(self._following, product(states, self._following.mT)) + own

    @property
    def _following(self) -> Array:
        """u for each state, under the best controls."""
        stages, size, _ = self.slopes.shape
        return jnp.concatenate([jnp.broadcast_to(jnp.eye(size), (stages, size, size)), self.gains], 1)

    @property
    def _closed(self) -> Array:
        """The next state for each state, under the best controls."""
        size = self.slopes.shape[1]
        return self.slopes[:, :, :size] + product(self.slopes[:, :, size:], self.gains)


def _recur(matrices: Array, terms: Array, reverse: bool = False) -> Array:
    """x ← matrix x + term from zero, and each x before its stage."""

    def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(stage[0], x) + stage[1], x

    return lax.scan(advance, jnp.zeros(terms.shape[1:]), (matrices, terms), reverse=reverse)[1]
