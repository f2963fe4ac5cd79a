"""Whether and how an expression adds up over ages."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from jaxwhale.io.study.sources import Context
from jaxwhale.numerics.arithmetic import OPERATORS
from jaxwhale.numerics.expressions import Node

Spans = Collection[tuple[int, int]]  # the youngest and the oldest age of each group

FIRST_AGE, LAST_AGE = "#first age", "#last age"  # columns that no user's expression can name


def summed_over_group(tree: Node) -> Node:
    """The sum of `tree` over the ages of each row."""
    inside = Node("compare", ("<=", "<="), tuple(Node("name", name) for name in (FIRST_AGE, "age", LAST_AGE)))
    return Node("sum_ages", None, (Node("where", None, (inside, tree, Node("number", 0.0))),))


def with_sums(tree: Node, numbers: Collection[str], context: Context) -> Node:
    """A spread does not add up, but the numbers of whales in it do: sqrt(q * whales) is the root of their sum."""
    whole = context.written_out(tree)
    if degree_in(whole, numbers) == 1:
        return summed_over_group(tree)
    if not any(node.kind == "name" and node.value in numbers for node in _outside_sums(whole)):
        return tree
    opened = context.vocabulary.formulas[tree.value].tree if tree.kind == "name" else tree
    if opened.kind == "name":
        return with_sums(opened, numbers, context)
    return opened._replace(arguments=tuple(with_sums(part, numbers, context) for part in opened.arguments))


def singles_out(tree: Node, spans: Spans) -> bool:
    """Whether a comparison with `age` changes just where a group begins, as if to treat that group by hand."""
    return any(_changes_at(_outside_sums(tree), first) for first, _ in spans)


def adds_up_by_hand(tree: Node) -> bool:
    """Whether it gives a sum over chosen ages at some ages only."""
    return adds_up_ages(tree) and any(node.kind == "compare" and "age" in node.names for node in _outside_sums(tree))


def adds_up_each(tree: Node, spans: Spans, ages: range) -> bool:
    """Whether each group has a sum of its own in it, with comparisons at the group's ends."""
    sums = {node for node in tree.walk() if node.kind == "sum_ages" and adds_up_ages(node)}

    def covers(total: Node, first: int, last: int) -> bool:
        # The first age may be added apart, as in n + (age == 15) * sum_ages(n * (age > 15)).
        begins = first == ages[0] or any(_changes_at(total.walk(), age) for age in (first, first + 1))
        return begins and (last == ages[-1] or _changes_at(total.walk(), last + 1))

    return len(sums) >= len(spans) and all(any(covers(total, *span) for total in sums) for span in spans)


def _changes_at(nodes: Iterable[Node], start: int) -> bool:
    """Whether a comparison of `age` with a number tells `start` from the age before it."""
    for node in nodes:
        links = zip(node.value, node.arguments, node.arguments[1:], strict=False) if node.kind == "compare" else ()
        for sign, *sides in links:
            if Node("name", "age") in sides and any(side.kind == "number" for side in sides):
                before, at = (
                    OPERATORS[sign](*(side.value if side.kind == "number" else age for side in sides))
                    for age in (start - 1, start)
                )
                if before != at and (sign not in ("==", "!=") or Node("number", start) in sides):
                    return True
    return False


def adds_up_ages(tree: Node) -> bool:
    """Whether it holds a sum over chosen ages, other than as a divisor."""
    if tree.kind == "sum_ages":
        return any(node.kind == "compare" and "age" in node.names for node in tree.walk())
    signs = ("*", *tree.value) if tree.kind == "chain" else ("*",) * len(tree.arguments)
    return any(adds_up_ages(part) for sign, part in zip(signs, tree.arguments, strict=False) if sign != "/")


def degree_in(tree: Node, names: Collection[str]) -> float:
    """1 if it is proportional to the numbers at age in `names`, 0 if it does not grow with them; NaN if unclear."""
    if tree.kind in ("name", "number", "sum_ages", "compare"):
        return float(tree.kind == "name" and tree.value in names)
    parts = tree.arguments[1:] if tree.kind == "where" else tree.arguments
    degrees = [degree_in(part, names) for part in parts]
    if tree.kind == "chain" and set(tree.value) <= {"*", "/"}:
        return sum(-d if sign == "/" else d for sign, d in zip(("*", *tree.value), degrees, strict=True))
    if tree.kind in ("chain", "where", "by_area", "lag", "in_area", "sum_areas", "negative"):
        terms = {d for part, d in zip(parts, degrees, strict=True) if part != Node("number", 0.0)}
        return terms.pop() if len(terms) == 1 else np.nan
    return np.nan if any(degrees) else 0.0


def _outside_sums(tree: Node) -> Iterator[Node]:
    if tree.kind != "sum_ages":
        yield tree
        for argument in tree.arguments:
            yield from _outside_sums(argument)
