"""Pytrees on the host whose arrays all have a first axis of items."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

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
