"""What the sections of a study need in order to read their tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.dynamics.base import SEXES, Dynamics
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import ALL, Reading, Section, label_key
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.io.tables import Column, Table, TableOptions, frame_to_csv, read_bytes, read_table, stored_name
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.vocabulary import names_a_total
from jaxwhale.numerics.expressions import Node

SEX_LABELS = {spelling: sex for sex in SEXES for spelling in (sex, sex[0], f"{sex}s")}
AREA_ADVICE = "If the rows all lie in one area of the model under another name, set `area` in the section."
_MOST_ROWS_NAMED = 10


class TableSection(TableOptions, Section):
    years: fields.Years | None = None  # keep only these


@dataclass
class Files:
    """The bytes of every input, kept so that a saved result can carry them."""

    folder: Path | None
    contents: dict[str, bytes] = field(default_factory=dict)

    def get(self, name: str) -> bytes:
        if name not in self.contents:
            if self.folder is None:
                raise InputError(f"{name}: this file is not among those stored with the result.")
            self.contents[name] = read_bytes(self.folder / name)
        return self.contents[name]

    def frozen(self, settings: Any, place: str = "") -> Any:
        """`settings` with each DataFrame or Series stored as a CSV file, so that later edits to it change nothing."""
        if not isinstance(settings, Mapping):
            return settings
        settings = {key: self.frozen(value, f"{place}.{key}".lstrip(".")) for key, value in settings.items()}
        if isinstance(settings.get("table"), Path):
            settings["table"] = str(settings["table"])
        if isinstance(settings.get("skip_rows"), range):
            settings["skip_rows"] = list(settings["skip_rows"])
        if isinstance(frame := settings.get("table"), pd.DataFrame | pd.Series):
            name = stored_name(frame, place)
            self.contents[name] = frame_to_csv(frame, name)
            settings = {"decimal": ".", **settings, "table": name, "delimiter": ",", "encoding": "utf-8"}
        return settings


@dataclass
class Context:
    reading: Reading
    files: Files
    years: tuple[int, int]
    dynamics: Dynamics
    vocabulary: Vocabulary
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    components: list[tuple[str, str, bool]] = field(default_factory=list)  # the arguments of each `component` call
    recorded: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the largest catches [year, sex, ground]
    survey_cvs: dict[str, Any] = field(default_factory=dict)  # from `survey_errors`; None where a sigma is a parameter
    catches_complete: bool = True
    indices_by_cv_alone: bool = False  # as in the recipe
    catch_records: list[Any] = field(default_factory=list)  # for the rules: each table's catches, with those left out
    # The place, the expression and the rows' data of each setting of a measurement that serves as a CV.
    cv_settings: list[tuple[str, Node, dict[str, Any]]] = field(default_factory=list)

    @property
    def strict(self) -> bool:
        """False for the model of a saved result, which must open even if its tables would now be doubted."""
        return not self.reading.reopened

    def doubt(self, message: str) -> None:
        """Refuse input that has two readings."""
        if self.strict:
            raise InputError(message)
        self.warnings.append(message)

    def written_out(self, tree: Node) -> Node:
        """With each formula in place of its name."""
        formulas = self.vocabulary.formulas
        if tree.kind == "name" and tree.value in formulas:
            return self.written_out(formulas[tree.value].tree)
        return tree._replace(arguments=tuple(map(self.written_out, tree.arguments)))

    @property
    def members(self) -> dict[str, tuple[str, ...]]:
        areas = self.dynamics.areas
        return {area: (area,) for area in areas} | self.dynamics.groups | {ALL: areas}

    @property
    def flows(self) -> tuple[str, ...]:
        """The components that count what happens in a year."""
        return replace(self.dynamics, extras=frozenset(self.dynamics.optional)).counted_flows

    def area_column(self, name: str = "area", *, required: bool = False) -> Column:
        choices = {label: label for label in self.members}
        return Column(
            name,
            "label",
            required=required,
            choices=choices,
            sums=True,
            aliases=("stock", "ground"),
            advice=AREA_ADVICE,
        )

    def area_weights(self, label: str | None, place: str) -> np.ndarray:
        """1 for each area that the label, or the sum of labels, covers."""
        members = {label_key(name): areas for name, areas in self.members.items()}
        covered: list[str] = []
        for part in (label or ALL).split("+"):
            if label_key(part) not in members:
                raise self.reading.error(place, f"unknown area '{part}'. {suggestion(part, self.members)}")
            covered += members[label_key(part)]
        return np.isin(self.dynamics.areas, covered).astype(float)

    def row_areas(self, table: Table, area: str | None, place: str) -> np.ndarray:
        """The area label of each row: the section's `area`, or else its column's."""
        if area is None:
            if "area" not in table and len(self.dynamics.areas) > 1:
                raise self.reading.error(place, no_area(table, self.members))
            return table["area"] if "area" in table else np.full(len(table), ALL, object)
        if "area" in table:
            target = self.area_weights(area, f"{place}.area")
            known = [x for x in dict.fromkeys(table["area"]) if all(part in self.members for part in x.split("+"))]
            moved = [label for label in known if (self.area_weights(label, place) != target).any()]
            self.override_area(table, area, moved, place)
        return np.full(len(table), area, object)

    def override_area(self, table: Table, area: str, moved: list[str], place: str) -> None:
        """Say that `area` replaces the table's column. `moved` are its labels that name another area of the model."""
        labels = list(dict.fromkeys(table["area"]))
        shown = listing(map(quote, labels))
        # In a model of one area, names that it does not know can only be parts of that area.
        parts = len(self.dynamics.areas) == 1 and not any(x in self.members or names_a_total(x) for x in labels)
        if len(labels) > 1 and not parts and "area" not in table.picked:
            raise self.reading.error(
                f"{place}.area",
                f"{table.name} has rows for {shown}, so area = '{area}' could pick rows or move them all there. "
                "To keep each row in its own area, remove this key. To count some or all of them "
                f"for '{area}', list their areas in `where = {{ area = [...] }}`.",
            )
        told = self.warnings if moved or len(labels) > 1 else self.understood
        told.append(f"{place}: the rows of {table.name} for {shown} all count for '{area}', as `area` says.")

    def coverage(self, labels: np.ndarray, place: str) -> dict[str, Any]:
        """An observation's fields for the areas of its rows."""
        weights = {label: self.area_weights(label, f"{place}.area") for label in set(labels)}
        spanning = any(row.sum() > 1 for row in weights.values())
        return {"areas": np.array([weights[label] for label in labels]), "spanning": spanning}

    def component(self, name: str | None, place: str, or_rate: bool = False) -> str:
        self.components.append((name or self.dynamics.main_component, f"{place}.component", or_rate))
        return self.components[-1][0]

    def read(
        self,
        section: TableSection,
        columns: Sequence[Column],
        key: Sequence[str],
        value: str | None = None,
        *,
        any_year: bool = False,
        repeats: bool = False,
    ) -> Table:
        """The table, within the section's years. Rows outside the model's years are refused, unless `any_year`."""
        name = str(section.table)
        if getattr(section, "area", None) is not None:
            columns = [replace(column, other_labels=True) if column.name == "area" else column for column in columns]
        table = read_table(
            self.files.get(name),
            name,
            section,
            columns,
            key=key,
            value=value,
            repeats=repeats,
            years=section.years,
            strict=self.strict,
            integer_na_is_number=self.reading.integer_na_is_number,
        )
        year_columns = [column.name for column in columns if column.kind == "year" and column.name in table]
        if section.years is not None and year_columns:
            first, last = section.years
            inside = np.all([(table[c] >= first) & (table[c] <= last) for c in year_columns], axis=0)
            if not inside.all():
                note = f"{(~inside).sum()} rows outside {first}-{last} left out by 'years'"
                table = replace(rows_of(table, inside), notes=(*table.notes, note))
        first, last = self.years
        for column in () if any_year else year_columns:
            cause = (
                f"{column} {{}} is outside the model's years, {first} to {last}. Correct it, or widen the study's "
                "'years'. Only if the model is to know nothing of such rows, set 'years' in this table's section."
            )
            refuse_rows(table, (table[column] < first) | (table[column] > last), cause, table[column])
        if not len(table):
            raise InputError(f"{name}: no rows are left to use.")
        self.understood.append("; ".join([f"{name}: {len(table)} rows", *table.notes]))
        self.warnings += table.warnings
        return table

    def without_missing(self, table: Table, column: str) -> Table:
        """An empty cell is a gap, never a zero. The user is told."""
        missing = np.isnan(table[column])
        if missing.all():
            raise InputError(f"{table.name}: every '{column}' is empty.")
        if missing.any():
            rows = sorted(set(table.rows[missing].tolist()))
            listed = ", ".join(map(str, rows[:_MOST_ROWS_NAMED])) + ", ..." * (len(rows) > _MOST_ROWS_NAMED)
            self.warnings.append(
                f"{table.name}: {missing.sum()} empty '{column}' cells are taken as missing (rows {listed})."
            )
        return rows_of(table, ~missing)


