"""Tables and JSON for other programs."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.io.atomic import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell


def write_csv(path: Path, table: pd.DataFrame) -> Path:
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    return write_atomically(path, table.rename(columns=_as_text).to_csv(index=False).encode())


def plain(value: Any) -> Any:
    """Python's own types only, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def strict_json(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False, indent=1)


def number_key(number: float) -> str:
    """200 for 200.0, and 0.05 for 0.05."""
    return f"{number:.12g}"


def readable(cell: Any) -> str:
    """A table cell for people."""
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, float | np.floating):
        if math.isnan(cell):
            return ""
        if math.isinf(cell):
            return "∞" if cell > 0 else "−∞"
        size = abs(float(cell))
        return f"{cell:,.0f}" if 1000 <= size < 1e12 else f"{cell:.5g}" if size >= 100 else f"{cell:.4g}"
    return "" if cell is None else str(cell)
