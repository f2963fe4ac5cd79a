"""Fits to the data, and their residuals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxwhale.plots.style import BLUE, GREY, INK, legend, panels, percent

SERIES = ["observation", "series"]


def series_title(observation: object, series: object) -> str:
    return str(observation) if observation == series else f"{observation}: {series}"


def as_read(data: pd.DataFrame) -> Figure:
    groups = data.groupby(["table", "series"], sort=False)
    titles = [
        str(table) if series in ("all", str(table).partition(".")[2]) else f"{table}: {series}"
        for (table, series), _ in groups
    ]
    figure, axes = panels(titles, "Year", "Value, as it was read", years=True)
    for ax, ((table, _), rows) in zip(axes, groups, strict=False):
        if str(table).startswith("catches."):
            ax.stairs(rows["value"], np.append(rows["year"], rows["year"].max() + 1) - 0.5, fill=True, color=BLUE)
        else:
            ax.plot(rows["year"], rows["value"], "o", color=INK, clip_on=False)
        ax.set_ylim(bottom=min(0, rows["value"].min()))
    return figure


def fits(curves: pd.DataFrame, level: float | None = None) -> Figure:
    groups, measures = curves.groupby(SERIES, sort=False), curves["measure"].unique()
    shared = measures[0] if len(measures) == 1 else ""
    figure, axes = panels([series_title(*key) for key, _ in groups], "Year", shared, years=True)
    for ax, (_, rows) in zip(axes, groups, strict=False):
        if not shared:
            ax.set_ylabel(rows["measure"].iloc[0])
        line, points = rows.dropna(subset="predicted").sort_values("year"), rows.dropna(subset="observed")
        ax.plot(line["year"], line["predicted"], color=BLUE, label="model")
        if level is not None:
            label = f"{percent(level)} interval of the model"
            ax.fill_between(line["year"], line["lower"], line["upper"], color=BLUE, alpha=0.2, linewidth=0, label=label)
        if points["observed_lower"].notna().any():
            ends = points["observed_lower"], points["observed_upper"]
            ax.vlines(points["year"], *ends, color=GREY, linewidth=0.8, label="95% interval of the observation")
        ax.plot(points["year"], points["observed"], "o", color=INK, label="observed")
        ax.set_ylim(bottom=min(0, points["observed"].min(), line["predicted"].min()))
    return legend(figure)


def _independent(fitted: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """With the residuals that should be independent, and their label."""
    if "one_step_residual" in fitted:
        return fitted.assign(residual=fitted["one_step_residual"]), "One-step-ahead residual"
    return fitted, "Residual (standard deviations)"


def residuals(fitted: pd.DataFrame) -> Figure:
    fitted, label = _independent(fitted)
    groups = fitted.groupby(SERIES, sort=False)
    figure, axes = panels([series_title(*key) for key, _ in groups], "Year", label, years=True)
    for ax, (_, rows) in zip(axes, groups, strict=False):
        ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.12, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.vlines(rows["year"], 0, rows["residual"], color=BLUE, linewidth=0.8)
        ax.plot(rows["year"], rows["residual"], "o", color=BLUE)
    return figure


def normal_quantiles(fitted: pd.DataFrame) -> Figure:
    fitted, label = _independent(fitted)
    groups = fitted.groupby("observation", sort=False)
    figure, axes = panels([str(name) for name, _ in groups], "Normal quantile", label)
    for ax, (_, rows) in zip(axes, groups, strict=False):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        ax.plot(ndtri((np.arange(len(rows)) + 0.5) / len(rows)), np.sort(rows["residual"]), "o", color=BLUE)
    return figure
