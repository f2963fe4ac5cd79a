"""Priors, posteriors and model weights."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxwhale.inference.convergence import FAMILIES, MANY_CHAINS
from jaxwhale.plots.style import BLUE, ORANGE, PALETTE, legend, panels

_TRACE_POINTS = 400


def prior_and_posterior(
    posterior: dict[str, np.ndarray], prior: dict[str, np.ndarray], labels: dict[str, str]
) -> Figure:
    figure, axes = panels([labels.get(name, name) for name in posterior], "Value", "Probability density")
    for ax, (name, draws) in zip(axes, posterior.items(), strict=False):
        before = prior[name]
        ax.set_yticks([])
        if not np.isfinite(draws).all():  # those that have a value are no sample of the posterior
            text = f"no value in {1 - np.isfinite(draws).mean():.1%} of draws"
            ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
            ax.set_xticks([])
            continue
        low, high = np.quantile(draws, [0.002, 0.998])
        if not high - low > 1e-9 * abs(high):
            ax.axvline(high, color=BLUE)
            continue
        margin = 0.5 * (high - low)
        span = max(low - margin, min(np.nanmin(before), low)), min(high + margin, max(np.nanmax(before), high))
        counts, edges = np.histogram(draws, 40, span)
        ax.stairs(counts / draws.size / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.6, label="posterior")
        counts, edges = np.histogram(before, 14, span)
        ax.stairs(
            counts / before.size / np.diff(edges),
            edges,
            baseline=None,
            color=ORANGE,
            linewidth=1.6,
            label="realised prior",
        )
    return legend(figure)


def chains(draws: dict[str, np.ndarray], labels: dict[str, str]) -> Figure:
    """Many short chains are strung together by family, since those are what must agree."""
    many = len(next(iter(draws.values()), ())) >= MANY_CHAINS
    figure, axes = panels(
        [labels.get(name, name) for name in draws],
        f"Draw (one colour for each {'family of chains' if many else 'chain'})",
        "Value",
    )
    for ax, values in zip(axes, draws.values(), strict=False):
        if many:
            values = np.array([values[i::FAMILIES][: len(values) // FAMILIES].ravel() for i in range(FAMILIES)])
        steps = np.arange(0, values.shape[1], -(-values.shape[1] // _TRACE_POINTS))
        for i, chain in enumerate(values):
            ax.plot(steps, chain[steps], color=PALETTE[i % 6], linewidth=0.4, alpha=0.7)
    return figure


def model_weights(table: pd.DataFrame) -> Figure:
    bases = [name.replace("aic", "AIC") for name in table["weighted_by"].unique() if name != "nothing"]
    basis = f", by {' or '.join(bases)}" if bases else ""
    figure, (ax,) = panels([""], f"Weight among the models of the same data{basis}")
    figure.set_figheight(1.2 + 0.3 * len(table))
    table = table.sort_values("data_set", kind="stable")
    ax.barh(range(len(table)), table["weight"].fillna(0), color=[PALETTE[(n - 1) % 6] for n in table["data_set"]])
    several = table["data_set"].nunique() > 1
    labels = [row.model + f" (data set {row.data_set})" * several for row in table.itertuples()]
    ax.set_yticks(range(len(table)), labels)
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.4, -0.6))
    return figure
