"""DataFrames and Series, which are read through their CSV form so that a stored copy cannot read differently."""

import csv
import io
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.errors import InputError
from jaxwhale.io.tables.limits import check_size
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.io.tables.years import is_calendar_year

_TIMES = ("", "date", "time", "datetime", "period")


def stored_name(table: pd.DataFrame | pd.Series, place: str) -> str:
    return f"{place} ({origin_of(table, place)})"


def origin_of(content: object, name: str) -> str | None:
    """The kind of pandas object that `content` is, or that it is the stored copy of."""
    kinds = (
        kind for kind in (pd.DataFrame, pd.Series) if isinstance(content, kind) or name.endswith(f" ({kind.__name__})")
    )
    return next((kind.__name__ for kind in kinds), None)


def frame_to_csv(table: pd.DataFrame | pd.Series, name: str = "DataFrame") -> bytes:
    """UTF-8 CSV with decimal points and every digit. An index is a column unless it only numbers the rows."""
    frame = _series_to_frame(table, name) if isinstance(table, pd.Series) else table
    check_size(name, rows=len(frame), columns=frame.shape[1], cells=frame.size)
    headers = [_header(header) for header in frame.columns]
    has_year = any(fold_header(_text(header)) in ("year", "season") for header in (*headers, *frame.index.names))
    data = [_column(header, frame.iloc[:, i]) for i, header in enumerate(headers)]
    index = []
    for level, header in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if header is None and pd.api.types.is_integer_dtype(values):
            continue
        if _holds_times(values) and not has_year and fold_header(_text(header)) in _TIMES:
            header = "year"
        if (column := _column(_text(header), values)) not in data:
            index.append(column)
    out = io.StringIO()
    csv.writer(out).writerows(zip(*index, *data, strict=True))
    return out.getvalue().encode("utf-8", "backslashreplace")


def _series_to_frame(series: pd.Series, name: str) -> pd.DataFrame:
    levels = list(series.index.names)
    for level, header in enumerate(levels):
        values = series.index.get_level_values(level)
        if header is None and not _holds_times(values):
            if not all(is_calendar_year(_text(value)) for value in values.unique()):
                raise InputError(
                    f"{name}: the Series has an index without a name, which does not hold calendar years. Index it "
                    'by year, and name each level, as in `rename_axis("year")` or `rename_axis(["year", "area"])`.'
                )
            levels[level] = "year"
    return series.rename_axis(levels).to_frame(_header(series.name) or "value")


def _holds_times(values: pd.Series | pd.Index) -> bool:
    return pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date", "period")


def _column(header: str, values: pd.Series | pd.Index) -> list[str]:
    as_years = _holds_times(values) and any(word in fold_header(header) for word in ("year", "season"))
    return [header, *map(_year if as_years else _text, values.array)]


def _year(time: Any) -> str:
    if pd.isna(time):
        return ""
    if isinstance(time, pd.Period):
        # A year that ends in June is a season, which `season_year` has to settle.
        first, last = (time.asfreq("D", end).year for end in ("start", "end"))
        return str(first) if first == last else f"{first}/{last}"
    return str(time.year)


def _header(name: object) -> str:
    return "_".join(filter(None, map(_text, name))) if isinstance(name, tuple) else _text(name)


def _text(value: object) -> str:
    if pd.isna(value) is True or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        # pandas turns whole numbers into floats beside a NaN, but label 1 must stay '1'.
        return str(value).removesuffix(".0")
    return str(value)
