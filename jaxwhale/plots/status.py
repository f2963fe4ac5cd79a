"""The figures that open a report: the stock's whole story, and the scenarios side by side."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxwhale.plots.style import (
    BLUE,
    DASHES,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    RED,
    Plot,
    by_row,
    legend,
    panels,
    percent,
    tick,
)
from jaxwhale.plots.trajectories import catches_to_show

_HEADROOM = 1.6  # over the central lines; a wider band is cut, or it would flatten them


class Story(NamedTuple):
    """Of all areas together. Every table has a `year`, and any may be empty."""

    history: pd.DataFrame  # centre, lower, upper
    floor: pd.DataFrame  # centre: the path at a bootstrap bound
    data: pd.DataFrame  # value, lower, upper, kind: survey, scaled survey or scaled index
    other_years: np.ndarray  # with data that are not about its size
    catches: pd.DataFrame  # catch
    future: pd.DataFrame  # catch, median, lower, upper
    quantity: str
    unit: str
    level: float
    centre: str  # median, of a posterior; or estimate, with an interval from standard errors


def story(told: Story, *, narrow: bool = False) -> Figure:
    figure = Plot((4.1, 4.6) if narrow else (7.0, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3.4, 1))
    _stock(top, told)
    _data(top, told)
    tallest = [told.history["centre"], told.floor["centre"], told.future["median"], told.data["value"]]
    top.set_ylim(0, min(top.get_ylim()[1], _HEADROOM * np.nanmax([1e-9, *np.concatenate(tallest)])))
    years = told.catches["year"].to_numpy()
    bottom.stairs(told.catches["catch"], np.append(years, years[-1] + 1) - 0.5, fill=True, color=GREY)
    bottom.set_ylim(0, 1.05 * told.catches["catch"].max() or 1)
    top.set_title(f"{told.quantity} ({told.unit})")
    bottom.set_title(f"Catch ({told.unit} a year)")
    bottom.set_xlabel("Year", loc="left" if narrow else "center")
    bottom.xaxis.set_major_locator(MaxNLocator(4 if narrow else 8, integer=True, steps=[1, 2, 5, 10]))
    bottom.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    for ax, count in ((top, 5), (bottom, 2)):
        ax.yaxis.set_major_locator(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
    return legend(figure, 2 if narrow else 3)


def _stock(ax: Axes, told: Story) -> None:
    history, future = told.history, told.future
    if len(history):
        line = ax.plot(history["year"], history["centre"], color=INK)[0]
        interval = f", {percent(told.level)} interval" if history["lower"].notna().any() else ""
        line.set_label(told.centre + interval)
        ax.fill_between(history["year"], history["lower"], history["upper"], color=INK, alpha=0.13, linewidth=0)
    if len(told.floor):
        ax.plot(told.floor["year"], told.floor["centre"], "--", color=BLUE, label="5% lower bound")
    for i, catch in enumerate(catches_to_show(future["catch"], 3)):
        rows, colour = future[future["catch"] == catch], PALETTE[i % 6]
        label = f"future catch {catch if isinstance(catch, str) else tick(catch)}"
        ax.plot(rows["year"], rows["median"], DASHES[i % 4], color=colour, label=label)
        ax.fill_between(rows["year"], rows["lower"], rows["upper"], color=colour, alpha=0.13, linewidth=0)
    if len(future):
        ax.axvline(future["year"].min(), color=GREY, linewidth=0.8)


def _data(ax: Axes, told: Story) -> None:
    for kind, colour, face in (("index", GREY, "none"), ("survey", INK, INK)):
        if len(rows := told.data[told.data["kind"] == f"scaled {kind}"]):
            style: dict[str, Any] = {"color": colour, "markerfacecolor": face, "markeredgewidth": 0.7}
            ax.plot(
                rows["year"],
                rows["value"],
                "D" if kind == "survey" else "o",
                label=f"{kind}, scaled",
                **style,
            )
    if len(direct := told.data[told.data["kind"] == "survey"]):
        ax.vlines(direct["year"], direct["lower"], direct["upper"], color=INK, linewidth=0.8)
        ax.plot(direct["year"], direct["value"], "o", color=INK, markersize=4.5, label="survey, 95% interval")
    if len(years := told.other_years):
        ax.plot(years, 0 * years + 0.02, "|", color=INK, transform=ax.get_xaxis_transform(), label="other data")


def _down_the_side(titles: list[str], x: str, names: list[str]) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(titles, x)
    figure.set_figheight(1.4 + 0.24 * len(names))
    for ax in axes:
        by_row(ax, [name * (ax is axes[0]) for name in names])
        ax.grid(axis="y", color="#E8EAED", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def scenarios(status: pd.DataFrame) -> Figure:
    """Columns: name, panel, estimate, lower, upper, at_least, basis, trusted; and `percent`, for its axis."""
    names, groups = list(status["name"].unique()), status.groupby("panel", sort=False)
    figure, axes = _down_the_side([str(title) for title, _ in groups], "Estimates and intervals", names)
    kinds = np.where(status["trusted"], status["basis"], "not to be trusted")
    looks = {"posterior": ("o", BLUE), "fit": ("s", INK), "not to be trusted": ("x", RED)}
    for ax, (_, rows) in zip(axes, groups, strict=True):
        for kind, (marker, colour) in looks.items():
            own = rows[kinds[rows.index] == kind].dropna(subset="estimate")
            if len(own):
                places = [names.index(name) for name in own["name"]]
                ax.hlines(places, own["lower"], own["upper"], color=colour)
                ax.plot(own["estimate"], places, marker, color=colour, markersize=4.5, label=kind)
        if len(bounded := rows.dropna(subset="at_least")):
            places = [names.index(name) for name in bounded["name"]]
            ax.plot(bounded["at_least"], places, ">", color=ORANGE, markersize=5, label="5% lower bound")
        ax.axvline(0, color=GREY, linewidth=0.8)
        if rows["percent"].all():
            ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{tick(100 * value)}%"))
    return legend(figure)


def trials(statistics: pd.DataFrame) -> Figure:
    """Indexed by scenario and rule, with a column for each panel."""
    names = list(statistics.index.unique(0))
    figure, axes = _down_the_side(list(statistics), "Share of the size that each trial is judged against", names)
    for ax, column in zip(axes, statistics, strict=True):
        for i, (rule, rows) in enumerate(statistics[column].groupby(level=1, sort=False)):
            places = [names.index(name) for name in rows.index.get_level_values(0)]
            ax.plot(rows, places, "osD^v"[i % 5], color=PALETTE[i % 6], markersize=4.5, label=str(rule), clip_on=False)
        ax.set_xlim(left=0)
    return legend(figure)
