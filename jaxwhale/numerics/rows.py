"""Pytrees on the host whose arrays all have a first axis of items."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.numerics.pytree import pytree, static

Tree = TypeVar("Tree")


def count_rows(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda array: array[rows], tree)


def each_row(tree: Tree) -> list[Tree]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, [leaf[row, ...] for leaf in leaves]) for row in range(len(leaves[0]))]


def stack(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *entries: np.array(entries), *trees)


def repeat(tree: Tree, count: int) -> Tree:
    """`count` rows that are all `tree`, in the memory of one."""
    return jax.tree.map(lambda entry: np.broadcast_to(entry, (count, *np.shape(entry))), tree)


def join(trees: Sequence[Tree]) -> Tree:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def padded(tree: Tree, count: int) -> tuple[Tree, np.ndarray]:
    """With the last row repeated up to `count`, so that one shape is compiled; and which rows are its own."""
    rows, own = np.arange(count), count_rows(tree)
    return tree if own == count else take(tree, np.minimum(rows, own - 1)), rows < own


@pytree
class Packed:
    """A tree as one vector. Each array that a program returns costs the host more than thousands of operations do."""

    numbers: Any
    structure: Any = static()
    kinds: tuple[tuple[tuple[int, ...], str], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        kinds = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
        return cls(
            numbers=jnp.concatenate([leaf.ravel() for leaf in leaves], dtype=float), structure=structure, kinds=kinds
        )

    def opened(self) -> Any:
        leaves, first = [], 0
        for shape, kind in self.kinds:
            leaves.append(
                self.numbers[first : (first := first + math.prod(shape))].reshape(shape).astype(kind, copy=False)
            )
        return jax.tree.unflatten(self.structure, leaves)
