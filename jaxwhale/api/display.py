"""How a model or a result shows itself in a notebook or a terminal."""

import html
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxwhale.io.export import readable


class Display(NamedTuple):
    """What the command line and the report show of a result."""

    title: str
    table: pd.DataFrame  # the summary, without its marks
    details: list[pd.DataFrame | str]
    shown: tuple[str, ...]  # the quantities that the study wants in front


def labelled(problems: Iterable[str], cautions: Iterable[str], notes: Iterable[str]) -> list[str]:
    groups = (("Not to be trusted", problems), ("Warning", cautions), ("Note", notes))
    return [f"{label}: {text}" for label, texts in groups for text in texts]


def as_html(
    title: str,
    parts: Iterable[pd.DataFrame | str],
    problems: tuple[str, ...],
    cautions: Iterable[str],
    notes: Iterable[str],
) -> str:
    lines = [f'<p style="color:#b3261e"><b>{html.escape(line)}</b></p>' for line in labelled(problems, (), ())]
    small = [f"<p><small>{html.escape(line)}</small></p>" for line in labelled((), cautions, notes)]
    return "".join([f"<p><b>{html.escape(title)}</b></p>", *lines, *map(_part, parts), *small])


def _part(part: pd.DataFrame | str) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"
    return part.map(readable).to_html(escape=True, index=not isinstance(part.index, pd.RangeIndex))
