"""Parts of a comparison: its columns of leave-one-out prediction, and its table in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxwhale.api.model import scenario_of
from jaxwhale.api.result import display_of
from jaxwhale.api.sample import Posterior, points_of
from jaxwhale.inference.loo import Loo, NoLooError, leave_one_out, total

LOO_COLUMNS = ["elpd_loo", "elpd_loo_error", "delta_loo", "delta_loo_error", "pareto_k", "loo_refits"]
_STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "positive"), (0, "weak"))  # after Kass and Raftery (1995)


def loo_of(posterior: Posterior | None, seed: int) -> Loo | str:
    """Or why there is none, if that is not said elsewhere."""
    if posterior is None:
        return ""
    if not posterior.trusted:
        return "its posterior is not to be trusted"
    points = points_of(posterior)
    efficiency = display_of(posterior).table["ess"].mean() / len(points.effects)
    try:
        return leave_one_out(scenario_of(posterior.model).assessment, points, efficiency, seed)
    except NoLooError as refusal:
        return str(refusal)


def loo_table(found: dict[str, Loo | str]) -> pd.DataFrame:
    """For the models of one data set. Differences need the same points: a composition's sample is not its rows."""
    valid, rows = {name: loo for name, loo in found.items() if isinstance(loo, Loo)}, {}
    comparable = len(valid) > 1 and len({loo.keys for loo in valid.values()}) == 1
    best = max(valid.values(), key=lambda loo: loo.densities.sum(), default=None)
    for name, loo in valid.items():
        behind = total(best.densities - loo.densities) if comparable and best else (np.nan, np.nan)
        rows[name] = (*total(loo.densities), *behind, loo.pareto_k, loo.refits)
    return pd.DataFrame(list(rows.values()), list(rows), LOO_COLUMNS, float).reindex(list(found))


def odds(ratio: float) -> str:
    """For a ratio of 1 or more, with the digits that sampling leaves it."""
    if ratio >= 1e6:
        return "over a million to 1"
    return f"{ratio:.1f} to 1" if ratio < 9.95 else f"{float(f'{ratio:.2g}'):,.0f} to 1"


def first_names(table: pd.DataFrame) -> pd.Series:
    """For each row, the first name that its model is given by. Older saved comparisons knew of no copies."""
    if "same_as" not in table:
        return table["model"]
    return table["same_as"].where(table["same_as"] != "", table["model"])


def distinct(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each model, with the whole of the weight that its copies share."""
    firsts = first_names(table)
    return table.assign(weight=table["weight"] * firsts.map(firsts.value_counts()))[firsts == table["model"]]


def with_own_evidence(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that repeat another's evidence. Copies under the AIC may differ in their priors."""
    return table[~table.assign(first=first_names(table)).duplicated(["first", "log_evidence"])]


def copies_in_words(table: pd.DataFrame) -> Iterator[str]:
    for _, group in table.groupby(first_names(table), sort=False):
        if len(group) > 1:
            *others, last = group["model"]
            priors = " as far as the AIC can tell, which ignores priors" if by_aic(group) else ""
            names = f"{', '.join(others)} and {last}"
            yield f"{names} are the same model{priors}. It counts once, and they share its weight."


def by_aic(table: pd.DataFrame) -> bool:
    """Whether the weights of this data set are those of fits."""
    return bool(table["weighted_by"].isin(("aic", "aicc")).any())


def evidence_in_words(table: pd.DataFrame) -> Iterator[str]:
    """Each model against the best of its data set."""
    for _, group in with_own_evidence(table).dropna(subset="bayes_factor").groupby("data_set"):
        best, *others = group.sort_values("bayes_factor", kind="stable").to_dict("records")
        for other in others:
            ratio = other["bayes_factor"]
            noise = 2 * np.hypot(best["log_evidence_error"], other["log_evidence_error"])
            if np.log(ratio) < max(noise, 0.05):
                yield f"The data do not tell {best['model']} from {other['model']}."
            else:
                strength = next(words for least, words in _STRENGTHS if ratio >= least)
                yield f"The data favour {best['model']} over {other['model']} by {odds(ratio)}: {strength} evidence."
