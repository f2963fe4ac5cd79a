"""The ages that each row of a table covers, and what an expression means for a row that covers several."""

import operator
from collections.abc import Collection, Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from jaxwhale.errors import InputError
from jaxwhale.io.study.fields import Section
from jaxwhale.io.study.sources import Context, refuse_rows
from jaxwhale.io.tables import Table
from jaxwhale.io.tables.ages import UNSIGNED
from jaxwhale.numerics.expressions import Node

FIRST_AGE, LAST_AGE = "#first age", "#last age"  # columns that no user's expression can name
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class AgeGroups(NamedTuple):
    """[row]: the youngest and the oldest of the model's ages in each."""

    first: np.ndarray
    last: np.ndarray
    oldest: int  # of the model

    @property
    def wide(self) -> np.ndarray:
        return self.last > self.first

    @property
    def labels(self) -> np.ndarray:
        ends = np.where(self.last == self.oldest, "+", np.char.add("-", self.last.astype(str)))
        return np.char.add(self.first.astype(str), np.where(self.wide, ends, "")).astype(object)

    def ending(self, series: np.ndarray) -> np.ndarray:
        """The rows of each series' oldest age, where the model's ages go further."""
        ends = {label: self.last[series == label].max() for label in set(series)}
        return (self.last == [ends[label] for label in series]) & (self.last < self.oldest)


class AgeKeys(Section):
    """The keys of a measurement by age."""

    plus_group: Annotated[bool, Field(strict=True)] | None = None  # whether an oldest age without a plus sign is one
    age_groups: Literal["sum", "youngest"] | None = None  # how an expression by age is taken for several ages

    def groups_of(self, table: Table, series: np.ndarray, context: Context, place: str) -> AgeGroups | None:
        if "age" not in table:
            if self.plus_group is not None or self.age_groups is not None:
                raise context.reading.error(
                    place, f"`plus_group` and `age_groups` need ages, and {table.name} has none."
                )
            return None
        groups = age_groups(table, context.dynamics.age_range)
        if self.plus_group:
            return groups._replace(last=np.where(groups.ending(series), groups.oldest, groups.last))
        return groups

    def for_groups(self, tree: Node, groups: AgeGroups | None, additive: bool, context: Context, place: str) -> Node:
        """The expression for rows that may cover several ages. It is `additive` if it adds up whatever its form."""
        if groups is None or not groups.wide.any() or self.age_groups == "youngest":
            return tree
        vocabulary, whole = context.vocabulary, context.written_out(tree)
        if "age" not in vocabulary.facts(tree).axes:
            return tree
        wide = ", ".join(dict.fromkeys(groups.labels[groups.wide]))
        if self.age_groups is None:
            by_hand = singles_out(whole, groups)
            if by_hand and adds_up_ages(whole):
                context.understood.append(f"{place}: the expression itself adds up the ages {wide}")
                return tree
            numbers = {name for name, axes in vocabulary.stock.items() if "age" in axes}
            if by_hand or not (additive or degree_in(whole, numbers) == 1):
                cause = (
                    f"the rows for ages {wide} cover several of the model's ages, and it is not clear that this "
                    'expression adds up over them. If it does, as numbers of whales do, set `age_groups = "sum"`. If '
                    'its value at the youngest age stands for the whole group, set `age_groups = "youngest"`. For a '
                    "mean over the group, write that with sum_ages, as in where(age < 15, x, sum_ages(x * whales * "
                    "(age >= 15)) / sum_ages(whales * (age >= 15)))."
                )
                context.doubt(context.reading.message(place, cause))
                return tree
        context.understood.append(f"{place}: added up over the model's ages in {wide}")
        return summed_over_group(tree)


def age_groups(table: Table, ages: range | None) -> AgeGroups:
    """Refuses ages that the model lacks, and rows that cover the same age."""
    if ages is None:
        raise InputError(
            f"{table.name} is by age, and the model has no ages to match. Set `plus_group` in age-structured "
            "dynamics, or `ages` in dynamics of kind 'equations'; and name something by age, such as `whales`."
        )
    ends = {label: _ends(label, ages) for label in set(table["age"]) if not label.startswith(UNSIGNED)}
    ends |= {label: _beside(label, ends.values(), ages, table) for label in set(table["age"]) - set(ends)}
    first, last = np.array([ends[label] for label in table["age"]]).T
    outside = f"age {{}} is outside the model's ages, {ages[0]} to {ages[-1]}."
    refuse_rows(table, (first < ages[0]) | (last < first), outside, table["age"])
    remedy = (
        f"Raise the model's plus group to {last.max()}, or put all ages from {ages[-1]} on into one group, "
        f"'{ages[-1]}+'."
    )
    refuse_rows(table, last > ages[-1], f"{outside} {remedy}", table["age"])
    groups = AgeGroups(first, last, ages[-1])
    _refuse_overlaps(table, groups)
    return groups


def _ends(label: str, ages: range) -> tuple[int, int]:
    if label.endswith("+"):
        return int(label[:-1]), max(int(label[:-1]), ages[-1])
    if label.startswith("<="):
        return ages[0], int(label[2:])
    first, _, last = label.partition("-")
    return int(first), int(last or first)


def _beside(label: str, others: Collection[tuple[int, int]], ages: range, table: Table) -> tuple[int, int]:
    """R writes X..15 for both >=15 and <=15. Only a group that adjoins the other ages is clear."""
    age = int(label.removeprefix(UNSIGNED))
    youngest, oldest = min((first for first, _ in others), default=-9), max((last for _, last in others), default=-9)
    above, below = age in (oldest, oldest + 1), age in (youngest - 1, youngest)
    if above == below:
        raise InputError(
            f"{table.name}: R has turned the sign before the age {age} into points, so it could be a plus group or a "
            f"minus group. Write it as '{age}+' or '0-{age}', and read the table with check.names = FALSE."
        )
    return _ends(f"{oldest + 1}+" if above else f"<={youngest - 1}", ages)


def _refuse_overlaps(table: Table, groups: AgeGroups) -> None:
    keys = [table[key] for key in ("year", "area", "series") if key in table]
    covered: dict[tuple[object, ...], str] = {}
    rivals = np.full(len(table), "", object)
    for i, label in enumerate(table["age"]):
        for age in range(groups.first[i], groups.last[i] + 1):
            if (other := covered.setdefault((age, *(key[i] for key in keys)), label)) != label:
                rivals[i] = other
    cause = "the ages '{}' and '{}' overlap. Put each age in one group only."
    refuse_rows(table, rivals != "", cause, rivals, table["age"])


def summed_over_group(tree: Node) -> Node:
    """The sum of `tree` over the ages of each row."""
    inside = Node("compare", ("<=", "<="), tuple(Node("name", name) for name in (FIRST_AGE, "age", LAST_AGE)))
    return Node("sum_ages", None, (Node("where", None, (inside, tree, Node("number", 0.0))),))


def singles_out(tree: Node, groups: AgeGroups) -> bool:
    """Whether a comparison with `age` changes just where a group begins, as if to treat that group by hand."""
    starts = set(groups.first[groups.wide].tolist())
    for node in _outside_sums(tree):
        links = zip(node.value, node.arguments, node.arguments[1:], strict=False) if node.kind == "compare" else ()
        for sign, *sides in links:
            if Node("name", "age") in sides and any(side.kind == "number" for side in sides):
                for start in starts:
                    before, at = (
                        _COMPARISONS[sign](*(side.value if side.kind == "number" else age for side in sides))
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
