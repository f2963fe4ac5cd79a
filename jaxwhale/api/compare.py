"""Comparison of models by evidence, by information criteria and by leave-one-out prediction."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale._streams import warn_untrusted
from jaxwhale.api import frames
from jaxwhale.api.comparison_copies import Distinct, distinct_models
from jaxwhale.api.comparison_entries import Entry, candidate_of, criteria, data_sets_of
from jaxwhale.api.comparison_messages import messages
from jaxwhale.api.comparison_names import shared_names
from jaxwhale.api.comparison_parts import (
    LOO_COLUMNS,
    by_aic,
    copies_in_words,
    distinct,
    evidence_in_words,
    first_names,
    loo_of,
    loo_table,
)
from jaxwhale.api.fit import fit_quietly
from jaxwhale.api.fit_status import at_infinity, has_no_upper_limit
from jaxwhale.api.model import Model, inputs_of, require_model, scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.api.result import Result, announced, common, display_of
from jaxwhale.api.sample import sample_quietly
from jaxwhale.errors import AssessmentError, InputError
from jaxwhale.inference.model_weights import Ranking, mixture, rank
from jaxwhale.inference.sampling import usual_effort
from jaxwhale.io.study.identity import digest, of_another_model
from jaxwhale.limits import (
    MAX_PRIOR_DRAWS,
    checked_percentiles,
    require_count,
    require_seed,
    require_share,
    taking_whole_floats,
)
from jaxwhale.numerics.workers import spread

EVIDENCE_ESS = 20_000  # an error of about 0.7%
_AVERAGED_DRAWS = 20_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Ratios and weights hold within a `data_set`: models of different data cannot be compared. Plots: weights.

    `bayes_factor` is the evidence of the data set's best model over this one's. `likelihood_ratio` is the same
    for maximum likelihoods; if all have priors and none has process error, that is the largest among their draws.
    `delta_loo` is how far `elpd_loo`, the log density of each point given the others, falls short of the best.
    A model that is given several times counts once: its copies share its weight equally, and `same_as` names the first.
    """

    level: float
    log_evidence: dict[str, float]  # NaN where there is none; up to a shared constant under closed forms
    log_evidence_error: dict[str, float]
    aic: dict[str, float]  # up to a constant that the models of a data set share, unlike those of their fits
    aicc: dict[str, float]
    weights: dict[str, float]  # by evidence, or else by AICc (AIC where data are too few)
    averaged: pd.DataFrame  # the quantities that all models of a data set share
    _table: pd.DataFrame
    _digests: dict[str, str] = field(default_factory=dict)  # of each model

    @property
    def loo(self) -> pd.DataFrame:
        """Leave-one-out prediction by model; NaN where it is not valid, and the warnings say why."""
        return self._table.set_index("model").reindex(columns=LOO_COLUMNS)

    def average(self, projections: Iterable[Projection] | Mapping[str, Projection]) -> pd.DataFrame:
        """The model-averaged decision table, from one projection for each model of a data set.

        If the models were named in a dict, name their projections likewise. Of the copies of a model, the first
        that is given stands for all. Unless all that goes into the table is to be trusted, a column says so.
        """
        by_name, weights = self._one_for_each_model(projections)
        self._require_matching(by_name)
        tables = [weights[name] * display_of(projection).table for name, projection in by_name.items()]
        shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
        catches = [catch for catch in tables[0] if all(catch in table for table in tables)]
        table: Any = sum(table.loc[shared, catches] for table in tables)
        problems = [*self.problems, *(f"{name}: {text}" for name, p in by_name.items() for text in p.problems)]
        if problems:
            warn_untrusted(f"The model-averaged table: {' '.join(problems)}", stacklevel=2)
        return table.assign(trusted=False) if problems else table

    def _one_for_each_model(
        self, projections: Iterable[Projection] | Mapping[str, Projection]
    ) -> tuple[dict[str, Projection], dict[str, float]]:
        """The projections that count, and the weights of their models."""
        if isinstance(projections, Mapping):
            namings = [list(projections.items())]
        else:
            listed = list(projections)
            namings = [[(p.provenance[key], p) for p in listed] for key in ("scenario", "study")]
        groups = [group for _, group in self._table.groupby("data_set")]
        for pairs, group in product(namings, groups):
            given, firsts = dict(pairs), dict(zip(group["model"], first_names(group), strict=True))
            if len(given) < len(pairs) or {firsts.get(name) for name in given} != set(firsts.values()):
                continue
            if by_aic(group) and len(firsts) > 1 and len({self._digests.get(name, name) for name in firsts}) > 1:
                raise InputError(
                    "These models are weighed by the AIC of their fits, which ignores priors, so the weights do not "
                    "apply to projections of their posteriors. State a prior for every free parameter, and compare "
                    "them again with compare(), which then weighs them by their evidence."
                )
            whole = distinct(group).set_index("model")["weight"]
            chosen = {first: next(n for n in firsts if n in given and firsts[n] == first) for first in whole.index}
            return {name: given[name] for name in chosen.values()}, {n: whole[first] for first, n in chosen.items()}
        models = "; or ".join(", ".join(sorted(distinct(group)["model"])) for group in groups)
        raise InputError(f"Give one projection for each model of a data set, in a dict by name if need be: {models}.")

    def _require_matching(self, projections: dict[str, Projection]) -> None:
        if unweighted := [name for name in projections if np.isnan(self.weights[name])]:
            raise InputError(f"There is no weight for {', '.join(unweighted)}, so no average. The comparison says why.")
        for name, projection in projections.items():
            if of_another_model(projection.provenance, self._digests.get(name), self.provenance["versions"]):
                raise InputError(f"The projection given for '{name}' is not of the model compared under that name.")
        if len({(p.abundance["year"].min(), p.abundance["year"].max()) for p in projections.values()}) > 1:
            raise InputError("These projections cover different years, so their chances cannot be averaged.")
        if len({projection.other_deaths for projection in projections.values()}) > 1:
            raise InputError("These projections have different other deaths, so their chances cannot be averaged.")
        first, *others = (projection.schedules for projection in projections.values())
        if not all(first.equals(other) for other in others if len(first) and len(other)):
            raise InputError("These projections have different catches by year, so their chances cannot be averaged.")

    def _summary(self) -> pd.DataFrame:
        table = self._table.set_index("model").dropna(axis="columns", how="all")
        return table if "same_as" not in table or table["same_as"].any() else table.drop(columns="same_as")

    def _details(self) -> list[pd.DataFrame | str]:
        sentences = [*copies_in_words(self._table), *evidence_in_words(self._table)]
        return [*sentences, self.averaged] if len(self.averaged) else [*sentences]

    def _json(self) -> dict[str, Any]:
        by_model = self._table.set_index("model")
        derived = {f"{key}s": by_model[key].to_dict() for key in ("bayes_factor", "likelihood_ratio", "data_set")}
        derived |= {key: by_model[key].to_dict() for key in ("weighted_by", "same_as") if key in by_model}
        keys = ("log_evidence", "log_evidence_error", "aic", "aicc", "weights", "averaged", "level")
        return {key: getattr(self, key) for key in keys} | derived | {"loo": self.loo.to_dict("index")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import distributions

        return {"weights": lambda: distributions.model_weights(distinct(self._table))}


def rows_of(comparison: Comparison) -> pd.DataFrame:
    """A row for each name, with every column, even those that have no values."""
    return comparison._table  # noqa: SLF001


@taking_whole_floats
def compare(
    models: Iterable[Model] | Mapping[str, Model],
    *,
    seed: int = 0,
    level: float = 0.95,
    min_ess: int = EVIDENCE_ESS,
    client: Any = None,
    percentiles: float | Iterable[float] = (),
) -> Comparison:
    """Compare models by AIC; and, where every free parameter has a stated prior, by evidence and leave-one-out.

    `level` and `percentiles` are those of the model-averaged quantities.
    """
    listed = list(models.values() if isinstance(models, Mapping) else models)
    for model in listed:
        require_model(model, "compare")
    require_seed(seed)
    require_share("level", level)
    require_count("min_ess", min_ess, 1, MAX_PRIOR_DRAWS)
    percentiles = checked_percentiles(percentiles)
    options = (
        [list(models)] if isinstance(models, Mapping) else [[m.scenario for m in listed], [m.name for m in listed]]
    )
    names = next((names for names in options if len(set(names)) == len(listed)), None)
    if not listed or names is None:
        raise InputError("compare() needs one model or more, with different names. Pass a dict to name them.")
    entries = spread(_enter, ((model, seed, level, min_ess) for model in listed), client)
    return announced(compare_entries(dict(zip(names, entries, strict=True)), seed, level, percentiles))


def _enter(model: Model, seed: int, level: float, min_ess: int) -> Entry:
    fit = fit_quietly(model, seed=seed)
    if not scenario_of(model).has_priors:
        return Entry(model, fit, None)
    try:
        posterior = sample_quietly(model, "sir", seed, level, usual_effort("sir")._replace(min_ess=min_ess))
    except AssessmentError as error:
        return Entry(model, fit, None, str(error))
    return Entry(model, fit, posterior, loo=loo_of(posterior, seed))


def compare_entries(entries: dict[str, Entry], seed: int, level: float, percentiles: tuple[float, ...]) -> Comparison:
    scenarios = {name: scenario_of(entry.model) for name, entry in entries.items()}
    groups, averages, unmatched = [], [], list[str]()
    for number, names in enumerate(data_sets_of({name: entry.model for name, entry in entries.items()}), 1):
        models = distinct_models({name: entries[name] for name in names}, seed)
        members = list(models.entries.values())
        ranking = rank([candidate_of(member) for member in members], models.by_evidence)
        bayesian = rank([candidate_of(member) for member in models.with_priors.values()], models.by_evidence)
        groups.append(_rows(models, ranking, bayesian, number).join(loo_table({n: entries[n].loo for n in names})))
        unmatched += compress(models.with_priors, bayesian.unmatched)
        if len(names) > 1 and np.isfinite(ranking.weight).any():
            averages.append(_averaged(members, ranking, number, level, percentiles, seed))
    averages = [table for table in averages if len(table)]
    by_model = pd.concat(groups).loc[list(entries)]
    base = common(next(iter(entries.values())).model, seed, *messages(entries, by_model, unmatched))
    base["provenance"] |= {
        "scenario": ", ".join(entries),
        "synthetic": any(scenario.settings.synthetic for scenario in scenarios.values()),
        "inputs": inputs_of(entry.model for entry in entries.values()),
    }
    base["notes"] = tuple(dict.fromkeys(note for scenario in scenarios.values() for note in scenario.notes))
    return Comparison(
        level=level,
        weights=by_model["weight"].to_dict(),
        averaged=pd.concat(averages, ignore_index=True) if averages else pd.DataFrame(),
        _table=by_model.reset_index(),
        _digests={name: digest(scenario) for name, scenario in scenarios.items()},
        **{key: by_model[key].to_dict() for key in ("log_evidence", "log_evidence_error", "aic", "aicc")},
        **base,
    )


def _rows(models: Distinct, ranking: Ranking, bayesian: Ranking, number: int) -> pd.DataFrame:
    """A row for every name. The copies of a model have its figures, and equal parts of its weight."""
    firsts = pd.Series(models.first_names).rename_axis("model")

    def by_name(table: pd.DataFrame, entries: dict[str, Entry], first_of: dict[str, str]) -> pd.DataFrame:
        return table.set_axis(list(entries)).loc[list(first_of.values())].set_axis(firsts.index)

    errors = np.where(bayesian.unmatched, np.nan, [entry.evidence[1] for entry in models.with_priors.values()])
    evidence = pd.DataFrame(
        {"log_evidence": bayesian.log_evidence, "log_evidence_error": errors, "bayes_factor": bayesian.bayes_factor}
    )
    weights = pd.DataFrame(
        {"likelihood_ratio": ranking.likelihood_ratio, "delta_aic": np.nan, "delta_aicc": np.nan}
        | {f"delta_{ranking.criterion}": ranking.delta, "weight": ranking.weight, "weighted_by": ranking.weighted_by}
    )
    parts = (
        by_name(criteria([entry.best_fit for entry in models.entries.values()]), models.entries, models.first_names),
        by_name(evidence, models.with_priors, models.first_with_priors),
        by_name(weights, models.entries, models.first_names),
    )
    table = pd.concat(parts, axis=1)
    table.insert(0, "data_set", number)
    return table.assign(
        weight=table["weight"] / firsts.map(firsts.value_counts()), same_as=firsts.where(firsts != firsts.index, "")
    )


def _averaged(
    members: list[Entry], ranking: Ranking, number: int, level: float, percentiles: tuple[float, ...], seed: int
) -> pd.DataFrame:
    """A mixture of the posteriors, or else the weighted mean of the estimates."""
    weighted = np.isfinite(ranking.weight)
    members, weights = list(compress(members, weighted)), ranking.weight[weighted]
    results = [member.posterior if ranking.weighted_by == "evidence" else member.fit for member in members]
    shared = shared_names([result.model for result in results if result])
    if ranking.weighted_by == "evidence":
        draws = [{name: m.posterior.draws[name] for name in shared} for m in members if m.posterior]
        mixed = mixture(draws, weights, _AVERAGED_DRAWS, seed)
        for name in shared:  # resampling may have missed the few draws that have no value
            if any(np.isnan(own[name]).any() for own in draws):
                mixed[name] = np.full_like(mixed[name], np.nan)
        return frames.quantity_table(mixed, level).assign(
            data_set=number, **frames.mean_and_percentiles(mixed, percentiles)
        )
    fits = [member.fit for member in members if member.fit]
    endless = shared if any(map(has_no_upper_limit, fits)) else [name for fit in fits for name in at_infinity(fit)]
    shared = [name for name in shared if name not in endless]
    means = [weights @ [fit.estimates[name] for fit in fits] for name in shared]
    return pd.DataFrame({"name": shared, "estimate": means, "data_set": number})
