"""The report's comparison of models."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxwhale.api.compare import Comparison, rows_of
from jaxwhale.api.comparison_parts import (
    LOO_COLUMNS,
    by_aic,
    copies_in_words,
    distinct,
    evidence_in_words,
    first_names,
    odds,
    with_own_evidence,
)
from jaxwhale.api.model import scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.errors import InputError, UntrustedWarning
from jaxwhale.io.export import readable
from jaxwhale.plots.style import percent
from jaxwhale.report import digits, tables
from jaxwhale.report.blocks import Block, table
from jaxwhale.report.steps import Outcome
from jaxwhale.report.wording import SharedWords

_RATIOS = {"bayes_factor": "Bayes factor", "likelihood_ratio": "ratio of maximum likelihoods"}
_FIGURES = {"nll": "NLL", "aic": "AIC", "aicc": "AICc", "delta_aic": "ΔAIC", "delta_aicc": "ΔAICc"}
_LOO = (
    "Leave-one-out prediction: the log density of each value given the others, summed. Higher is better. A shortfall "
    "within twice its standard error means little, and with few values even that error is rough."
)


def comparison_blocks(outcomes: list[Outcome], made: Comparison, published: pd.DataFrame) -> Iterator[Block]:
    by_name, rows = {outcome.model.scenario: outcome for outcome in outcomes}, rows_of(made)
    groups = [(number, group) for number, group in rows.groupby("data_set") if len(group) > 1]
    if alone := [
        name for name, number in zip(rows["model"], rows["data_set"], strict=True) if number not in dict(groups)
    ]:
        yield Block(
            "text",
            f"No other scenario has the same data as {', '.join(alone)}, with the same weights and taken alike as "
            "counts or as continuous values, so none is compared with them.",
        )
    for number, group in groups:
        if rows["data_set"].nunique() > 1:
            yield Block("heading", f"Data set {number}")
        if sentences := [*copies_in_words(group), *evidence_in_words(group)]:
            yield Block("points", "", sentences)
        if len(models := distinct(group)) > 1 or len(with_own_evidence(group)) > 1:
            yield table("Weights, and the odds against each model.", _weights(group, published), made.trusted)
        if len(own := with_own_evidence(group)) > 2 and _complete(own, "bayes_factor"):
            caption = "Bayes factors: the odds that the data give the row's model against the column's."
            yield table(caption, _pairwise(own), made.trusted)
        if group["elpd_loo"].notna().any():
            yield table(_LOO, _loo(group), made.trusted)
        if len(models) > 1:
            yield from _averages(made, group, by_name)
    known = {text for outcome in outcomes for text in scenario_of(outcome.model).warnings}
    if remarks := [text for text in made.warnings if text not in known]:
        yield Block("list", "", remarks)


def _averages(made: Comparison, group: pd.DataFrame, outcomes: dict[str, Outcome]) -> Iterator[Block]:
    models, number = distinct(group), group["data_set"].iloc[0]
    if len(made.averaged) and len(averaged := made.averaged[made.averaged["data_set"] == number]):
        caption = f"Model-averaged posterior: medians, {percent(made.level)} credible intervals and means."
        if by_aic(group):
            caption = f"Model-averaged maximum-likelihood estimates, {weighed_by(group)}."
        words = SharedWords([outcomes[name].model for name in models["model"]])
        yield table(caption, _averaged(averaged, words), made.trusted, digits=3)
    projections = {name: p for name in group["model"] if (p := outcomes[name].projection) and p.probabilities}
    projected = set(first_names(group)[group["model"].isin(projections)])
    if len(projected) == len(models) and _complete(group, "weight"):
        yield _averaged_decisions(made, projections)


def weighed_by(group: pd.DataFrame) -> str:
    return f"by {group['weighted_by'].iloc[0].replace('aic', 'AIC')}"


def _weights(group: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    weights = distinct(group).set_index("model")["weight"].map(digits.chance)
    group = group.set_index("model").dropna(axis="columns", how="all")
    cells = pd.DataFrame(index=group.index)
    if "weight" in group:
        cells[f"weight, {weighed_by(group)}"] = [
            f"same as {first}" if first else weights[name] for name, first in group["same_as"].items()
        ]
    for key in (key for key in _RATIOS if key in group and group[key].count() > 1):
        best, theirs = group[key].idxmin(), published[(published["step"] == "compare") & (published["name"] == key)]
        brackets = {row["scenario"]: f"\n[{readable(row['value'])}]" for row in theirs.to_dict("records")}
        cells[_RATIOS[key]] = [
            "" if np.isnan(ratio) else ("best" if ratio == 1 else f"{odds(ratio)} for {best}") + brackets.get(name, "")
            for name, ratio in group[key].items()
        ]
    if "log_evidence" in group:
        cells["log evidence"] = list(map(_with_error, group["log_evidence"], group["log_evidence_error"]))
    for key in (key for key in _FIGURES if key in group):
        cells[_FIGURES[key]] = [digits.with_decimals(value, 2) for value in group[key]]
    return cells


def _pairwise(group: pd.DataFrame) -> pd.DataFrame:
    def cell(ratio: float) -> str:
        return odds(ratio) if ratio >= 1 else " to ".join(reversed(odds(1 / ratio).split(" to ")))

    evidence = group.set_index("model")["log_evidence"]
    rows = [
        [
            "" if ours == theirs else cell(np.exp(np.clip(evidence[ours] - evidence[theirs], -99, 99)))
            for theirs in evidence.index
        ]
        for ours in evidence.index
    ]
    return pd.DataFrame(rows, evidence.index, [f"against {name}" for name in evidence.index])


def _loo(group: pd.DataFrame) -> pd.DataFrame:
    group = group.set_index("model").reindex(columns=LOO_COLUMNS).dropna(subset="elpd_loo")
    behind = map(_with_error, group["delta_loo"], group["delta_loo_error"])
    cells = {
        "log predictive density": list(map(_with_error, group["elpd_loo"], group["elpd_loo_error"])),
        "short of the best by": [
            "best" if delta == 0 else text for delta, text in zip(group["delta_loo"], behind, strict=True)
        ],
        "largest Pareto k": [digits.with_decimals(k, 2) for k in group["pareto_k"]],
        "values refitted": group["loo_refits"].astype(int),
    }
    return pd.DataFrame(cells, group.index)


def _with_error(value: float, error: float) -> str:
    decimals = 2 if (fitting := digits.decimals_for(value, [error])) is None else min(fitting, 3)
    return " ± ".join(filter(None, (digits.with_decimals(number, decimals) for number in (value, error))))


def _averaged(averaged: pd.DataFrame, words: SharedWords) -> pd.DataFrame:
    frame = averaged.drop(columns="data_set").set_index("name").dropna(axis="columns", how="all")
    return (digits.rounded_to_interval(frame, "median") if "median" in frame else frame).rename(index=words.quantity)


def _averaged_decisions(made: Comparison, projections: dict[str, Projection]) -> Block:
    try:
        with warnings.catch_warnings(action="ignore", category=UntrustedWarning):
            frame = made.average(projections)
    except InputError as error:
        return Block("text", f"There is no model-averaged decision table. {error}")
    words = SharedWords([projection.model for projection in projections.values()])
    caption = f"Model-averaged decision table, {tables.catches_in_words(next(iter(projections.values())))}."
    if differing := [name for name in frame.index if words.differ_on(name)]:
        caption += f" Each model has its own definition of {', '.join(differing)}."
    return tables.decisions(caption, frame.drop(columns="trusted", errors="ignore"), words, "trusted" not in frame)


def _complete(group: pd.DataFrame, column: str) -> bool:
    return bool(group[column].notna().all())
