"""Published figures, to be shown beside a study's own."""

import numpy as np
import pandas as pd

from jaxwhale.io.study.sources import Files
from jaxwhale.io.tables import Column, TableOptions, read_table

_STEPS = ("fit", "profile", "sample", "sir", "project", "compare")
_NUMBERS = ("catch", "value", "lower", "upper")


def read_published(options: TableOptions | None, files: Files) -> pd.DataFrame:
    """Columns: scenario, step, name, catch, value, lower, upper. Empty if the study has none."""
    if options is None:
        return pd.DataFrame(
            {name: np.zeros(0, object) for name in ("scenario", "step", "name")} | dict.fromkeys(_NUMBERS, 0.0)
        )
    columns = [Column("scenario", "label"), Column("step", "label", choices={step: step for step in _STEPS})]
    columns += [
        Column("name", "label"),
        *(Column(name, "number", name == "value", allow_missing=True) for name in _NUMBERS),
    ]
    name = str(options.table)
    table = read_table(files.get(name), name, options, columns, key=("scenario", "step", "name", "catch"))
    return pd.DataFrame(dict.fromkeys(_NUMBERS, np.nan) | table.columns)
