"""Abundance, catches and projections over the years."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxwhale.plots.style import BLUE, DASHES, GREY, INK, ORANGE, PALETTE, legend, panels, percent, tick

_MOST_CATCHES = 4
_WIDEST_BAND = 2.0  # on the log scale; a wider one would flatten the line, and mean little


def _area_titles(table: pd.DataFrame) -> list[str]:
    areas = list(table["area"].unique())
    return [""] if areas == ["all"] else ["all together" if area == "all" else area for area in areas]


def _line_and_band(ax: Axes, rows: pd.DataFrame, colour: str, dash: str, label: str) -> None:
    ax.plot(rows["year"], rows["median" if "median" in rows else "estimate"], dash, color=colour, label=label)
    if "lower" in rows:
        ax.fill_between(rows["year"], rows["lower"], rows["upper"], color=colour, alpha=0.17, linewidth=0)


def _year_label(level: float | None, errors: bool = False) -> str:
    if errors:
        return "Year (bands are 95% intervals from standard errors)"
    return "Year" if level is None else f"Year (lines are medians, bands {percent(level)} intervals)"


def with_bands(table: pd.DataFrame, positive: bool, level: float = 0.95) -> pd.DataFrame:
    """From a fit's standard errors: symmetric, or so on the log scale."""
    if "standard_error" not in table:
        return table
    centre, width = table["estimate"], ndtri((1 + level) / 2) * table["standard_error"]
    if not positive:
        return table.assign(lower=centre - width, upper=centre + width)
    factor = np.exp((width / centre).where(width < _WIDEST_BAND * centre))
    return table.assign(lower=centre / factor, upper=centre * factor)


def abundance(table: pd.DataFrame, unit: str, level: float | None = None) -> Figure:
    table = with_bands(table, positive=True)
    components = list(table["component"].unique())
    if "1+" in components and components[0] != "total":
        components.remove("total")  # it would hide 1+
    figure, axes = panels(
        _area_titles(table), _year_label(level, "standard_error" in table), f"Abundance ({unit})", years=True
    )
    for ax, (_, area) in zip(axes, table.groupby("area", sort=False), strict=False):
        for i, component in enumerate(components):
            label = component.replace("_", " ") if len(components) > 1 else ""
            _line_and_band(ax, area[area["component"] == component], PALETTE[i % 6], DASHES[i % 4], label)
        ax.set_ylim(bottom=0)
    return legend(figure)


def yearly(table: pd.DataFrame, level: float | None = None) -> Figure:
    table = with_bands(table, positive=False)
    several = table["area"].nunique() > 1
    figure, axes = panels(
        list(table["name"].unique()), _year_label(level, "standard_error" in table), "Value", years=True
    )
    areas = list(table["area"].unique())
    for ax, (_, rows) in zip(axes, table.groupby("name", sort=False), strict=False):
        for area, own in rows.groupby("area", sort=False):
            i = areas.index(area)
            _line_and_band(ax, own, PALETTE[i % 6], DASHES[i % 4], str(area) if several else "")
    return legend(figure)


def catches(table: pd.DataFrame, unit: str) -> Figure:
    taken = table[table.groupby("area")["catch"].transform("sum") > 0]
    figure, axes = panels(_area_titles(taken), "Year", f"Catch ({unit} a year)", years=True)
    for ax, (_, area) in zip(axes, taken.groupby("area", sort=False), strict=False):
        below = np.zeros(area["year"].nunique())
        for colour, (sex, rows) in zip((BLUE, ORANGE), area.groupby("sex", sort=False), strict=False):
            edges, top = np.append(rows["year"], rows["year"].max() + 1) - 0.5, below + rows["catch"].to_numpy()
            ax.stairs(top, edges, baseline=below, fill=True, color=colour, label="" if sex == "both" else sex)
            below = top
    return legend(figure)


def catches_to_show(catches: pd.Series, most: int) -> list[float | str]:
    """Amounts from the least to the greatest, and every catch that has a name."""
    labels = catches.unique().tolist()
    amounts = sorted(label for label in labels if not isinstance(label, str))
    picks = np.unique(np.linspace(0, len(amounts) - 1, most).round().astype(int)) if amounts else ()
    return [*(amounts[i] for i in picks), *(label for label in labels if isinstance(label, str))]


def projection(history: pd.DataFrame, future: pd.DataFrame, unit: str, level: float, besides: str = "") -> Figure:
    shown = catches_to_show(future["catch"], _MOST_CATCHES)
    component = "".join(history["component"].unique()).replace("_", " ").capitalize()
    figure, axes = panels(_area_titles(future), _year_label(level), f"{component} abundance ({unit})", years=True)
    for ax, (name, area) in zip(axes, future.groupby("area", sort=False), strict=False):
        _line_and_band(ax, history[history["area"] == name], INK, "-", "")
        ax.axvline(area["year"].min(), color=GREY, linewidth=0.8)
        for i, amount in enumerate(shown):
            label = f"catch {amount if isinstance(amount, str) else tick(amount)}{besides}"
            _line_and_band(ax, area[area["catch"] == amount], PALETTE[i % 6], DASHES[i % 4], label)
        ax.set_ylim(bottom=0)
    return legend(figure)


def objectives(
    probabilities: dict[str, dict[float | str, float]], unit: str, labels: dict[str, str], besides: str = ""
) -> Figure:
    figure, axes = panels(
        [labels.get(name, name) for name in probabilities], f"Catch ({unit} a year){besides}", "Probability"
    )
    for ax, by_catch in zip(axes, probabilities.values(), strict=False):
        if any(isinstance(catch, str) for catch in by_catch):
            ax.bar([c if isinstance(c, str) else tick(c) for c in by_catch], list(by_catch.values()), color=BLUE)
        else:
            ax.plot(*zip(*sorted(by_catch.items()), strict=True), "o-", color=BLUE, clip_on=False)
        ax.set_ylim(0, 1)
    return figure
