"""The [observations.NAME] section of kind "measurement"."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.covariates import AGE, ages_of
from jaxwhale.io.study.fields import ANY, NON_NEGATIVE, POSITIVE, Domain, exactly_one, for_each, label_key
from jaxwhale.io.study.observations import SERIES, YEAR, ObservationSection
from jaxwhale.io.study.sources import Context, positions, refuse_rows, rows_of, year_ranges
from jaxwhale.io.study.year_links import YearLinkKeys
from jaxwhale.io.tables import Column, Table
from jaxwhale.numerics.expressions import Node
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.base import Observation, fixed_uniforms
from jaxwhale.observations.measurement import Measurement

_INNER_SHARE = Domain(0, 1, True, True)
# For each distribution: the keys that can give its centre, those that can give its spread, and the range of a value.
_DISTRIBUTIONS: dict[str, tuple[dict[str, Domain], tuple[str, ...], Domain]] = {
    "normal": ({"mean": ANY}, ("sd",), ANY),
    "lognormal": ({"median": POSITIVE, "mean": POSITIVE}, ("log_sd", "cv"), POSITIVE),
    "poisson": ({"mean": NON_NEGATIVE}, (), NON_NEGATIVE),
    "negative-binomial": ({"mean": NON_NEGATIVE}, ("size",), NON_NEGATIVE),
    "binomial": ({"probability": Domain(0, 1)}, ("trials",), NON_NEGATIVE),
    "beta": ({"mean": _INNER_SHARE}, ("precision",), _INNER_SHARE),
    "gamma": ({"mean": POSITIVE}, ("cv",), POSITIVE),
    "multinomial": ({"share": NON_NEGATIVE}, (), NON_NEGATIVE),
}
_SETTINGS = ("mean", "median", "probability", "share", "sd", "log_sd", "cv", "size", "precision")
_COUNTS = ("poisson", "negative-binomial", "binomial", "multinomial")
_OWN_COLUMNS = ("value", "series", "area", "class")


class MeasurementSection(ObservationSection, YearLinkKeys):
    distribution: Literal[
        "normal", "lognormal", "poisson", "negative-binomial", "binomial", "beta", "gamma", "multinomial"
    ]
    mean: Any = None
    median: Any = None
    probability: Any = None
    share: Any = None
    sd: Any = None
    log_sd: Any = None
    cv: Any = None
    size: Any = None
    precision: Any = None
    trials: Annotated[float, Field(gt=0, strict=True)] | str | None = None  # a number, or a column
    area: str | None = None
    several_a_year: Annotated[bool, Field(strict=True)] = False

    @model_validator(mode="after")
    def _keys_fit_the_distribution(self) -> Self:
        centres, spreads, _ = _DISTRIBUTIONS[self.distribution]
        allowed = {*centres, *spreads, *["trials"] * (self.distribution == "multinomial")}
        if extra := [key for key in (*_SETTINGS, "trials") if getattr(self, key) is not None and key not in allowed]:
            takes = " and ".join(filter(None, (" or ".join(centres), " or ".join(spreads))))
            raise ValueError(f"a {self.distribution} distribution takes {takes}, and no {extra[0]}.")
        exactly_one(self, *((key,) for key in centres))
        if spreads:
            exactly_one(self, *((key,) for key in spreads), *[()] * (self.year_covariance is not None))
        linked = self.year_covariance is not None or self.year_correlation is not None
        if linked and self.distribution not in ("normal", "lognormal"):
            raise ValueError("only normal and lognormal errors can be linked between years.")
        if self.weight != 1 and self.distribution in ("negative-binomial", "beta", "gamma"):
            raise ValueError(f"a {self.distribution} distribution takes no weight. Change its {spreads[0]} instead.")
        if self.several_a_year and self.distribution == "multinomial":
            raise ValueError("several compositions in a year need a `series` column that tells them apart.")
        return self

    @property
    def given(self) -> dict[str, Any]:
        return {key: raw for key in _SETTINGS if (raw := getattr(self, key)) is not None}

    def trees(self, name: str, context: Context) -> list[Node]:
        return [
            context.reading.tree(entry, f"observations.{name}.{key}")
            for key, raw in self.given.items()
            for entry in (raw.values() if isinstance(raw, Mapping) else [raw])
        ]

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        table, columns = self._table(name, context)
        areas = context.row_areas(table, self.area, place)
        labels = (
            table["series"] if "series" in table else areas if "area" in table else np.full(len(table), name, object)
        )
        if "series" in table and len(set(areas)) > 1:
            labels = labels + ", " + areas
        ages = ages_of(table, context.dynamics.age_range) if "age" in table else None
        trials, observed, samples = self._trials(table), table["value"], None
        # What a key's table may be by. No expression can name these columns.
        groupings = {"#series": table.columns.get("series", labels), "#label": labels, "#area": areas}
        if self.distribution == "multinomial":
            told_apart = (
                table["class"] if "class" in table else np.array([f"age {age}" for age in table["age"]], object)
            )
            groupings = {"#class": told_apart} | ({} if "class" in table else groupings)
            samples = self._samples(table, labels, ages, context)
            totals = np.bincount(samples, observed)[samples]
            trials, observed = (totals, observed) if trials is None else (trials, observed * trials / totals)
            labels = labels + ", " + told_apart if len(set(labels)) > 1 else told_apart
        elif ages is not None:
            labels = labels + np.array([f", age {age}" for age in ages], object)
        orders = {column: tuple(dict.fromkeys(groups.tolist())) for column, groups in groupings.items()}
        numbered = {column: positions(groups, orders[column]) * 1.0 for column, groups in groupings.items()}
        rows = self.rows(name, labels, table["year"], observed)
        context.vocabulary.local[place] = [*columns, *numbered]
        arrays: dict[str, Any] = {
            "ages": ages,
            "columns": {column: table[column] for column in columns} | numbered,
            "uniforms": fixed_uniforms(name, len(table)),
            "trials": trials,
            "samples": samples,
        }
        return Measurement(
            distribution=self.distribution,
            settings=tuple((key, self._setting(key, orders, context, f"{place}.{key}")) for key in self.given),
            title="Count" if self.distribution in _COUNTS else "Value",
            year_links=self.year_links(rows, context),
            **arrays,
            **context.coverage(areas, place),
            **rows,
        )

    def _setting(self, key: str, orders: dict[str, tuple[str, ...]], context: Context, place: str) -> Setting:
        reading, raw = context.reading, self.given[key]
        additional = self.year_covariance is not None
        domain = _DISTRIBUTIONS[self.distribution][0].get(key, NON_NEGATIVE if additional else POSITIVE)
        if not isinstance(raw, Mapping):
            try:
                return reading.setting(raw, domain, place)
            except ValueError as error:
                raise reading.error(place, str(error)) from None
        stated = set(map(label_key, raw))
        column = max(orders, key=lambda column: len(stated.intersection(map(label_key, orders[column]))))
        entries = enumerate(for_each(raw, orders[column], reading, place))
        choices = tuple(_only_for(column, number, reading.tree(entry, place)) for number, entry in entries)
        text = ", ".join(f"{label}: {entry}" for label, entry in raw.items())
        return reading.expression(text, Node("chain", ("+",) * (len(choices) - 1), choices), domain, place)

    def _table(self, name: str, context: Context) -> tuple[Table, list[str]]:
        """With the columns that the expressions name."""
        place, known, composition = f"observations.{name}", context.vocabulary.names, self.distribution == "multinomial"
        names = dict.fromkeys(name for tree in self.trees(name, context) for name in tree.names)
        wanted = [name for name in names if name not in known]
        read = list(dict.fromkeys([*wanted, *([self.trials] if isinstance(self.trials, str) else [])]))
        if own := [name for name in read if name.casefold() in (*_OWN_COLUMNS, "year", "age")]:
            raise context.reading.error(place, f"an expression cannot name the column '{own[0]}'.")
        aliases = tuple(alias for alias in ("estimate", "count") if alias not in map(str.casefold, read))
        classes = {label: label for label in self.share} if isinstance(self.share, Mapping) else None
        columns = [
            YEAR,
            SERIES,
            context.area_column(),
            AGE,
            *[Column("class", "label", False, choices=classes)] * composition,
        ]
        columns += [Column("value", "number", allow_missing=True, aliases=aliases)]
        columns += [Column(name, "number", required=False, allow_missing=True) for name in read]
        key = (
            "series",
            "area",
            *(("year", "age", "class") if composition else ("age", "year")),
            *["value", *read] * self.several_a_year,
        )
        repeats = self.several_a_year and self.distribution in _COUNTS  # equal counts are no sign of a slip
        table = context.read(self, columns, key, "value" if composition else None, repeats=repeats)
        for unknown in (name for name in read if name not in table):
            cause = f"'{unknown}' is no parameter, formula or component, and {table.name} has no such column."
            raise context.reading.error(place, f"{cause} {suggestion(unknown, [*known, *table.ignored])}")
        for clash in (name for name in names if name in table.ignored):
            cause = f"'{clash}' is both a column of {table.name} and a name in the model."
            raise context.reading.error(place, f"{cause} Rename one, or list the column in `skip_columns`.")
        if composition and ("age" in table) == ("class" in table):
            raise InputError(f"{table.name}: a composition needs either a `class` column or an `age` column.")
        table = context.without_missing(table, "value")
        for column in read:
            refuse_rows(table, np.isnan(table[column]), f"there is a value, but its '{column}' is empty.")
        self._check_values(table)
        return (self._in_samples(table, context) if composition else table), wanted

    def _check_values(self, table: Table) -> None:
        values, domain = table["value"], _DISTRIBUTIONS[self.distribution][2]
        outside = np.array([not domain.holds(value) for value in values.tolist()])
        refuse_rows(table, outside, f"a {self.distribution} value must be {domain}, but is {{:g}}.", values)
        if self.distribution in _COUNTS and not (self.distribution == "multinomial" and self.trials):
            advice = " For shares of a sample, give its size as `trials`." * (self.distribution == "multinomial")
            refuse_rows(
                table, values % 1 != 0, f"a {self.distribution} value is a count, but this is {{:g}}.{advice}", values
            )
        if (trials := self._trials(table)) is not None:
            none = trials < 0 if self.distribution == "binomial" else (trials <= 0) & (values > 0)
            refuse_rows(table, none, "{:g} is no possible number of trials.", trials)
            if self.distribution == "binomial":
                refuse_rows(table, values > trials, "{:g} successes in {:g} trials.", values, trials)

    def _trials(self, table: Table) -> np.ndarray | None:
        if self.trials is None:
            return None
        return table[self.trials] if isinstance(self.trials, str) else np.full(len(table), self.trials)

    def _in_samples(self, table: Table, context: Context) -> Table:
        """With each sample's rows together and in order of age, and without the samples that hold nothing."""
        keys = [np.unique(table[key], return_inverse=True)[1] for key in ("year", "area", "series") if key in table]
        table = rows_of(table, np.lexsort([*([table["age"].astype(int)] if "age" in table else []), *keys]))
        samples = _numbered(table)
        empty = np.bincount(samples, table["value"])[samples] == 0
        if empty.all():
            raise InputError(f"{table.name}: every value is zero.")
        if empty.any():
            years = year_ranges(sorted(set(table["year"][empty].tolist())))
            context.warnings.append(f"{table.name}: the samples of {years} hold nothing, and are left out.")
        return rows_of(table, ~empty)

    def _samples(self, table: Table, labels: np.ndarray, ages: np.ndarray | None, context: Context) -> np.ndarray:
        samples, trials = _numbered(table), self._trials(table)
        sizes, first = np.bincount(samples), np.flatnonzero(np.diff(samples, prepend=-1))
        refuse_rows(
            table, sizes[samples] < 2, "this sample has only one class. Give the others, with 0 if none was seen."
        )
        if trials is not None:
            refuse_rows(
                table, trials != trials[first][samples], "`trials` is the size of the sample, so its rows must agree."
            )
        if any(len(set(sizes[samples][labels == label].tolist())) > 1 for label in set(labels)):
            context.warnings.append(
                f"{table.name}: some samples lack a class. It is taken as not looked for, and not as 0."
            )
        modelled = context.dynamics.age_range
        if ages is not None and modelled is not None and ages.max() < modelled[-1]:
            context.warnings.append(
                f"{table.name}: the oldest age is {ages.max()}, and is not taken as a plus group. The model's whales "
                f"up to {modelled[-1]} are left out of the shares, unless `share` adds them."
            )
        return samples


def _only_for(column: str, label: int, tree: Node) -> Node:
    own = Node("compare", ("==",), (Node("name", column), Node("number", float(label))))
    return Node("where", None, (own, tree, Node("number", 0.0)))


def _numbered(table: Table) -> np.ndarray:
    changes = [table[key][1:] != table[key][:-1] for key in ("year", "area", "series") if key in table]
    return np.r_[0, np.cumsum(np.any(changes, axis=0))].astype(int)
