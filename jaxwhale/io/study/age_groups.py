"""The ages that each row of a table covers, and what an expression means for a row that covers several."""

from collections.abc import Collection
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from jaxwhale.errors import InputError
from jaxwhale.io.study.age_sums import (
    adds_up_by_hand,
    adds_up_each,
    degree_in,
    singles_out,
    summed_over_group,
    with_sums,
)
from jaxwhale.io.study.fields import Section
from jaxwhale.io.study.sources import Context, refuse_rows
from jaxwhale.io.tables import Table
from jaxwhale.io.tables.ages import UNSIGNED
from jaxwhale.numerics.expressions import Node
from jaxwhale.observations.measurement import SPREADS


class AgeGroups(NamedTuple):
    """[row]: the youngest and the oldest of the model's ages in each."""

    first: np.ndarray
    last: np.ndarray
    oldest: int  # of the model

    @property
    def wide(self) -> np.ndarray:
        return self.last > self.first

    @property
    def spans(self) -> set[tuple[int, int]]:
        """The youngest and the oldest age of each group of several."""
        return set(zip(self.first[self.wide].tolist(), self.last[self.wide].tolist(), strict=True))

    @property
    def labels(self) -> np.ndarray:
        ends = np.where(self.last == self.oldest, "+", np.char.add("-", self.last.astype(str)))
        return np.char.add(self.first.astype(str), np.where(self.wide, ends, "")).astype(object)

    def of_rows(self, rows: np.ndarray) -> "AgeGroups":
        return self._replace(first=self.first[rows], last=self.last[rows])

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
        groups = age_groups(table, context.dynamics.age_range, context)
        if self.plus_group:
            return groups._replace(last=np.where(groups.ending(series), groups.oldest, groups.last))
        return groups

    def for_groups(self, tree: Node, groups: AgeGroups | None, key: str, context: Context, place: str) -> Node:
        """The expression of `key`, for rows that may cover several ages."""
        if groups is None or not groups.wide.any() or self.age_groups == "youngest":
            return tree
        vocabulary, dynamics, whole = context.vocabulary, context.dynamics, context.written_out(tree)
        if "age" not in vocabulary.facts(tree).axes:
            return tree
        wide = ", ".join(dict.fromkeys(groups.labels[groups.wide]))
        by_age = {name for name, axes in vocabulary.stock.items() if "age" in axes}
        numbers = by_age - {*dynamics.rate_names, *dynamics.share_names}
        if adds_up_by_hand(whole) and (self.age_groups is None or key in SPREADS):
            if adds_up_each(whole, groups.spans, dynamics.age_range or range(0)):
                context.understood.append(f"{place}: the expression itself adds up the ages {wide}")
                return tree
            if self.age_groups is None:
                cause = (
                    f"the expression adds up some ages itself, but it is not clear that it does so for each of the "
                    f'groups {wide}. If it does, set `age_groups = "youngest"`. If not, write it for a single age and '
                    'set `age_groups = "sum"`.'
                )
                context.doubt(context.reading.message(place, cause))
                return tree
        if key in SPREADS:
            context.understood.append(f"{place}: for ages {wide}, from the whole group's whales and its youngest age")
            # `age_groups = "sum"` vouches for a state that is not whales, such as a tally of the catch.
            counted = by_age if self.age_groups == "sum" and numbers.isdisjoint(whole.names) else numbers
            return with_sums(tree, counted, context)
        adds_up = (key == "share" or degree_in(whole, numbers) == 1) and not singles_out(whole, groups.spans)
        if self.age_groups is None and not adds_up:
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


def age_groups(table: Table, ages: range | None, context: Context) -> AgeGroups:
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
    try:
        _refuse_overlaps(table, groups)
    except InputError as error:
        if context.strict:
            raise
        # Only a result that was computed without the plus signs can have been saved with an overlap.
        context.warnings.append(f"{error.problems[0]} This result took each for a single age.")
        return groups._replace(last=first)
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
