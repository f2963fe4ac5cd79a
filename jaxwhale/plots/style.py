"""One look for every figure."""

import io
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE = PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
GREY, INK = "#8A8F98", "#1F2328"
DASHES = ("-", "--", "-.", ":")
_MOST_PANELS = 48
_LOCK = threading.RLock()  # Matplotlib's settings are global

_SETTINGS: Any = {
    "text.parse_math": False,  # a label with dollar signs is text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.labelsize": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 3.5,
}


class Plot(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


@contextmanager
def drawing() -> Iterator[None]:
    with _LOCK, mpl.rc_context(_SETTINGS):
        yield


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    # In SVG the text is left to the browser, whose fonts cover every script.
    with drawing(), mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()


def panels(
    titles: Sequence[str], x: str = "", y: str = "", *, years: bool = False, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, up to a limit that the figure states; zip the axes with your data."""
    count = min(max(len(titles), 1), _MOST_PANELS)
    columns = columns or (count if count <= 3 else 2 if count == 4 else 4 if count in (7, 8) or count > 9 else 3)
    rows = -(-count // columns)
    figure = Plot((7.0 if count == 1 else 9.0, 3.6 if rows == 1 else 0.8 + 2.1 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(textwrap.fill(textwrap.shorten(title, 200, placeholder="…"), 108 // columns))
        ax.xaxis.set_major_locator(MaxNLocator(7 if count == 1 else 4, integer=years, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}" if years else tick(value)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
    if len(titles) > count:
        x += f" (the first {count} of {len(titles)} panels)"
    if count == 1:
        axes[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x)
        figure.supylabel(y)
    return figure, axes


def by_row(ax: Axes, labels: list[str]) -> np.ndarray:
    """The places of labels down the side."""
    ax.set_yticks(np.arange(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return np.arange(len(labels))


def tick(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{round(value, 12) + 0:.5g}"


def legend(figure: Figure, columns: int = 4) -> Figure:
    """One legend above all panels."""
    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            list(entries.values()), list(entries), loc="outside upper center", ncols=min(len(entries), columns)
        )
    return figure


def stamp(figure: Figure, *, synthetic: bool, trusted: bool = True) -> Figure:
    """A remark that stays with the figure wherever it is pasted."""
    if remarks := ["synthetic data"] * synthetic + ["not to be trusted"] * (not trusted):
        figure.text(0.995, 0.005, "; ".join(remarks).upper(), ha="right", va="bottom", color=RED, size=8, weight="bold")
    return figure


def percent(level: float) -> str:
    return f"{100 * level:g}%"
