"""The minke models as plain loops over ages 0 to 15, from the paper's equations."""

from functools import cache

import numpy as np
import pandas as pd

from jaxwhale.io.catalogue import bundled

B_MAX, Z = 0.544290791348, 2.057242953297  # for an MSYR of 2%, solved in benchmarks/peers/tmb/minke.R
SURVIVAL = np.array([0.88 * 0.92, 0.88, *[0.92] * 14])
SELECTED = np.minimum(np.arange(16) / 5, 1)


@cache
def data(model):
    """Rows with the females and males caught, for this model's stock."""
    rows = pd.read_csv(bundled()["wg-minke-synthetic"].parent / "catches.csv").astype(
        {"sampled_female": float, "sampled_male": float}
    )
    sexed = rows["sampled_female"] + rows["sampled_male"]
    pooled = rows.groupby("fishery")["sampled_female"].transform("sum") / sexed.groupby(rows["fishery"]).transform(
        "sum"
    )
    rows["female"] = rows["catch"] * (rows["sampled_female"] / sexed).fillna(pooled)
    rows["male"] = rows["catch"] - rows["female"]
    if model.startswith("5"):
        own = {"5nw": ["greenland_nw_cw", "norway"], "5sw": ["greenland_sw"]}[model]
        for sex in ("female", "male"):
            share = rows[sex][rows["fishery"] == own[0]].sum() / rows[sex][rows["year"] >= 1987].sum()
            rows.loc[rows["fishery"] == "greenland_early", [sex, f"sampled_{sex}"]] *= share
        rows = rows[rows["fishery"].isin(["greenland_early", *own])]
    return list(rows.itertuples())


def selectivity(model, fishery, year, p):
    if model == "4b" and fishery == "greenland_sw":
        return (p["lambda_sw_1987"] * (2007 - year) + p["lambda_sw_2007"] * (year - 1987)) / 20
    if model == "3" and fishery != "greenland_early":
        female, male = (
            1 / (1 + np.exp(-p[f"alpha_{sex}"] - p[f"beta_{sex}"] * (year - 1997))) for sex in ("female", "male")
        )
        return p["lambda_late"] * (male / female if fishery == "greenland_nw_cw" else (1 - male) / (1 - female))
    return p["lambda_" + fishery.removeprefix("greenland_")]


def years(model, p):
    """Yields each row of data with its expected share of females (None if it is not fitted), and takes the
    (females, males) that are sent back from the stock."""
    stable = np.cumprod([1, *SURVIVAL[:-1]])
    stable[-1] /= 1 - SURVIVAL[-1]
    N, b_k, rows = np.tile(stable / stable.sum() * p["K"] / 2, (2, 1)), 2 / stable[7:].sum(), data(model)
    capacity = N[:, 1:].sum()
    for year in range(1948, 2008):
        recruited, catch = N @ SELECTED, np.zeros(2)
        for row in (row for row in rows if row.year == year):
            fitted = row.fishery != "norway" or model == "5nw"
            catch += yield (
                row,
                recruited[0] / (recruited @ [1, selectivity(model, row.fishery, year, p)]) if fitted else None,
            )
        left = N * (1 - np.outer(catch / recruited, SELECTED)) * SURVIVAL
        N = np.c_[np.zeros(2), left[:, :14], left[:, 14:].sum(1)]
        N[:, 0] = 0.5 * N[0, 7:].sum() * (b_k + (B_MAX - b_k) * (1 - (N[:, 1:].sum() / capacity) ** Z))


def walk(model, p, take):
    steps, sent = years(model, p), None
    try:
        while True:
            sent = take(*steps.send(sent))
    except StopIteration:
        return


def nll(model, likelihood, p):
    terms = {}

    def take(row, share):
        if share is not None and (size := row.sampled_female + row.sampled_male):
            variance = size * share * (1 - share if likelihood == "schweder" else 1)
            terms.setdefault(row.fishery, []).append(((row.sampled_female - size * share) ** 2 / variance, variance))
        return np.array([row.female, row.male])

    walk(model, p, take)
    return sum(0.5 * (1 + np.log(np.mean(t, axis=0)[0] * np.array(t)[:, 1])).sum() for t in terms.values())


def simulate(p, sigmas, rng):
    """Model 4b with the Schweder variance: sampled females by (fishery, year)."""
    sampled = {}

    def take(row, share):
        if share is None:
            return np.array([row.female, row.male])
        spread = sigmas[f"sigma_{row.fishery}"] * np.sqrt(row.catch * share * (1 - share))
        females = int(np.clip(round(rng.normal(row.catch * share, spread)), 0, row.catch))
        if size := int(row.sampled_female + row.sampled_male):
            sampled[row.fishery, row.year] = rng.hypergeometric(females, row.catch - females, size)
        return np.array([females, row.catch - females])

    walk("4b", p, take)
    return sampled
