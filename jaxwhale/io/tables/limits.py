"""Sizes far above real use, past which a table is refused before it can exhaust time or memory."""

from jaxwhale.errors import InputError

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 10_000_000
MAX_PROBLEMS = 20
MAX_HEADER_ROW = 200


def check_size(name: str, *, size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES:
        limit = f"{MAX_BYTES // 10**6} MB"
    elif rows > MAX_ROWS:
        limit = f"{MAX_ROWS:,} rows"
    elif columns > MAX_COLUMNS:
        limit = f"{MAX_COLUMNS:,} columns"
    elif cells > MAX_CELLS:
        limit = f"{MAX_CELLS:,} cells"
    else:
        return
    raise InputError(f"{name}: the table is over the limit of {limit}. Keep only what the assessment uses.")
