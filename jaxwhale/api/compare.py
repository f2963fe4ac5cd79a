"""Comparison of models by evidence and by information criteria."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxwhale.api import frames
from jaxwhale.api.fit import Fit, constant_of, fit_quietly
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.api.result import Result, announced, common, display_of
from jaxwhale.api.sample import Posterior, points_of, sample_quietly, usual_effort
from jaxwhale.errors import AssessmentError, InputError
from jaxwhale.limits import MAX_PRIOR_DRAWS, require_count, require_seed, require_share
from jaxwhale.numerics.workers import spread

EVIDENCE_ESS = 20_000  # an error of about 0.7%
_AVERAGED_DRAWS = 20_000


class Entry(NamedTuple):
    model: Model
    fit: Fit | None
    posterior: Posterior | None  # by SIR
    refusal: str = ""  # why there is no evidence


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Ratios and weights hold within a `data_set`: models of different data cannot be compared. Plots: weights.

    `bayes_factor` is the evidence of the data set's best model over this one's. `likelihood_ratio` is the same
    for maximum likelihoods; for a model with priors that is the largest among its draws.
    """

    level: float
    log_evidence: dict[str, float]  # NaN where it does not apply, or was refused
    log_evidence_error: dict[str, float]
    aic: dict[str, float]
    aicc: dict[str, float]
    weights: dict[str, float]  # by evidence, or else by AICc (AIC where data are too few)
    averaged: pd.DataFrame  # the quantities that all models of a data set share
    _table: pd.DataFrame

    def average(self, projections: Iterable[Projection] | Mapping[str, Projection]) -> pd.DataFrame:
        """The model-averaged decision table, from one projection for each model of a data set.

        If the models were named in a dict, name their projections likewise.
        """
        if isinstance(projections, Mapping):
            namings = [list(projections.items())]
        else:
            listed = list(projections)
            namings = [[(p.provenance[key], p) for p in listed] for key in ("scenario", "study")]
        sets = [sorted(names) for _, names in self._table.groupby("data_set")["model"]]
        by_name = next((dict(pairs) for pairs in namings if sorted(name for name, _ in pairs) in sets), None)
        if by_name is None:
            models = "; or ".join(", ".join(names) for names in sets)
            raise InputError(
                f"Give one projection for each model of a data set, in a dict by name if need be: {models}."
            )
        tables = [self.weights[name] * display_of(projection).table for name, projection in by_name.items()]
        shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
        return sum(table.loc[shared] for table in tables).dropna(axis="columns")

    def _summary(self) -> pd.DataFrame:
        return self._table.set_index("model").dropna(axis="columns", how="all")

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.averaged] if len(self.averaged) else []

    def _json(self) -> dict[str, Any]:
        by_model = self._table.set_index("model")
        derived = {f"{key}s": by_model[key].to_dict() for key in ("bayes_factor", "likelihood_ratio", "data_set")}
        keys = ("log_evidence", "log_evidence_error", "aic", "aicc", "weights", "averaged", "level")
        return {key: getattr(self, key) for key in keys} | derived

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import distributions

        return {"weights": lambda: distributions.model_weights(self._table)}


def compare(
    models: Iterable[Model] | Mapping[str, Model],
    *,
    seed: int = 0,
    level: float = 0.95,
    min_ess: int = EVIDENCE_ESS,
    client: Any = None,
) -> Comparison:
    """Compare models by AIC and, where every free parameter has a stated prior, by their evidence."""
    listed = list(models.values() if isinstance(models, Mapping) else models)
    for model in listed:
        require_model(model, "compare")
    require_seed(seed)
    require_share("level", level)
    require_count("min_ess", min_ess, 1, MAX_PRIOR_DRAWS)
    options = (
        [list(models)] if isinstance(models, Mapping) else [[m.scenario for m in listed], [m.name for m in listed]]
    )
    names = next((names for names in options if len(set(names)) == len(listed)), None)
    if not listed or names is None:
        raise InputError("compare() needs one model or more, with different names. Pass a dict to name them.")
    entries = spread(_enter, ((model, seed, level, min_ess) for model in listed), client)
    return announced(compare_entries(dict(zip(names, entries, strict=True)), seed, level))


def _enter(model: Model, seed: int, level: float, min_ess: int) -> Entry:
    fit = fit_quietly(model, seed=seed)
    if not scenario_of(model).has_priors:
        return Entry(model, fit, None)
    try:
        return Entry(
            model, fit, sample_quietly(model, "sir", seed, level, usual_effort("sir")._replace(min_ess=min_ess))
        )
    except AssessmentError as error:
        return Entry(model, fit, None, str(error))


