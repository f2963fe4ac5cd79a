"""The message for a column that is absent. It names a header to use only where no other could be meant."""

import json
import re
from collections.abc import Sequence

from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.rivals import candidates, names_years
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.totals import hidden_total, mismatch
from jaxwhale.io.tables.vocabulary import names_a_bound, names_a_scale, names_a_total, words

_ROUGH_NUMBER = re.compile(r"(\W|ca?\.? ?)*[0-9][0-9.,]*\W*")
_NO_FLEET = re.compile(
    r"\b(struck(?! (and |but )?lost)|strikes|rate|ratio|share|factor|per|[cs]pue|index|estimate|abundance|mean|average"
    r"|oil|barrels|tonnes|tons|length|weight|sampled|sexed|pregnant|which|corrected|revised|original|official|true"
    r"|blue|fin|sei|minke|sperm|humpback|bryde|bowhead|gr[ae]y|right)\b"
)


def missing_column(
    grid: Grid,
    header: Row,
    body: Sequence[Row],
    column: Column,
    absent: Sequence[Column],
    unused: list[int],
    numeric: list[int],
) -> str:
    """`unused` and `numeric` are positions."""
    alone = sum(other.required for other in absent) == 1
    headers = [cell for cell in header.cells if cell]
    if column.kind == "year":
        fitting = [i for i in unused if names_years(header, body, i)]
    elif column.kind == "label":
        fitting = [i for i in unused if i not in numeric] or unused
    else:
        # A column of '<5' and 'ca. 9' holds data too.
        rough = [i for i in unused if i in numeric or any(_ROUGH_NUMBER.fullmatch(row.at(i)) for row in body)]
        fitting = candidates(header, body, rough)
    named = [i for i in fitting if set(words(column.name)) <= set(words(header.cells[i]))]
    if column.kind in ("year", "label") and len(named) == 1:
        fitting = named
    if column.kind != "year" and any(names_a_scale(header.cells[i]) for i in fitting):
        scaled = listing(quote(header.cells[i]) for i in fitting if names_a_scale(header.cells[i]))
        remedy = f"{scaled} is not in plain units. Convert the numbers, and head them '{column.name}'."
    elif len(fitting) == 1 and (alone or fitting == named):
        remedy = f"If {quote(header.cells[fitting[0]])} holds it, set {_setting(column, header.cells[fitting[0]])}."
    elif len(fitting) > 1 and alone and column.additive and column.name not in ("low", "high"):
        remedy = _adding_up(header, body, column, absent, fitting)
    else:
        choices = " or ".join(quote(header.cells[i]) for i in fitting[:12])
        remedy = f"It could be {choices}. " * (len(fitting) > 1)
        remedy += f"Add it, or name its header with {_setting(column, '...')}."
    if all(map(looks_numeric, headers)) or (looks_numeric(headers[0]) and looks_numeric(headers[-1])):
        remedy = "Add a header row that names the columns."
    elif grid.origin and column.kind in ("year", "label"):
        remedy += " If it is the index, give the index that name."
    elif len(headers) == 1 and grid.delimiter and not grid.origin:
        remedy += " If the row should have split into several cells, set `delimiter`."
    hint = grid.report.hint_for(*headers)
    return f"there is no column '{column.name}' among the headers {listing(map(quote, headers))}. {remedy}{hint}"


def _setting(column: Column, headers: str | list[str]) -> str:
    return f"`columns = {{ {column.name} = {json.dumps(headers, ensure_ascii=False)} }}`"


def _adding_up(header: Row, body: Sequence[Row], column: Column, absent: Sequence[Column], fitting: list[int]) -> str:
    totals = [i for i in fitting if names_a_total(header.cells[i])]
    parts = [i for i in fitting if i not in totals]
    choose = f"List the columns to add up, each whale once, in {_setting(column, ['...', '...'])}."
    if bounds := [quote(header.cells[i]) for i in fitting if names_a_bound(header.cells[i])]:
        return f"{listing(bounds)} may be alternatives to other columns. {choose}"
    for key in (other for other in absent if len(set((other.choices or {}).values())) > 1):
        labels = [f" {' '.join(words(label))} " for label in key.choices or () if len(label) > 1]
        if any(label in f" {' '.join(words(header.cells[i]))} " for i in fitting for label in labels):
            return f"Some headers name the {key.name}, which adding them up would lose. Use a column '{key.name}'."
    if odd := [quote(header.cells[i]) for i in parts if _NO_FLEET.search(" ".join(words(header.cells[i])))]:
        return f"{listing(odd)} may overlap with other columns, or not be catches of this stock. {choose}"
    if len(totals) == 1 and parts:
        if cause := mismatch(header, body, totals[0], parts):
            return f"The total and its parts differ: {cause}. {choose}"
        return f"The others add up to the total, so set {_setting(column, header.cells[totals[0]])}."
    if totals:
        return f"{listing(quote(header.cells[i]) for i in totals)} may include other columns. {choose}"
    if doubt := hidden_total(header, body, parts):
        return f"{doubt}, and may be their total. {choose}"
    every = _setting(column, [header.cells[i] for i in parts])
    return f"If each column holds other whales, such as one fleet's, add them up with {every}."
