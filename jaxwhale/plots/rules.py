"""Limits, trials and tunings of rules."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxwhale.plots.style import BLUE, DASHES, GREY, INK, ORANGE, PALETTE, by_row, legend, panels, tick

Table = Mapping[str, Mapping[str, float]]


def limits(by_area: pd.DataFrame, year: int, unit: str) -> Figure:
    figure, (ax,) = panels([""], f"Limit in {year} ({unit})")
    rules, areas = list(by_area["rule"].unique()), list(by_area["area"].unique())
    figure.set_figheight(1.3 + 0.35 * len(rules))
    places, left = by_row(ax, rules), np.zeros(len(rules))
    for i, (area, rows) in enumerate(by_area.groupby("area", sort=False)):
        bars = ax.barh(places, rows["limit"], 0.6, left, color=PALETTE[i % 6], label=str(area) * (len(areas) > 1))
        left = left + rows["limit"].to_numpy()
    ax.bar_label(bars, [tick(float(f"{total:.3g}")) for total in left], padding=3)
    ax.set_xlim(0, 1.1 * left.max() or 1)
    return legend(figure)


def history(catches: pd.DataFrame, surveys: pd.DataFrame, unit: str) -> Figure:
    areas = list(catches["area"].unique())
    titles = [
        f"{what}, {area}".removesuffix(", all") for area in areas for what in ("Catch", "Surveys, with 95% intervals")
    ]
    figure, axes = panels(titles, "Year", unit.capitalize(), years=True, columns=2)
    for area, of_catch, of_surveys in zip(areas, axes[::2], axes[1::2], strict=False):
        caught, seen = catches[catches["area"] == area], surveys[surveys["area"] == area]
        of_catch.bar(caught["year"], caught["catch"], 1, color=BLUE)
        factor = np.exp(1.96 * seen["cv"].fillna(0))
        of_surveys.vlines(seen["year"], seen["estimate"] / factor, seen["estimate"] * factor, color=GREY)
        of_surveys.plot(seen["year"], seen["estimate"], "o", color=INK, clip_on=False)
        of_surveys.set(xlim=(min([*seen["year"], caught["year"].max()]) - 3, caught["year"].max() + 3), ylim=(0, None))
    return figure


def percentiles(curves: pd.DataFrame, unit: str) -> Figure:
    groups, rules = curves.groupby("area", sort=False), list(curves["rule"].unique())
    titles = ["" if area == "all" else str(area) for area, _ in groups]
    figure, axes = panels(
        titles, "Percentile (dots are those of the rules)", f"Limit before adjustments ({unit} a year)"
    )
    for ax, (_, area) in zip(axes, groups, strict=False):
        for rule, rows in area.groupby("rule", sort=False):
            i, chosen = rules.index(rule), rows["chosen"].iloc[0]
            ax.plot(rows["percentile"], rows["limit"], DASHES[i % 4], color=PALETTE[i % 6], label=str(rule))
            ax.plot(
                chosen, np.interp(chosen, rows["percentile"], rows["limit"]), "o", color=PALETTE[i % 6], markersize=6
            )
    return legend(figure)


def trade_off(statistics: Table, errors: Table, stock: str, against: str, unit: str) -> Figure:
    risk = f"5% point, as a share of its {against}: safer to the right.\nBars are 1.96 Monte Carlo errors."
    figure, axes = panels([f"Lowest {stock}", f"Final {stock}"], risk, f"Mean catch ({unit} a year)")
    for ax, name in zip(axes, ("lowest_5", "final_5"), strict=True):
        for i, (rule, own) in enumerate(statistics.items()):
            across, up = (1.96 * np.nan_to_num(errors[rule][key]) for key in (name, "yearly_catch"))
            style: dict[str, Any] = {"color": PALETTE[i % 6], "markersize": 6, "label": rule}
            ax.errorbar(own[name], own["yearly_catch"], up, across, "osD^v"[i % 5], **style)
        ax.set_xlim(0, max(1, ax.get_xlim()[1]))
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return legend(figure)


def bars(scores: pd.DataFrame, stock: str, against: str, unit: str) -> Figure:
    groups = scores.groupby("rule", sort=False)
    titles = {
        "yearly_catch": f"Catch ({unit} a year)",
        "final": f"Final {stock}",
        "lowest": f"Lowest {stock}",
    }
    figure, axes = panels(
        list(titles.values()), f"Median, and 5 to 95% of replicates. The stock is a share of its {against}."
    )
    figure.set_figheight(1.3 + 0.35 * len(groups))
    for ax, score in zip(axes, titles, strict=True):
        places = by_row(ax, [str(rule) * (ax is axes[0]) for rule, _ in groups])
        low, median, high = (groups[score].quantile(share) for share in (0.05, 0.5, 0.95))
        ax.hlines(places, low, high, color=BLUE, linewidth=3)
        ax.plot(median, places, "o", color=ORANGE, markersize=6, clip_on=False)
        ax.set_xlim(0, 1.05 * max(high.max(), score != "yearly_catch") or 1)
    return figure


def trajectories(bands: pd.DataFrame, paths: pd.DataFrame, stock: str, against: str, unit: str) -> Figure:
    names = {"depletion": stock, "catch": f"catch ({unit} a year)"}
    groups = bands.groupby(["rule", "quantity"], sort=False)
    figure, axes = panels(
        [f"{rule}: {names[str(what)]}" for (rule, what), _ in groups],
        f"Year. The stock is a share of its {against}.",
        years=True,
        columns=2,
    )
    for ax, ((rule, what), rows) in zip(axes, groups, strict=False):
        ax.fill_between(
            rows["year"], rows["lower"], rows["upper"], color=BLUE, alpha=0.17, linewidth=0, label="5 to 95%"
        )
        for _, path in paths[(paths["rule"] == rule) & (paths["quantity"] == what)].groupby("replicate"):
            ax.plot(path["year"], path["value"], color=GREY, linewidth=0.7, label="single replicates")
        ax.plot(rows["year"], rows["median"], color=BLUE, label="median")
        ax.set_ylim(0, 1.15 * bands["upper"][bands["quantity"] == what].max() or 1)
    return legend(figure)


def root_search(search: pd.DataFrame, settings: Mapping[str, float], target: float) -> Figure:
    setting, statistic, error = search.columns
    figure, (ax,) = panels([""], setting, statistic)
    ax.axhline(target, color=GREY, linewidth=0.8, label="target")
    ax.axvline(settings[setting], color=ORANGE, label="tuned")
    ax.errorbar(search[setting], search[statistic], 1.96 * search[error], fmt="o-", color=BLUE, label="tried")
    return legend(figure)


def ascent(search: pd.DataFrame) -> Figure:
    titles = {"catch": "Catch, over the reference's", "margin": "Least margin of safety"}
    figure, axes = panels([titles.get(name, name) for name in search.columns[1:]], "Step", years=True)
    for ax, name in zip(axes, search.columns[1:], strict=False):
        ax.plot(search["step"], search[name], color=BLUE)
        if name in titles:
            ax.axhline(float(name == "catch"), color=GREY, linewidth=0.8)
    return figure


def comparison(judgement: pd.DataFrame) -> Figure:
    groups = judgement.groupby("statistic", sort=False)
    figure, axes = panels(
        [str(name) for name, _ in groups], "Tuned rule less the reference, ± 1.96 Monte Carlo errors", columns=4
    )
    figure.set_figheight(1.6 + 0.25 * len(judgement) / len(groups))
    for ax, (_, rows) in zip(axes, groups, strict=True):
        places = by_row(ax, [name * (ax is axes[0]) for name in rows["trial"]])
        ax.axvline(0, color=GREY, linewidth=0.8)
        for tuned_on, colour, marker, label in ((True, BLUE, "o", "tuned on"), (False, ORANGE, "s", "held out")):
            if (own := (rows["tuned_on"] == tuned_on).to_numpy()).any():
                ax.errorbar(
                    rows["difference"][own],
                    places[own],
                    None,
                    1.96 * rows["error"][own],
                    marker,
                    color=colour,
                    label=label,
                )
    return legend(figure)
