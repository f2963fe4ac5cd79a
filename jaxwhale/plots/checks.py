"""Figures of the diagnostics."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxwhale.plots.data import SERIES, series_title
from jaxwhale.plots.style import BLUE, DASHES, GREY, INK, ORANGE, PALETTE, RED, legend, panels


def retrospective(paths: pd.DataFrame, rho: float, unit: str) -> Figure:
    figure, (ax,) = panels([f"Mohn's ρ = {rho:+.3f}"], "Year", f"Abundance ({unit})", years=True)
    for i, (peel, rows) in enumerate(paths.groupby("peel", sort=False)):
        colour = PALETTE[(i - 1) % 6] if i else INK
        ax.plot(
            rows["year"],
            rows["abundance"],
            DASHES[i % 4],
            color=colour,
            label=peel,
            marker="o" * bool(i),
            markevery=[-1],
        )
    ax.set_ylim(bottom=0)
    return legend(figure)


def predictive(intervals: pd.DataFrame) -> Figure:
    groups = intervals.groupby(SERIES, sort=False)
    figure, axes = panels(
        [series_title(*key) for key, _ in groups], "Year", "Value, in the unit of each data set", years=True
    )
    for ax, (_, rows) in zip(axes, groups, strict=False):
        prior, after = (rows[rows["source"] == source] for source in ("prior", "posterior"))
        ax.vlines(
            prior["year"], prior["lower"], prior["upper"], color=ORANGE, linewidth=0.9, label="prior predictive, 95%"
        )
        ax.vlines(
            after["year"],
            after["lower"],
            after["upper"],
            color=BLUE,
            linewidth=3,
            alpha=0.55,
            label="posterior predictive, 95%",
        )
        ax.plot(after["year"], after["observed"], "o", color=INK, label="observed")
        # A vague prior would squeeze the rest flat.
        top = min(ax.get_ylim()[1], 2 * max(after["upper"].max(), after["observed"].max(), 0.5))
        ax.set_ylim(min(0, after["lower"].min()) - 0.04 * top, top)
    return legend(figure)


def self_test(errors: pd.DataFrame) -> Figure:
    figure, (ax,) = panels([""], "Error of the estimate, % of the truth (median, 50% and 90% of replicates)")
    figure.set_figheight(1.2 + 0.3 * errors.shape[1])
    places, (far_low, low, median, high, far_high) = (
        np.arange(errors.shape[1]),
        100 * errors.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy(),
    )
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(places, far_low, far_high, color=BLUE, linewidth=1)
    ax.hlines(places, low, high, color=BLUE, linewidth=5)
    ax.plot(median, places, "o", color=ORANGE)
    ax.set_yticks(places, list(errors))
    ax.set_ylim(len(places) - 0.4, -0.6)
    return figure


def jitter(starts: pd.DataFrame) -> Figure:
    figure, (ax,) = panels([""], "Start", "NLL above the fit's", years=True)
    for converged, marker, colour, label in ((True, "o", BLUE, "converged"), (False, "x", RED, "did not converge")):
        if len(rows := starts[starts["converged"] == converged]):
            ax.plot(rows.index + 1, rows["above_fit"].round(6), marker, color=colour, markersize=5, label=label)
    ax.set_ylim(min(ax.get_ylim()[0], -0.1), max(ax.get_ylim()[1], 1))
    return legend(figure)


def coverage(shares: dict[str, float], errors: dict[str, float], nominal: float) -> Figure:
    figure, (ax,) = panels([""], "Share of trials with the bound below the truth (± 1.96 standard errors)")
    figure.set_figheight(2)
    ax.axvline(nominal, color=GREY, label="nominal")
    ax.errorbar(
        list(shares.values()), range(len(shares)), xerr=1.96 * np.array(list(errors.values())), fmt="o", color=BLUE
    )
    ax.set_yticks(range(len(shares)), list(shares))
    ax.set_ylim(len(shares) - 0.4, -0.6)
    return legend(figure)
