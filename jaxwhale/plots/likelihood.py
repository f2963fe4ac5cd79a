"""Likelihood profiles and distributions of the deviance."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import ndtr, ndtri

from jaxwhale.plots.style import BLUE, DASHES, GREY, INK, ORANGE, PALETTE, RED, legend, panels, percent, tick

_HIGHEST_DEVIANCE = 14


def profiles(curves: dict[str, pd.DataFrame], level: float, labels: dict[str, str]) -> Figure:
    threshold = float(ndtri((1 + level) / 2)) ** 2 / 2
    names = [labels.get(name, name) for name in curves]
    figure, axes = panels(
        names if len(names) > 1 else [""],
        "Value" if len(names) > 1 else names[0],
        "Rise in the negative log-likelihood",
    )
    for ax, curve in zip(axes, curves.values(), strict=False):
        ax.plot(curve["value"], curve["total"], color=INK, linewidth=2, label="total")
        ax.axhline(threshold, color=GREY, linewidth=0.8, label=f"{percent(level)} limit")
        parts = [column for column in curve if str(column).startswith("nll_")]
        for i, part in enumerate(parts if len(parts) > 1 else ()):
            ax.plot(
                curve["value"],
                curve[part],
                DASHES[(i + 1) % 4],
                color=PALETTE[i % 6],
                linewidth=1.2,
                label=f" {part[4:]}",
            )
        if len(failed := curve[~curve["converged"]]):
            ax.plot(failed["value"], failed["total"], "x", color=RED, markersize=6, label="did not converge")
        ax.set_ylim(max(ax.get_ylim()[0], -2.5 * threshold), min(ax.get_ylim()[1], 2.5 * threshold))
    return legend(figure)


def deviance_curves(grid: pd.DataFrame, name: str, bound: float) -> Figure:
    figure, (ax,) = panels([""], name, "Deviance")
    ax.plot(grid["value"], grid["observed"].clip(upper=1e3), "o-", color=INK, label="observed")
    for i, column in enumerate(column for column in grid if str(column).startswith("quantile_")):
        label = f"simulated {column.removeprefix('quantile_')} quantile"
        ax.plot(grid["value"], grid[column].clip(upper=1e3), DASHES[(i + 1) % 4], color=PALETTE[i], label=label)
    if np.isfinite(bound):
        ax.axvline(bound, color=GREY, linewidth=1, label=f"5% bound, {tick(bound)}")
    if 0 < 4 * grid["value"].min() < grid["value"].max():
        ax.set(xscale="log", xlabel=f"{name} (log scale)")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_ylim(0, _HIGHEST_DEVIANCE)
    figure.set_figwidth(8)
    return legend(figure)


def deviance_histogram(grid: pd.DataFrame, deviances: np.ndarray, name: str, bound: float) -> Figure:
    """At the grid point nearest to the 5% bound."""
    distance = np.abs(grid["value"].to_numpy() - (bound if np.isfinite(bound) else grid["value"].min()))
    nearest = int(np.argmin(np.where(np.isfinite(deviances).any(1), distance, np.inf)))
    row, simulated = grid.iloc[nearest], deviances[nearest][~np.isnan(deviances[nearest])]
    beyond = int((simulated > _HIGHEST_DEVIANCE).sum())
    figure, (ax,) = panels(
        [f"{name} = {tick(row['value'])}"], f"Deviance ({beyond} replicates lie further right)", "Replicates"
    )
    counts, edges = np.histogram(simulated, 2 * _HIGHEST_DEVIANCE, (0, _HIGHEST_DEVIANCE))
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6, label="simulated")
    ax.stairs(
        len(simulated) * np.diff(2 * ndtr(np.sqrt(edges))),
        edges,
        baseline=None,
        color=ORANGE,
        linewidth=1.4,
        label="χ², 1 degree",
    )
    ax.axvline(min(row["observed"], _HIGHEST_DEVIANCE), color=INK, label="observed")
    if row["quantile_0.95"] < _HIGHEST_DEVIANCE:
        ax.axvline(row["quantile_0.95"], color=RED, linestyle="--", label="0.95 quantile")
    return legend(figure)
