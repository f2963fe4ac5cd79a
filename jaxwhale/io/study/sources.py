"""What the sections of a study need in order to read their tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.dynamics.base import SEXES, Dynamics
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.dynamics import ALL
from jaxwhale.io.study.fields import Reading, Section, label_key
from jaxwhale.io.tables import Column, Table, TableOptions, frame_to_csv, read_bytes, read_table

SEX_LABELS = {spelling: sex for sex in SEXES for spelling in (sex, sex[0], f"{sex}s")}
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
        """`settings` with each DataFrame stored as a CSV file, so that later edits to it change nothing."""
        if not isinstance(settings, Mapping):
            return settings
        settings = {key: self.frozen(value, f"{place}.{key}".lstrip(".")) for key, value in settings.items()}
        if isinstance(settings.get("table"), Path):
            settings["table"] = str(settings["table"])
        if isinstance(frame := settings.get("table"), pd.DataFrame):
            name = f"{place} (DataFrame)"
            self.contents[name] = frame_to_csv(frame)
            settings = {"decimal": ".", **settings, "table": name, "delimiter": ",", "encoding": "utf-8"}
        return settings


@dataclass
class Context:
    reading: Reading
    files: Files
    years: tuple[int, int]
    dynamics: Dynamics
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    components: list[tuple[str, str, bool]] = field(default_factory=list)  # the arguments of each `component` call
    recorded: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the largest catches [year, sex, ground]
    catches_complete: bool = True

    @property
    def members(self) -> dict[str, tuple[str, ...]]:
        areas = self.dynamics.areas
        return {area: (area,) for area in areas} | self.dynamics.groups | {ALL: areas}

    def area_column(self, name: str = "area", *, required: bool = False) -> Column:
        choices = {label: label for label in self.members}
        return Column(name, "label", required=required, choices=choices, sums=True, aliases=("stock", "ground"))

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
        """The area label of each row, from its column or else from the section's `area`."""
        if "area" in table and area is not None:
            raise self.reading.error(f"{place}.area", f"{table.name} has an area column too. Keep one of the two.")
        if "area" not in table and area is None and len(self.dynamics.areas) > 1:
            raise self.reading.error(
                place, f"{table.name} has no area column. Add one, or set area (perhaps to 'all')."
            )
        return table["area"] if "area" in table else np.full(len(table), area or ALL, object)

    def weights_by_row(self, labels: np.ndarray, place: str) -> np.ndarray:
        weights = {label: self.area_weights(label, f"{place}.area") for label in set(labels)}
        return np.array([weights[label] for label in labels])

    def component(self, name: str | None, place: str, or_rate: bool = False) -> str:
        self.components.append((name or self.dynamics.main_component, f"{place}.component", or_rate))
        return self.components[-1][0]

    def read(
        self, section: TableSection, columns: Sequence[Column], key: Sequence[str], value: str | None = None
    ) -> Table:
        """The table, within the section's years. Rows outside the model's years are refused."""
        name = str(section.table)
        table = read_table(self.files.get(name), name, section, columns, key=key, value=value)
        year_columns = [column.name for column in columns if column.kind == "year"]
        if section.years is not None:
            first, last = section.years
            inside = np.all([(table[c] >= first) & (table[c] <= last) for c in year_columns], axis=0)
            if not inside.all():
                note = f"{(~inside).sum()} rows outside {first}-{last} left out by 'years'"
                table = replace(rows_of(table, inside), notes=(*table.notes, note))
        first, last = self.years
        for column in year_columns:
            cause = (
                f"{column} {{}} is outside the model's years, {first} to {last}. Correct it, widen the study's "
                "'years', or set 'years' in this table's section to leave such rows out."
            )
            refuse_rows(table, (table[column] < first) | (table[column] > last), cause, table[column])
        if not len(table):
            raise InputError(f"{name}: no rows are left to use.")
        self.understood.append("; ".join([f"{name}: {len(table)} rows", *table.notes]))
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
