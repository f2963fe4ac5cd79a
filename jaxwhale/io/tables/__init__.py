"""The one reader of users' data tables: it gives what the clean file would give, or says what is unclear."""

from jaxwhale.io.tables.files import read_bytes
from jaxwhale.io.tables.frames import frame_to_csv, stored_name
from jaxwhale.io.tables.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, MAX_UNPACKED_BYTES
from jaxwhale.io.tables.matrix import read_matrix
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.reader import read_table
from jaxwhale.io.tables.schema import Column, Table

__all__ = [
    "MAX_BYTES",
    "MAX_CELLS",
    "MAX_COLUMNS",
    "MAX_ROWS",
    "MAX_UNPACKED_BYTES",
    "Column",
    "Table",
    "TableOptions",
    "frame_to_csv",
    "read_bytes",
    "read_matrix",
    "read_table",
    "stored_name",
]
