"""DataFrames, which are read through their CSV form so that a stored copy cannot read differently."""

import csv
import io

import numpy as np
import pandas as pd

from jaxwhale.io.tables.limits import check_size


def frame_to_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8 CSV with decimal points and every digit. An index is a column unless it only numbers the rows."""
    check_size("DataFrame", rows=len(frame), columns=frame.shape[1], cells=frame.size)
    data = [[_header(name), *map(_text, frame.iloc[:, i].array)] for i, name in enumerate(frame.columns)]
    index = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and pd.api.types.is_integer_dtype(values):
            continue
        column = [_text(name), *map(_text, values.array)]
        if column not in data:
            index.append(column)
    out = io.StringIO()
    csv.writer(out).writerows(zip(*index, *data, strict=True))
    return out.getvalue().encode("utf-8", "backslashreplace")


def _header(name: object) -> str:
    return "_".join(filter(None, map(_text, name))) if isinstance(name, tuple) else _text(name)


def _text(value: object) -> str:
    if pd.isna(value) is True or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        # pandas turns whole numbers into floats beside a NaN, but label 1 must stay '1'.
        return str(value).removesuffix(".0")
    return str(value)
