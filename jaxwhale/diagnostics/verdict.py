"""Turn the tables of a diagnosis into plain findings. docs/methods.md lists the thresholds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr

from jaxwhale.inference.maximum_likelihood import SAME_NLL

_RHO_RANGE = (-0.15, 0.20)  # the rule of thumb for long-lived species
_BIAS = 0.1
_UNMOVED = 0.9  # posterior over prior interquartile range


class Finding(NamedTuple):
    check: str
    outcome: str  # passed, doubt or skipped
    finding: str


class Learning(NamedTuple):
    """Draws of each free parameter."""

    prior: dict[str, np.ndarray]
    posterior: dict[str, np.ndarray]


class Circumstances(NamedTuple):
    """What the tables do not say."""

    fit_problems: tuple[str, ...]
    learning: Learning | str  # or why there is no posterior
    own_scales: list[str]  # the observations whose variance is estimated
    unsimulated: list[str]  # why the self-test's data are not those of the likelihood
    rho: float
    replicates: int


def judge(tables: dict[str, pd.DataFrame], given: Circumstances) -> tuple[list[Finding], str]:
    findings = [
        _found("fit", list(given.fit_problems), "The fit converged, and the Hessian is regular."),
        _residuals(tables["residuals"], given.own_scales),
        _jitter(tables["jitter"]),
        _retrospective(tables["retrospective"], given.rho),
        _hindcast(tables["hindcast"]),
        *(
            [Finding("predictive", "skipped", given.learning)]
            if isinstance(given.learning, str)
            else _predictive(tables["predictive"], given.learning)
        ),
        Finding("self-test", "skipped", " ".join(given.unsimulated))
        if given.unsimulated
        else _self_test(tables["self_test"], given.replicates),
    ]
    doubts = [finding.finding for finding in findings if finding.outcome == "doubt"]
    verdict = (
        f"What to distrust: {' '.join(doubts)}" if doubts else "No check gives a reason to distrust this assessment."
    )
    skipped = [finding.check for finding in findings if finding.outcome == "skipped"]
    skipped += [f"the size of the residuals of {', '.join(given.own_scales)}"] * bool(given.own_scales)
    return findings, verdict + (f" Not checked: {', '.join(skipped)}." if skipped else "")


def _found(check: str, doubts: list[str], otherwise: str) -> Finding:
    return Finding(check, "doubt", " ".join(doubts)) if doubts else Finding(check, "passed", otherwise)


def _sentence(text: str, names: pd.Series | list[str]) -> list[str]:
    return [text.format(", ".join(names))] if len(names) else []


def _series_names(table: pd.DataFrame) -> pd.Series:
    same = table["series"] == table["observation"]
    return table["observation"].where(same, table["observation"] + " (" + table["series"] + ")")


def _residuals(table: pd.DataFrame, own_scales: list[str]) -> Finding:
    if table.empty:
        return Finding("residuals", "skipped", "There are no observations.")
    threshold, names = 0.05 / len(table), _series_names(table)
    doubts = _sentence(
        "The residuals of {} come in runs: the model misses a trend.", names[table["runs_p"] < threshold]
    )
    doubts += _sentence(
        "The residuals of {} exceed their stated error, so intervals are too narrow.",
        names[table["size_p"] < threshold],
    )
    short = int((table["rows"] < 8).sum())
    caveat = f" {short} of {len(table)} series are too short for a runs test to find one." if short else ""
    if own_scales:
        caveat += f" The variance of {', '.join(own_scales)} is estimated, so excess scatter cannot show there."
    return _found("residuals", doubts, f"No series shows a pattern or excess scatter.{caveat}")


def _jitter(table: pd.DataFrame) -> Finding:
    if table.empty:
        return Finding("jitter", "skipped", "No starts were asked for.")
    rise = table["above_fit"]
    rivals = int((table["converged"] & rise.between(SAME_NLL, 2)).sum())
    doubts = ["A jittered start found a better optimum, so the estimates are not the best ones."] * bool(
        (rise < -SAME_NLL).any()
    )
    doubts += [f"{rivals} jittered starts end in other optima that fit nearly as well."] * bool(rivals)
    returned = f"{int((rise.abs() <= SAME_NLL).sum())} of {len(table)} starts return to the estimate"
    return _found("jitter", doubts, f"{returned}; {int((~table['converged']).sum())} did not converge; none beats it.")


def _retrospective(table: pd.DataFrame, rho: float) -> Finding:
    if np.isnan(rho):
        return Finding(
            "retrospective",
            "skipped",
            "No peel converged." if len(table) else "There are too few years of data to peel.",
        )
    failed = int((~table["converged"]).sum())
    measured = f"Mohn's ρ is {rho:+.3f} over {len(table) - failed} peels" + f" ({failed} more did not converge)" * bool(
        failed
    )
    direction = "down" if rho > 0 else "up"
    doubts = [f"{measured}: recent abundance is revised {direction} as data arrive."] * (
        not _RHO_RANGE[0] <= rho <= _RHO_RANGE[1]
    )
    return _found("retrospective", doubts, f"{measured}.")


def _hindcast(table: pd.DataFrame) -> Finding:
    table = table.dropna()
    if table.empty:
        return Finding("hindcast", "skipped", "No peel has a later value to predict.")
    rows = zip(_series_names(table), table["mase"], table["predictions"], strict=True)
    poor = [f"{name} with MASE {mase:.2f} (n = {count})" for name, mase, count in rows if mase > 1]
    doubts = _sentence("Repeating the last value predicts better than the model does: {}.", poor)
    return _found(
        "hindcast", doubts, f"The model beats the last value in every series (MASE up to {table['mase'].max():.2f})."
    )


def _predictive(table: pd.DataFrame, draws: Learning) -> list[Finding]:
    def too_few_inside(rows: pd.DataFrame) -> pd.Series:
        return bdtr(np.round(rows["inside_95"] * rows["rows"]).astype(float), rows["rows"].astype(int), 0.95) < 0.01

    def spread(draws: np.ndarray) -> float:
        return float(np.ptp(np.quantile(draws, [0.25, 0.75])))

    prior, after = (table[table["source"] == source] for source in ("prior", "posterior"))
    unmoved = [
        name
        for name, before in draws.prior.items()
        if spread(draws.posterior[name]) > _UNMOVED * spread(before)
        and abs(np.median(draws.posterior[name]) - np.median(before)) < 0.25 * spread(before)
    ]
    # A closed-form sigma, which has no p-value of size, stretches to whatever misfit a prior draw has.
    prior = prior[after["p_value"].notna().to_numpy()]
    conflict = _sentence("The data of {} are unlikely under the priors.", prior["observation"][too_few_inside(prior)])
    shapes = after[["pattern_p", "outlier_p"]].min(axis=1)
    misfit = after["observation"][too_few_inside(after) | (after["p_value"] < 0.025) | (shapes < 0.01)]
    return [
        _found("prior predictive", conflict, "The priors can produce the data.")
        if len(prior) or after.empty
        else Finding("prior predictive", "skipped", "Every sigma is in closed form, and so fits any prior."),
        _found(
            "posterior predictive",
            _sentence("The posterior does not reproduce {}.", misfit),
            "The posterior reproduces the data.",
        ),
        _found(
            "learning",
            _sentence("The data say little about {}: there the prior decides.", unmoved),
            "The data inform every parameter.",
        ),
    ]


def _self_test(table: pd.DataFrame, replicates: int) -> Finding:
    if not replicates:
        return Finding("self-test", "skipped", "No replicates were asked for.")
    converged = int(table["converged"].max()) if len(table) else 0
    counted = f"{converged} of {replicates} fits to simulated data converged"
    doubts = [f"Only {counted}."] if converged < 0.9 * replicates else []
    if converged:
        biased = [
            f"{row.name} ({row.median_relative_bias:+.0%})"
            for row in table.itertuples()
            if abs(row.median_relative_bias) > _BIAS
        ]
        doubts += _sentence("In simulated data the estimates of {} are biased.", biased)
        tested = table.dropna(subset="coverage_95")
        low = bdtr(np.round(tested["coverage_95"] * tested["intervals"]), tested["intervals"], 0.95) < 0.01
        narrow = [f"{row.name} ({row.coverage_95:.0%})" for row in tested[low].itertuples()]
        doubts += _sentence(
            "95% intervals from standard errors cover {} too seldom: use profiles or the posterior.", narrow
        )
    return _found("self-test", doubts, f"{counted}, with little bias and sound intervals.")