def no_area(table: Table, areas: Collection[str]) -> str:
    """Setting `area` is no remedy for a table that gives areas in some other way."""
    known = set(map(label_key, areas))
    if unused := [quote(header) for header in table.ignored if label_key(header) in known]:
        return (
            f"{table.name} has no area column, and {listing(unused)} is not used beside a column for all areas. "
            "If they hold all the whales, leave that column out with `skip_columns`."
        )
    return (
        f"{table.name} has no area column. Add one, or name its header in `columns`. "
        f"If every row is of the same area, set `area` to one of {listing(areas)}."
    )


def rows_of(table: Table, keep: np.ndarray) -> Table:
    return replace(table, columns={name: column[keep] for name, column in table.columns.items()}, rows=table.rows[keep])


def refuse_rows(table: Table, bad: np.ndarray, cause: str, *details: np.ndarray) -> None:
    """Raise for the rows that are `bad`, with each row's `details` filled into the cause."""
    rows = np.flatnonzero(bad)
    problems = [
        f"{table.place(i)}: {cause.format(*(column[i] for column in details))}" for i in rows[:_MOST_ROWS_NAMED]
    ]
    if len(rows) > _MOST_ROWS_NAMED:
        problems.append(f"{table.name}: and {len(rows) - _MOST_ROWS_NAMED} more such rows.")
    if problems:
        raise InputError(*problems)


def positions(labels: np.ndarray, order: Sequence[str]) -> np.ndarray:
    place = {label: i for i, label in enumerate(order)}
    return np.array([place[label] for label in labels], int)


def year_ranges(years: Sequence[int]) -> str:
    runs = np.split(np.array(years), np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
