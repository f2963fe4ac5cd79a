"""The pieces that the template shows. In a cell, what follows a line break is shown smaller, under it."""

import base64
import re
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from jaxwhale.io.export import readable
from jaxwhale.plots.style import render
from jaxwhale.report.digits import significant

_NUMBER = re.compile(r"[\d−<>∞≥\[-]")
_WRAPPED = 26  # characters: a longer label takes further lines


class Block(NamedTuple):
    kind: str  # heading, text, verdict, points, list (of warnings), alerts, table or figure
    caption: str
    body: Any = None
    trusted: bool = True


def table(
    caption: str,
    frame: pd.DataFrame,
    trusted: bool = True,
    *,
    digits: int | None = None,
    shades: pd.DataFrame | None = None,
) -> Block:
    """`digits` are for the numbers that are not text already. `shades`, from 0 to 1, tint the cells of `frame`."""

    def text(cell: Any) -> str:
        return significant(cell, digits) if isinstance(cell, float) else readable(cell)

    keys = 0 if frame.index.names == [None] else frame.index.nlevels
    frame = frame.reset_index(drop=not keys, allow_duplicates=True)
    rows = [list(map(text, row)) for row in frame.itertuples(index=False)]
    headers = [str(name).replace("published_", "published ").replace("_%", " %") for name in frame]
    classes, width = [], 0
    for position, header in enumerate(headers):
        cells = [row[position] for row in rows]
        longest = max((len(cell.partition("\n")[0]) for cell in cells), default=0)
        numeric = [bool(_NUMBER.match(cell)) for cell in cells if cell]
        words = position < keys or not any(numeric) or (longest > _WRAPPED and not all(numeric))
        classes.append("" if not words else "prose" if longest > _WRAPPED else "label")
        width += 2 + max(
            min(longest, _WRAPPED), *(len(word) for text in (header, *cells, "0") for word in text.split())
        )
    tints = [[0.0] * keys + list(row) for row in shades.fillna(0).to_numpy()] if shades is not None else None
    return Block(
        "table",
        caption,
        {"columns": headers, "rows": rows, "classes": classes, "width": width, "tints": tints},
        trusted,
    )


def figure(caption: str, drawn: Figure, narrow: Figure | None = None) -> Block:
    """`narrow` takes its place on a telephone."""
    pictures = [None if one is None else base64.b64encode(render(one, "svg")).decode() for one in (drawn, narrow)]
    return Block("figure", caption, {"svg": pictures[0], "narrow": pictures[1], "wide": drawn.get_figwidth() > 7})
