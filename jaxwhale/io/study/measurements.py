"""The [observations.NAME] section of kind "measurement"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.age_groups import AgeGroups, AgeKeys
from jaxwhale.io.study.age_sums import FIRST_AGE, LAST_AGE, adds_up_ages
from jaxwhale.io.study.compositions import check_oldest_age, in_samples, samples_of
from jaxwhale.io.study.cvs import converts_any, cv_names, note_cvs
from jaxwhale.io.study.fields import ANY, NON_NEGATIVE, POSITIVE, Domain, exactly_one, for_each, label_key
from jaxwhale.io.study.observations import SERIES, YEAR, ObservationSection
from jaxwhale.io.study.sources import Context, positions, refuse_rows
from jaxwhale.io.study.year_links import YearLinkKeys
from jaxwhale.io.tables import Column, Table
from jaxwhale.io.tables.ages import AGE
from jaxwhale.io.tables.header import says_percent
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.numerics.expressions import Node
from jaxwhale.numerics.missing_codes import is_code
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.base import Observation, fixed_uniforms
from jaxwhale.observations.measurement import SPREADS, Measurement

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
_LABELS = ("series", "area", "class")
_VALUE_ALIASES = ("estimate", "count")


class MeasurementSection(ObservationSection, YearLinkKeys, AgeKeys):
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

    def _trees(self, place: str, context: Context) -> list[tuple[str, Node]]:
        """Each key with its expression, or with each of its expressions by label."""
        return [
            (key, context.reading.tree(entry, f"{place}.{key}"))
            for key, raw in self.given.items()
            for entry in (raw.values() if isinstance(raw, Mapping) else [raw])
        ]

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        table, columns = self._table(place, context)
        areas = context.row_areas(table, self.area, place)
        labels = (
            table["series"] if "series" in table else areas if "area" in table else np.full(len(table), name, object)
        )
        if "series" in table and len(set(areas)) > 1:
            labels = labels + ", " + areas
        groups = self.groups_of(table, labels, context, place)
        trials, observed, samples = self._trials(table), table["value"], None
        # What a key's table may be by. No expression can name these columns.
        groupings = {"#series": table.columns.get("series", labels), "#label": labels, "#area": areas}
        if self.distribution == "multinomial":
            samples = samples_of(table, labels, trials, context)
            told_apart = self._classes(table, labels, groups, context, place)
            groupings = {"#class": told_apart} | ({} if "class" in table else groupings)
            totals = np.bincount(samples, observed)[samples]
            trials, observed = (totals, observed) if trials is None else (trials, observed * trials / totals)
            shown = told_apart if groups is None else "age " + groups.labels
            labels = labels + ", " + shown if len(set(labels)) > 1 else shown
        elif groups is not None:
            labels = labels + ", age " + groups.labels
        orders = {column: tuple(dict.fromkeys(own.tolist())) for column, own in groupings.items()}
        numbered = {column: positions(own, orders[column]) * 1.0 for column, own in groupings.items()}
        if groups is not None and groups.wide.any():
            numbered |= {FIRST_AGE: groups.first * 1.0, LAST_AGE: groups.last * 1.0}
        rows = self.rows(name, labels, table["year"], observed)
        context.vocabulary.local[place] = [*columns, *numbered]
        arrays: dict[str, Any] = {
            "ages": None if groups is None else groups.first,
            "columns": {column: table[column] for column in columns} | numbered,
            "uniforms": fixed_uniforms(name, len(table)),
            "trials": trials,
            "samples": samples,
        }
        coverage = context.coverage(areas, place)
        settings = {key: self._setting(key, groupings, groups, context, f"{place}.{key}") for key in self.given}
        if self.cv_unit != "fraction":
            note_cvs(settings, place, arrays["columns"], table["year"], coverage["areas"], arrays["ages"], context)
        return Measurement(
            distribution=self.distribution,
            settings=tuple(settings.items()),
            title="Count" if self.distribution in _COUNTS else "Value",
            year_links=self.year_links(rows, context),
            **arrays,
            **coverage,
            **rows,
        )

    def _classes(
        self, table: Table, labels: np.ndarray, groups: AgeGroups | None, context: Context, place: str
    ) -> np.ndarray:
        """What tells the rows of a sample apart. A group of ages goes by its youngest."""
        shares = [context.written_out(tree) for _, tree in self._trees(place, context)]
        if groups is None:
            by_age = not isinstance(self.share, Mapping) and "age" in context.vocabulary.facts(shares[0]).axes
            if by_age and not set(shares[0].names).intersection(table.columns) - {"year"}:
                context.doubt(
                    f"{table.name}: `share` is by age, but {listing(map(quote, dict.fromkeys(table['class'])))} are "
                    f"read as classes, which would all get the same share. {AGE.advice} Write the ages so, under "
                    "`age` or as headers; or give `share` for each class."
                )
            return table["class"]
        if self.plus_group is None and not any(map(adds_up_ages, shares)):
            check_oldest_age(table, groups, groups.ending(labels) & ~groups.wide, context)
        return np.array([f"age {age}" for age in groups.first], object)

    def _setting(
        self, key: str, groupings: dict[str, np.ndarray], groups: AgeGroups | None, context: Context, place: str
    ) -> Setting:
        reading, raw = context.reading, self.given[key]
        additional = self.year_covariance is not None
        domain = _DISTRIBUTIONS[self.distribution][0].get(key, NON_NEGATIVE if additional else POSITIVE)

        def for_rows(entry: Any, rows: np.ndarray | None = None) -> Node:
            own = groups if groups is None or rows is None else groups.of_rows(rows)
            return self.for_groups(reading.tree(entry, place), own, key, context, place)

        if not isinstance(raw, Mapping):
            if (tree := for_rows(raw)) != reading.tree(raw, place):
                return reading.expression(str(raw), tree, domain, place)
            try:
                return reading.setting(raw, domain, place)
            except ValueError as error:
                raise reading.error(place, str(error)) from None
        stated = set(map(label_key, raw))
        orders = {column: tuple(dict.fromkeys(own.tolist())) for column, own in groupings.items()}
        column = max(orders, key=lambda column: len(stated.intersection(map(label_key, orders[column]))))
        entries = enumerate(for_each(raw, orders[column], reading, place))
        choices = tuple(
            _only_for(column, number, for_rows(entry, groupings[column] == orders[column][number]))
            for number, entry in entries
        )
        text = ", ".join(f"{label}: {entry}" for label, entry in raw.items())
        return reading.expression(text, Node("chain", ("+",) * (len(choices) - 1), choices), domain, place)

    def _table(self, place: str, context: Context) -> tuple[Table, list[str]]:
        """With the columns that the expressions name."""
        known, composition = context.vocabulary.names, self.distribution == "multinomial"
        trees = self._trees(place, context)
        names = dict.fromkeys(name for _, tree in trees for name in tree.names)
        wanted = [name for name in names if name not in known]
        read = list(dict.fromkeys([*wanted, *([self.trials] if isinstance(self.trials, str) else [])]))
        for name in (name for name in read if name.casefold() in (*_LABELS, "year", "age")):
            remedy = (
                f"Write it as `{name.casefold()}`."
                if name.casefold() not in _LABELS
                else "It holds labels: give the key as a table by label, or copy the column under another name."
            )
            raise context.reading.error(place, f"an expression cannot name the column '{name}'. {remedy}")
        cvs = cv_names(trees).intersection(read)
        if self.cv_unit == "percent" and self.cv is not None and not cvs and not converts_any(trees):
            cause = "this applies to columns of CVs, and `cv` names none. Remove it, and divide any percentage by 100."
            context.doubt(context.reading.message(f"{place}.cv_unit", cause))
        table, values = self._read(read, cvs, context)
        predicting = {self.trials, *(name for key, tree in trees if key not in SPREADS for name in tree.names)}
        for name in (name for name in values if name in predicting):
            raise context.reading.error(
                place,
                f"'{name}' is the value that was observed, so it can set the spread but not the prediction or "
                "`trials`: no data could be simulated from that. If it is meant as a fixed number of each row, copy "
                "the column under another name.",
            )
        table = replace(table, columns=table.columns | dict.fromkeys(values, table["value"]))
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
        self._check_values(table, context)
        return (in_samples(table, context) if composition else table), wanted

    def _read(self, names: list[str], cvs: set[str], context: Context) -> tuple[Table, list[str]]:
        """The table, and those of `names` that are its column of values."""
        own = {"value", fold_header(str(self.columns.get("value", "value")))}
        values = [name for name in names if fold_header(name) in own and name not in set(self.columns) - {"value"}]
        aliases = [name for name in names if name.casefold() in _VALUE_ALIASES and name not in values]
        try:
            return self._read_with([name for name in names if name not in values], cvs, context), values
        except InputError as error:
            # `estimate` is a further column beside `value`, and else holds the values.
            if not aliases or not any("no column 'value'" in problem for problem in error.problems):
                raise
        values.append(min(aliases, key=lambda name: _VALUE_ALIASES.index(name.casefold())))
        return self._read_with([name for name in names if name not in values], cvs, context), values

    def _read_with(self, further: list[str], cvs: set[str], context: Context) -> Table:
        composition = self.distribution == "multinomial"
        aliases = tuple(alias for alias in _VALUE_ALIASES if alias not in map(str.casefold, further))
        columns = [YEAR, SERIES, context.area_column(), AGE]
        if composition:
            classes = {label: label for label in self.share} if isinstance(self.share, Mapping) else None
            columns.append(Column("class", "label", False, choices=classes))
        columns += [Column("value", "number", allow_missing=True, aliases=aliases)]
        columns += [Column(n, "cv" if n in cvs else "number", required=False, allow_missing=True) for n in further]
        key = (
            "series",
            "area",
            *(("year", "age", "class") if composition else ("age", "year")),
            *["value", *further] * self.several_a_year,
        )
        repeats = self.several_a_year and self.distribution in _COUNTS  # equal counts are no sign of a slip
        return context.read(self, columns, key, "value" if composition else None, repeats=repeats)

    def _check_values(self, table: Table, context: Context) -> None:
        values, domain = table["value"], _DISTRIBUTIONS[self.distribution][2]
        outside = np.array([not domain.holds(value) for value in values.tolist()])
        hint = " If the values are percentages, divide them by 100." if domain.upper == 1 < values.max() else ""
        if codes := [value for value in values[outside].tolist() if is_code(value)]:
            hint = f" If {codes[0]:.8g} marks a missing value, set `missing_values = [{codes[0]:.8g}]`."
        refuse_rows(table, outside, f"a {self.distribution} value must be {domain}, but is {{:g}}.{hint}", values)
        if self.distribution in _COUNTS and not (self.distribution == "multinomial" and self.trials):
            if says_percent(header := table.headers.get("value", "")):
                context.doubt(
                    f"{table.name}: a {self.distribution} value is a count, but the header {quote(header)} says "
                    "percent. Give the numbers of whales, under a header that says so."
                )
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


def _only_for(column: str, label: int, tree: Node) -> Node:
    own = Node("compare", ("==",), (Node("name", column), Node("number", float(label))))
    return Node("where", None, (own, tree, Node("number", 0.0)))