def compare_entries(entries: dict[str, Entry], seed: int, level: float) -> Comparison:
    problems, cautions, rows, data_sets = list[str](), list[str](), [], dict[str, int]()
    for name, (model, fit, posterior, refusal) in entries.items():
        row: dict[str, Any] = dict.fromkeys(
            ("nll", "aic", "aicc", "log_evidence", "log_evidence_error", "best", "constant"), np.nan
        )
        if fit is not None and fit.converged:
            row |= {
                "nll": fit.nll,
                "aic": fit.aic,
                "aicc": fit.aicc,
                "constant": constant_of(fit),
                "best": -fit.nll - constant_of(fit),
            }
        elif fit is not None:
            (cautions if scenario_of(model).has_priors else problems).append(f"{name} has no AIC. {fit.problems[0]}")
        if posterior is not None and posterior.trusted:
            row |= {key: posterior.statistics[key] for key in ("log_evidence", "log_evidence_error")}
            row["best"] = posterior.statistics["best_log_likelihood"]
        elif posterior is not None or refusal:
            problems.append(f"{name} has no evidence. {refusal if posterior is None else posterior.problems[0]}")
        rows.append({"model": name, "data_set": data_sets.setdefault(_data_digest(model), len(data_sets) + 1)} | row)
    table = pd.concat([_ranked(group) for _, group in pd.DataFrame(rows).groupby("data_set")]).sort_index()
    if len(data_sets) > 1:
        cautions.append("These models are fitted to different data. Ratios and weights hold within a data set only.")
    if without := [name for name, entry in entries.items() if not scenario_of(entry.model).has_priors]:
        which = "any model" if len(without) == len(entries) else ", ".join(without)
        cautions.append(f"There is no evidence for {which}: it needs a stated prior on every free parameter.")
    averages = [_averaged(group, entries, level, seed) for _, group in table.groupby("data_set") if len(group) > 1]
    first = next(iter(entries.values())).model
    base = common(first, seed, problems, cautions)
    base["provenance"] |= {
        "scenario": ", ".join(entries),
        "inputs": {k: v for e in entries.values() for k, v in scenario_of(e.model).inputs.items()},
    }
    by_model = table.set_index("model")
    return Comparison(
        level=level,
        weights=by_model["weight"].to_dict(),
        averaged=pd.concat(averages, ignore_index=True) if averages else pd.DataFrame(),
        _table=table.drop(columns=["best", "constant"]),
        **{key: by_model[key].to_dict() for key in ("log_evidence", "log_evidence_error", "aic", "aicc")},
        **base,
    )


def _data_digest(model: Model) -> str:
    """Equal for models of the same rows with the same weights, however these are grouped into observations."""
    rows = [
        (int(year), round(float(value), 9), float(o.weight))
        for o in scenario_of(model).assessment.observations
        for year, value in zip(np.asarray(o.years), np.asarray(o.observed), strict=True)
    ]
    return hashlib.sha256(repr(sorted(rows)).encode()).hexdigest()


def _ranked(group: pd.DataFrame) -> pd.DataFrame:
    """Differences use the complete likelihood, so that models with different error structures compare fairly."""
    evidence = group["log_evidence"]
    criterion = "aicc" if group["aicc"].notna().sum() == group["aic"].notna().sum() else "aic"
    complete = group[criterion] + 2 * group["constant"]
    delta = complete - complete.min()
    by_evidence = evidence.notna().sum() >= max(delta.notna().sum(), 1)
    scores, weight = (evidence if by_evidence else -delta / 2).dropna(), pd.Series(np.nan, group.index)
    if len(scores):
        weight[scores.index] = softmax(scores.to_numpy())
    with np.errstate(over="ignore"):
        return group.assign(
            bayes_factor=np.exp(evidence.max() - evidence),
            likelihood_ratio=np.exp(group["best"].max() - group["best"]),
            **{"delta_aic": np.nan, "delta_aicc": np.nan, f"delta_{criterion}": delta},
            weight=weight,
            weighted_by="evidence" if by_evidence else criterion,
        )


def _averaged(group: pd.DataFrame, entries: dict[str, Entry], level: float, seed: int) -> pd.DataFrame:
    """A mixture of the posteriors, or else the weighted mean of the estimates."""
    data_set, group = int(group["data_set"].iloc[0]), group.dropna(subset="weight")
    members = [entries[name] for name in group["model"]]
    shared = [
        n
        for n in (scenario_of(members[0].model).names if members else ())
        if all(
            n in scenario_of(m.model).names and n not in scenario_of(m.model).assessment.closed_form_names
            for m in members
        )
    ]
    if (group["weighted_by"] == "evidence").all():
        rng = np.random.default_rng(seed)
        counts = np.round(group["weight"] * _AVERAGED_DRAWS).astype(int)
        picks = [
            (m.posterior, rng.integers(len(points_of(m.posterior).effects), size=n))
            for m, n in zip(members, counts, strict=True)
            if m.posterior
        ]
        table = frames.quantity_table(
            {n: np.concatenate([p.draws[n].ravel()[rows] for p, rows in picks]) for n in shared}, level
        )
    else:
        means = [group["weight"].to_numpy() @ [m.fit.estimates[name] for m in members if m.fit] for name in shared]
        table = pd.DataFrame({"name": shared, "estimate": means})
    return table.assign(data_set=data_set)
