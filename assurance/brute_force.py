"""Reference points, futures and catch limits by simulation and plain grids. Nothing here uses jaxwhale's methods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from assurance.awkward import END, LAST, AwkwardStock

_SETTLING_YEARS, _SETTLED = 6000, 1e-7
_RATES, _REFINEMENTS = 41, 4


def _settle(whales: np.ndarray, step: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Where the stock comes to rest; NaN if it does not, or if the catch there is more than the whales."""
    for _ in range(_SETTLING_YEARS):
        whales = np.maximum(step(whales), 0)
    at_rest = np.abs(step(whales) - whales).max((0, 1)) < _SETTLED * whales.sum((0, 1))
    return np.where(at_rest, whales, np.nan)


def unfished(stock: AwkwardStock, r: np.ndarray, K: np.ndarray) -> np.ndarray:
    """[sex, area, draw]. The start is disturbed a little, as no real stock rests on an unstable equilibrium."""
    return _settle(0.9999 * stock.initial(K), lambda whales: stock.step(whales, np.zeros(()), r, K))


def maximum_yield(stock: AwkwardStock, r: np.ndarray, K: np.ndarray) -> np.ndarray:
    """The best of a grid of harvest rates, which closes in on its best point again and again."""
    start = np.repeat(unfished(stock, r, K)[..., None], _RATES, -1)
    r, K = r[:, None], K[:, None]
    shares = (stock.sex_shares[:, None, None] * (stock.split > 0))[..., None]  # the same rate in every hunted area
    low, high = np.zeros_like(r), np.full_like(r, 0.2)
    for _ in range(_REFINEMENTS):
        rates = low + (high - low) * np.linspace(0, 1, _RATES)
        harvest = shares * rates
        whales = _settle(start, lambda now, harvest=harvest: stock.step(now, harvest * now.sum(0), r, K))
        yields = np.nan_to_num((harvest * whales.sum(0)).sum((0, 1)))
        best, spacing = np.take_along_axis(rates, yields.argmax(1)[:, None], 1), (high - low) / (_RATES - 1)
        low, high = np.maximum(best - spacing, 0), best + spacing
    return np.where(yields.max(1) > 0, yields.max(1), np.nan)


class Future(NamedTuple):
    whales: np.ndarray  # [year, draw]
    killed: np.ndarray  # [year, draw]
    crashed: np.ndarray  # [draw]


def future(stock: AwkwardStock, r: np.ndarray, K: np.ndarray, hunt: Callable[[np.ndarray], np.ndarray]) -> Future:
    """`hunt` gives a year's hunt from the totals [year, draw] of the future so far, this year's included."""
    whales = stock.past(r, K)[-1]
    totals, killed, crashed = [whales.sum((0, 1))], [], np.zeros(len(r), bool)
    for _ in range(LAST + 1, END):
        catch = stock.split * (hunt(np.array(totals)) + stock.other_deaths)
        following = stock.step(whales, catch, r, K)
        whales, missing = np.maximum(following, 0), np.maximum(-following, 0).sum((0, 1))
        totals.append(whales.sum((0, 1)))
        killed.append(catch.sum((0, 1)) - missing)
        crashed |= missing > 0
    return Future(np.array(totals), np.array(killed), crashed)


def potential_biological_removal(estimate: np.ndarray | float, cv: float, recovery_factor: float) -> np.ndarray:
    """Wade (1998), with his greatest growth rate for cetaceans."""
    return estimate * np.exp(-0.842 * np.sqrt(np.log1p(cv**2))) * 0.04 / 2 * recovery_factor


def catch_limit_algorithm(catches: np.ndarray, positions: np.ndarray, estimates: np.ndarray, cv: float) -> float:
    """Even grids of productivity and bias, and a grid of K that crowds towards the least that survives.

    After old whaling, nearly all final depletions belong to values of K within a millionth of that least one.
    """
    productivity = ((np.arange(120) + 0.5) / 120 * 0.05)[:, None]

    def run(K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whales, surveyed = K, []
        for position, catch in enumerate(catches):
            if position in positions:
                surveyed.append(whales)
            whales = np.maximum(whales + 1.4184 * productivity * whales * (1 - (whales / K) ** 2) - catch, 0)
        return whales, np.array(surveyed)

    dies, survives = np.full_like(productivity, catches.max() / 4), np.full_like(productivity, 2 * catches.sum())
    for _ in range(64):
        alive = run(middle := (dies + survives) / 2)[0] > 0
        dies, survives = np.where(alive, dies, middle), np.where(alive, middle, survives)
    edges = np.linspace(-32, 16, 2401)
    at_edges, K = survives * (1 + np.exp(edges)), survives * (1 + np.exp((edges[1:] + edges[:-1]) / 2))
    whales, surveyed = run(K)
    errors = np.log(estimates[:, None, None] / np.maximum(surveyed, 1e-300))
    mean, scatter, likelihood = errors.mean(0), errors.var(0), 0.0
    for bias in (np.arange(200) + 0.5) / 200 * 1.6667:
        likelihood += np.exp(-len(estimates) * (scatter + (mean - np.log(bias)) ** 2) / (2 * 16 * cv**2))
    weights = (likelihood * np.diff(run(at_edges)[0] / at_edges)).ravel()
    limits = (3 * productivity * whales * np.maximum(whales / K - 0.54, 0)).ravel()
    order = np.argsort(limits)
    return float(np.interp(0.402 * weights.sum(), np.cumsum(weights[order]), limits[order]))
