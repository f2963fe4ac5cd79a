"""The statistics of a trial, each with its Monte Carlo error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxwhale.advice.closed_loop import Replicate, Scores
from jaxwhale.advice.objectives import Objective, judge
from jaxwhale.advice.trials import EXTREME_CATCHES

# The IWC's "96%" is the 381st of 400 values: as far from the top as its "5%" is from the bottom.
QUANTILES = {
    "catch": {"median": 0.5, "5": 0.05, "96": 0.95},
    "final": {"median": 0.5, "5": 0.05, "96": 0.95},
    "lowest": {"median": 0.5, "5": 0.05, "10": 0.1, "25": 0.25},
}
NAMES = (
    *(f"{score}_{end}" for score in QUANTILES for end in QUANTILES[score]),
    "catch_mean",
    "yearly_catch",
    "aav",
    "crashed",
)
OF_A_REPLICATE = {"final": "final", "lowest": "lowest", "relative_catch": "catch", "yearly_catch": "yearly_catch"}


class Statistic(NamedTuple):
    value: float
    error: float


def quantile(values: np.ndarray, share: float) -> Statistic:
    """An order statistic, as the IWC reads them. Its error comes from those a binomial error to either side."""
    if np.isnan(values).any():  # sorting would count them as the highest
        return Statistic(np.nan, np.nan)
    ordered, count = np.sort(values), len(values)
    rank = int(np.ceil(min(share, 1 - share) * count - 1e-9)) - 1
    value = np.median(ordered) if share == 0.5 else ordered[rank if share < 0.5 else -1 - rank]
    reach = 1.5 * np.sqrt(share * (1 - share) / count)
    shares = np.clip([share - reach, share + reach], 0, 1)
    low, high = np.quantile(ordered, shares)
    return Statistic(float(value), float((high - low) / np.ptp(shares) * reach / 1.5) if count > 1 else np.nan)


def mean(values: np.ndarray) -> Statistic:
    return Statistic(
        float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan
    )


def chance(events: np.ndarray) -> Statistic:
    """Its error is never zero, since none in a few hundred does not mean never."""
    shrunk = (events.sum() + 0.5) / (len(events) + 1)
    return Statistic(float(events.mean()), float(np.sqrt(shrunk * (1 - shrunk) / len(events))))


def _variation(scores: Scores) -> Statistic:
    """Pooled over replicates. Without any catch there is none."""
    if (base := scores.changed.mean()) <= 0:
        return Statistic(0.0, 0.0)
    ratio = scores.changes.mean() / base
    return Statistic(float(ratio), mean((scores.changes - ratio * scores.changed) / base).error)


def of_scores(scores: Scores) -> dict[str, Statistic]:
    found = {
        f"{score}_{end}": quantile(getattr(scores, score), share)
        for score, ends in QUANTILES.items()
        for end, share in ends.items()
    }
    return found | {
        "catch_mean": mean(scores.catch),
        "yearly_catch": mean(scores.yearly_catch),
        "aav": _variation(scores),
    }


def statistics(played: Replicate, objectives: Mapping[str, Objective]) -> dict[str, Statistic]:
    """Those of NAMES, and then the chance of each objective. A replicate that crashed counts in all."""
    known = played.quantities | {name: getattr(played.scores, score) for name, score in OF_A_REPLICATE.items()}
    met = judge(objectives, known, played.quantities[EXTREME_CATCHES])
    return of_scores(played.scores) | {
        name: chance(events) for name, events in ({"crashed": played.crashed} | met).items()
    }
