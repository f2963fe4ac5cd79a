"""The samples of a composition: the rows of one year, area and series."""

import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.io.study.age_groups import AgeGroups, age_groups
from jaxwhale.io.study.sources import Context, refuse_rows, rows_of, year_ranges
from jaxwhale.io.tables import Table

_SAMPLE = ("year", "area", "series")


def in_samples(table: Table, context: Context) -> Table:
    """With each sample's rows together and in order of age, and without the samples that hold nothing."""
    keys = [np.unique(table[key], return_inverse=True)[1] for key in _SAMPLE if key in table]
    ages = [age_groups(table, context.dynamics.age_range, context).first] if "age" in table else []
    table = rows_of(table, np.lexsort([*ages, *keys]))
    samples = _numbered(table)
    empty = np.bincount(samples, table["value"])[samples] == 0
    if empty.all():
        raise InputError(f"{table.name}: every value is zero.")
    if empty.any():
        years = year_ranges(sorted(set(table["year"][empty].tolist())))
        context.warnings.append(f"{table.name}: the samples of {years} hold nothing, and are left out.")
    return rows_of(table, ~empty)


def samples_of(table: Table, labels: np.ndarray, trials: np.ndarray | None, context: Context) -> np.ndarray:
    """The number of each row's sample."""
    samples = _numbered(table)
    sizes, first = np.bincount(samples), np.flatnonzero(np.diff(samples, prepend=-1))
    refuse_rows(table, sizes[samples] < 2, "this sample has only one class. Give the others, with 0 if none was seen.")
    if trials is not None:
        cause = "`trials` is the size of the sample, so its rows must agree."
        refuse_rows(table, trials != trials[first][samples], cause)
    elif len(sizes) > 1 and _about_100(np.bincount(samples, table["value"]), sizes):
        remedy = "Give the number of whales in a sample as `trials`: a number, such as 100, or a column."
        if (table["value"] % 1 == 0).all() and (np.bincount(samples, table["value"]) == 100).all():
            context.warnings.append(f"{table.name}: the values are taken as counts of 100 whales a sample. {remedy}")
        else:
            context.doubt(
                f"{table.name}: every sample adds up to about 100, so the values could be percentages or counts. "
                + remedy
            )
    if any(len(set(sizes[samples][labels == label].tolist())) > 1 for label in set(labels)):
        context.warnings.append(
            f"{table.name}: some samples lack a class. It is taken as not looked for, and not as 0."
        )
    return samples


def check_oldest_age(table: Table, groups: AgeGroups, last: np.ndarray, context: Context) -> None:
    """`last` marks each series' oldest age, where that has no plus sign and the model's ages go further."""
    for age in sorted(set(groups.first[last].tolist())):
        rows = np.flatnonzero(last & (groups.first == age))
        held, before = table["value"][rows].sum(), table["value"][rows - 1].sum()
        noise = 2 * np.sqrt(held + before) if (table["value"] % 1 == 0).all() else 0
        remedy = (
            f"If it holds all whales of {age} and over, write it as '{age}+' or set `plus_group = true`. "
            "If older whales were left out of the samples, set `plus_group = false`."
        )
        if held > before + max(noise, before / 4):
            context.doubt(
                f"{table.name}: the oldest age, {age}, has no plus sign, but holds more whales than the age before it, "
                f"as a plus group would. {remedy}"
            )
        else:
            context.warnings.append(
                f"{table.name}: the oldest age is {age}, and is not taken as a plus group, so the model's whales up to "
                f"{groups.oldest} are left out of the shares. {remedy}"
            )


def _about_100(totals: np.ndarray, classes: np.ndarray) -> bool:
    """Rounding leaves whole percentages a little off 100, and the odd sample of many by up to half a unit a class."""
    off, usual = np.abs(totals - 100), np.sqrt(classes) // 1.5
    return bool((off <= classes / 2).all() and (off**2).sum() <= (usual**2).sum() + 1e-9)


def _numbered(table: Table) -> np.ndarray:
    changes = [table[key][1:] != table[key][:-1] for key in _SAMPLE if key in table]
    return np.r_[0, np.cumsum(np.any(changes, axis=0))].astype(int)
