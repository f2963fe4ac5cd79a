"""How a tuned rule compares with its reference on fresh random numbers, in figures and in words."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxwhale.advice import performance, tuning
from jaxwhale.advice.closed_loop import COLLAPSE, Replicate
from jaxwhale.numerics.rows import take

CLEARLY = 2.0  # standard errors
_OF_SCORES = ("catch_mean", *tuning.RISKS, "aav")
_RESAMPLES = 200
_LOSING = {
    "crashed": "crashes the stock",
    "collapsed": f"crashes the stock or takes it below {COLLAPSE:.0%} of its size at the start",
}


def compared(ours: Replicate, theirs: Replicate) -> Iterator[tuple[str, float, float, float, float]]:
    """Both met the same random numbers, so the error of a difference comes from resampling replicates in pairs."""
    rng, count = np.random.default_rng(0), len(ours.crashed)
    apart = any((one.collapsed != one.crashed).any() for one in (ours, theirs))
    losses = tuning.LOSSES if apart else ("crashed",)

    def of_rule(played: Replicate, rows: np.ndarray) -> list[float]:
        found = performance.of_scores(take(played.scores, rows))
        return [*(found[name].value for name in _OF_SCORES), *(getattr(played, loss)[rows].mean() for loss in losses)]

    def figures(rows: np.ndarray) -> np.ndarray:
        return np.array([of_rule(ours, rows), of_rule(theirs, rows)])

    whole = figures(np.arange(count))
    errors = np.std([np.subtract(*figures(rng.integers(count, size=count))) for _ in range(_RESAMPLES)], axis=0, ddof=1)
    return zip((*_OF_SCORES, *losses), *whole.tolist(), np.subtract(*whole).tolist(), errors.tolist(), strict=True)


def verdict_on(judgement: pd.DataFrame, name: str, against: str, stocks: Mapping[str, str]) -> Iterator[str]:
    """`stocks` says, by trial, which whales it judges."""
    for tuned_on, rows in judgement.groupby("tuned_on", sort=False):
        catch, risks, losses = (
            rows[rows["statistic"].isin(of)] for of in (["catch_mean"], tuning.RISKS, tuning.LOSSES)
        )
        trials = "the trial" if len(catch) == 1 else f"the {len(catch)} trials"
        where = f"{trials} that it was {'' if tuned_on else 'not '}tuned on"
        if catch["reference"].any():
            takes = f"{catch['tuned'].sum() / catch['reference'].sum():.2f} times the catch of {against}"
        else:
            takes = f"a catch where {against} takes none" if catch["tuned"].any() else f"no catch, like {against}"
        lower = risks[risks["difference"] < -(CLEARLY * risks["error"] + tuning.SLACK)]
        oftener = losses[losses["difference"] > CLEARLY * losses["error"]]
        faults = [
            f"{_LOSING[str(loss)]} clearly more often in {', '.join(own['trial'])}"
            for loss, own in oftener.groupby("statistic", sort=False)
        ]
        faults += [
            f"leaves the {stocks[str(trial)]} clearly lower in {trial} (by {-own['difference'].min():.3f})"
            for trial, own in lower.groupby("trial", sort=False)
        ]
        risk = ", and ".join(faults) or ("runs no clearly greater risk" + ("" if len(catch) == 1 else " in any"))
        yield f"On fresh random numbers in {where}, {name} takes {takes}, and {risk}."
        for trial, loss, ours, theirs in losses[["trial", "statistic", "tuned", "reference"]].to_numpy():
            if ours or theirs:
                yield f"In {trial}, {name} {_LOSING[loss]} in {ours:.1%} of replicates, and {against} in {theirs:.1%}."
