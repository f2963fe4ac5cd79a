"""The problems and warnings of a comparison."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxwhale.api.comparison_entries import Entry
from jaxwhale.api.comparison_parts import by_aic
from jaxwhale.api.fit_status import has_no_upper_limit
from jaxwhale.api.model import scenario_of
from jaxwhale.errors import Routine


def messages(entries: Mapping[str, Entry], table: pd.DataFrame, unmatched: list[str]) -> tuple[list[str], list[str]]:
    """`table` is indexed by model. `unmatched` are those whose evidence is withheld for an improper prior."""
    problems, cautions = list[str](), list[str]()
    for name, entry in entries.items():
        cautions += scenario_of(entry.model).warnings
        if (fit := entry.fit) is not None and not fit.trusted:
            what = "has a doubtful AIC" if fit.converged else "has no AIC"
            weighed_by_fit = by_aic(table.loc[[name]]) or entry.posterior is None
            (problems if weighed_by_fit else cautions).append(f"{name} {what}. {fit.problems[0]}")
        if entry.refusal or (entry.posterior is not None and not entry.posterior.trusted):
            cause = entry.refusal if entry.posterior is None else entry.posterior.problems[0]
            problems.append(f"{name} has no evidence. {cause}")
        elif isinstance(entry.loo, str) and entry.loo:
            cautions.append(Routine(f"{name} has no leave-one-out score: {entry.loo}."))
    if table["data_set"].nunique() > 1:
        cautions.append(
            "These models are fitted to different data, weight them differently (a weight means another thing where "
            "the variance is estimated), or do not all take them as counts (the probability of a count cannot be set "
            "against a density). AICs, ratios and weights hold within a data set only."
        )
    cautions += _without_average(entries, table)
    return problems, [*cautions, *_without_evidence(entries, unmatched), *_without_weight(table, unmatched)]


def _without_average(entries: Mapping[str, Entry], table: pd.DataFrame) -> Iterator[str]:
    for _, group in table.groupby("data_set"):
        endless = [name for name in group.index if (fit := entries[name].best_fit) and has_no_upper_limit(fit)]
        if endless and len(group) > 1 and by_aic(group):
            yield (
                f"The data set no upper limit on the stock's size in {', '.join(endless)}, so there are no "
                "model-averaged estimates for that data set: they would rest on a bound that stands in for infinity."
            )


def _without_evidence(entries: Mapping[str, Entry], unmatched: list[str]) -> Iterator[str]:
    unknown = (name for name, entry in entries.items() if np.isnan(entry.evidence[0]))
    if without := [name for name in unknown if not scenario_of(entries[name].model).has_priors]:
        which = "any model" if len(without) == len(entries) else ", ".join(without)
        yield (
            f"There is no evidence for {which}. For Bayes factors, a model needs estimated parameters, "
            "each with a stated prior."
        )
    for name in unmatched:
        closed_forms = ", ".join(scenario_of(entries[name].model).assessment.closed_form_names)
        yield (
            f"There is no evidence or Bayes factor for {name}: a closed form ({closed_forms}) has an improper prior, "
            "which cancels only if every model of the data set has the same. Make it a parameter, with a prior."
        )


def _without_weight(table: pd.DataFrame, unmatched: list[str]) -> Iterator[str]:
    for _, group in table.groupby("data_set"):
        left_out = group.index[group["weight"].isna()]
        if len(group) > 1 and len(left_out) and not set(group.index) & set(unmatched):
            yield (
                f"There is no weight for {', '.join(left_out)}. Weights need the evidence of every model of a data "
                "set, which the step 'sir' gives, or else a maximum-likelihood fit of every one."
            )
