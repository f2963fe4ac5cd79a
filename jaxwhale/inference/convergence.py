"""Tests of convergence."""

import numpy as np
from scipy.special import fdtri, ndtri

from jaxwhale.inference.arviz_bridge import arviz

MANY_CHAINS, FAMILIES = 32, 16  # so many chains form families: chain i belongs to family i modulo their number
_CHANCE = 0.001


def ess_and_r_hat(draws: np.ndarray) -> tuple[float, float]:
    """Bulk ESS and rank-normalised R-hat of draws [chain, draw]. NaN for a quantity that does not vary."""
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-9 * np.abs(draws).max():
        return np.nan, np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        if len(draws) >= MANY_CHAINS:
            bulk, tails = (_nested(_normal_scores(one)) for one in (draws, np.abs(draws - np.median(draws))))
            return bulk[0], float(np.fmax(bulk[1], tails[1]))
        return float(arviz().ess(draws, method="bulk")), float(arviz().rhat(draws))


def slowest_of(draws: np.ndarray, count: int) -> list[int]:
    """Of many quantities [quantity, chain, draw], those that mix worst, by rough signs that are quick to compute.

    They are how much halves and shorter stretches of the chains differ, in their means and in their spreads.
    """
    if len(draws) <= count:
        return list(range(len(draws)))
    worst = set()
    for values in (draws, np.abs(draws - draws.mean((1, 2), keepdims=True))):
        for stretches in (2, min(20, draws.shape[2] // 2)):
            length = draws.shape[2] // stretches
            means = values[..., : stretches * length].reshape(len(draws), -1, length).mean(2)
            worst |= set(np.argsort(-means.var(1) / (values.var((1, 2)) + 1e-300))[: count // 2].tolist())
    return sorted(worst)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, positions, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[positions].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _nested(draws: np.ndarray) -> tuple[float, float]:
    """The ESS, and the nested R-hat of Margossian et al. (2024), which holds however short the chains are.

    Each family has one start, so families differ by more than chance for as long as their chains remember it. The
    ESS comes from the scatter of the chains' means; or from that of the families' means, if they do so differ.
    """
    means, family = draws.mean(1), np.arange(len(draws)) % FAMILIES
    centres = np.bincount(family, means) / np.bincount(family)
    between = centres.var(ddof=1)
    among_kin = ((means - centres[family]) ** 2).sum() / (len(draws) - FAMILIES)
    r_hat = np.sqrt(1 + between / (among_kin + draws.var(1, ddof=1).mean()))
    remembers = between * len(draws) / FAMILIES > among_kin * fdtri(FAMILIES - 1, len(draws) - FAMILIES, 1 - _CHANCE)
    squared_error = between / FAMILIES if remembers else means.var(ddof=1) / len(draws)
    return float(min(draws.var() / squared_error, draws.size * np.log10(draws.size))), float(r_hat)
