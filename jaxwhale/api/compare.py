"""Comparison of models by evidence, by information criteria and by leave-one-out prediction."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwhale.api import frames
from jaxwhale.api.comparison_parts import LOO_COLUMNS, evidence_in_words, loo_of, loo_table
from jaxwhale.api.fit import Fit, constant_of, fit_quietly
from jaxwhale.api.model import Model, inputs_of, require_model, scenario_of
from jaxwhale.api.project import Projection
from jaxwhale.api.result import Result, announced, common, display_of
from jaxwhale.api.sample import Posterior, sample_quietly
from jaxwhale.errors import AssessmentError, InputError, Routine, UntrustedWarning
from jaxwhale.inference.loo import Loo
from jaxwhale.inference.model_weights import Candidate, Ranking, data_set, flat_priors, mixture, rank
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


class Entry(NamedTuple):
    model: Model
    fit: Fit | None
    posterior: Posterior | None  # by SIR
    refusal: str = ""  # why there is no evidence
    loo: Loo | str = ""  # or why there is none


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """Ratios and weights hold within a `data_set`: models of different data cannot be compared. Plots: weights.

    `bayes_factor` is the evidence of the data set's best model over this one's. `likelihood_ratio` is the same
    for maximum likelihoods; if all have priors and none has process error, that is the largest among their draws.
    `delta_loo` is how far `elpd_loo`, the log density of each point given the others, falls short of the best.
    """

    level: float
    log_evidence: dict[str, float]  # NaN where there is none; up to a shared constant under closed forms
    log_evidence_error: dict[str, float]
    aic: dict[str, float]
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

        If the models were named in a dict, name their projections likewise. Unless all that goes into the table
        is to be trusted, a column says so.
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
        self._require_matching(by_name)
        tables = [self.weights[name] * display_of(projection).table for name, projection in by_name.items()]
        shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
        total: Any = sum(table.loc[shared] for table in tables)
        table = total.dropna(axis="columns")
        problems = [*self.problems, *(f"{name}: {text}" for name, p in by_name.items() for text in p.problems)]
        if problems:
            warnings.warn(f"The model-averaged table: {' '.join(problems)}", UntrustedWarning, stacklevel=2)
        return table.assign(trusted=False) if problems else table

    def _require_matching(self, projections: dict[str, Projection]) -> None:
        if unweighted := [name for name in projections if np.isnan(self.weights[name])]:
            raise InputError(f"There is no weight for {', '.join(unweighted)}, so no average. The comparison says why.")
        for name, projection in projections.items():
            if of_another_model(projection.provenance, self._digests.get(name), self.provenance["versions"]):
                raise InputError(f"The projection given for '{name}' is not of the model compared under that name.")
        if len({(p.abundance["year"].min(), p.abundance["year"].max()) for p in projections.values()}) > 1:
            raise InputError("These projections cover different years, so their chances cannot be averaged.")
        first, *others = (projection.schedules for projection in projections.values())
        if not all(first.equals(other) for other in others if len(first) and len(other)):
            raise InputError("These projections have different catches by year, so their chances cannot be averaged.")

    def _summary(self) -> pd.DataFrame:
        return self._table.set_index("model").dropna(axis="columns", how="all")

    def _details(self) -> list[pd.DataFrame | str]:
        return [*evidence_in_words(self._table), *[self.averaged] * bool(len(self.averaged))]

    def _json(self) -> dict[str, Any]:
        by_model = self._table.set_index("model")
        derived = {f"{key}s": by_model[key].to_dict() for key in ("bayes_factor", "likelihood_ratio", "data_set")}
        keys = ("log_evidence", "log_evidence_error", "aic", "aicc", "weights", "averaged", "level")
        return {key: getattr(self, key) for key in keys} | derived | {"loo": self.loo.to_dict("index")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import distributions

        return {"weights": lambda: distributions.model_weights(self._table)}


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
    data_sets: dict[tuple, list[str]] = {}
    for name, scenario in scenarios.items():
        data_sets.setdefault(data_set(scenario.assessment), []).append(name)
    groups, averages, unmatched = [], [], list[str]()
    for number, names in enumerate(data_sets.values(), 1):
        members = [entries[name] for name in names]
        ranking = rank([_candidate(member) for member in members])
        groups.append(_rows(names, members, ranking, number).join(loo_table({n: entries[n].loo for n in names})))
        unmatched += np.array(names)[ranking.unmatched].tolist()
        if len(names) > 1 and np.isfinite(ranking.weight).any():
            averages.append(_averaged(members, ranking, number, level, percentiles, seed))
    by_model = pd.concat(groups).loc[list(entries)]
    base = common(next(iter(entries.values())).model, seed, *_messages(entries, len(data_sets), unmatched))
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


def _figures(entry: Entry) -> dict[str, float]:
    """Those of a fit that converged and of a posterior that is trusted; NaN for the others."""
    fit, posterior = None if entry.fit and entry.fit.posterior_mode else entry.fit, entry.posterior
    statistics = posterior.statistics if posterior is not None and posterior.trusted else {}
    figures = {key: getattr(fit, key) if fit and fit.converged else np.nan for key in ("nll", "aic", "aicc")}
    figures["log_evidence"] = statistics.get("relative_log_evidence", statistics.get("log_evidence", np.nan))
    return figures | {key: statistics.get(key, np.nan) for key in ("log_evidence_error", "best_log_likelihood")}


def _candidate(entry: Entry) -> Candidate:
    model, figures = scenario_of(entry.model).assessment, _figures(entry)
    return Candidate(
        fit_log_likelihood=-figures["nll"] - (constant_of(entry.fit) if entry.fit else np.nan),
        # A fit's own AIC leaves out closed-form q, as the papers do. A difference between models must count them.
        parameters=np.round(figures["aic"] / 2 - figures["nll"]) + len(model.closed_form_qs),
        rows=sum(len(o.years) for o in model.observations),
        best_draw=figures["best_log_likelihood"],
        log_evidence=figures["log_evidence"],
        flat_priors=flat_priors(model),
    )


def _rows(names: list[str], members: list[Entry], ranking: Ranking, number: int) -> pd.DataFrame:
    table = pd.DataFrame(map(_figures, members), pd.Index(names, name="model")).drop(columns="best_log_likelihood")
    table.insert(0, "data_set", number)
    return table.assign(
        log_evidence=ranking.log_evidence,
        log_evidence_error=table["log_evidence_error"].mask(ranking.unmatched),
        bayes_factor=ranking.bayes_factor,
        likelihood_ratio=ranking.likelihood_ratio,
        **{"delta_aic": np.nan, "delta_aicc": np.nan, f"delta_{ranking.criterion}": ranking.delta},
        weight=ranking.weight,
        weighted_by=ranking.weighted_by,
    )


def _messages(entries: dict[str, Entry], data_sets: int, unmatched: list[str]) -> tuple[list[str], list[str]]:
    problems, cautions = list[str](), list[str]()
    for name, (model, fit, posterior, refusal, loo) in entries.items():
        scenario = scenario_of(model)
        cautions += scenario.warnings
        if fit is not None and not fit.trusted:
            what = "has a doubtful AIC" if fit.converged else "has no AIC"
            weighed_by_fit = not all(scenario_of(entry.model).has_priors for entry in entries.values())
            (problems if weighed_by_fit else cautions).append(f"{name} {what}. {fit.problems[0]}")
        if refusal or (posterior is not None and not posterior.trusted):
            problems.append(f"{name} has no evidence. {refusal if posterior is None else posterior.problems[0]}")
        elif isinstance(loo, str) and loo:
            cautions.append(Routine(f"{name} has no leave-one-out score: {loo}."))
    if data_sets > 1:
        cautions.append(
            "These models are fitted to different data, or weight them differently (a weight means another thing "
            "where the variance is estimated). Ratios and weights hold within a data set only."
        )
    if without := [name for name, entry in entries.items() if not scenario_of(entry.model).has_priors]:
        which = "any model" if len(without) == len(entries) else ", ".join(without)
        needs = "it needs a stated prior on every free parameter, and one of those at least"
        cautions.append(f"There is no evidence for {which}: {needs}.")
    for name in unmatched:
        closed_forms = ", ".join(scenario_of(entries[name].model).assessment.closed_form_names)
        cautions.append(
            f"There is no evidence or Bayes factor for {name}: a closed form ({closed_forms}) has an improper prior, "
            "which cancels only if every model of the data set has the same. Make it a parameter, with a prior."
        )
    return problems, cautions


def _averaged(
    members: list[Entry], ranking: Ranking, number: int, level: float, percentiles: tuple[float, ...], seed: int
) -> pd.DataFrame:
    """A mixture of the posteriors, or else the weighted mean of the estimates."""
    weighted = np.isfinite(ranking.weight)
    members, weights = list(compress(members, weighted)), ranking.weight[weighted]
    scenarios = [scenario_of(member.model) for member in members]
    shared = [
        name
        for name in scenarios[0].names
        if all(name in s.names and name not in s.assessment.closed_form_names for s in scenarios)
    ]
    if ranking.weighted_by == "evidence":
        draws = [{name: m.posterior.draws[name] for name in shared} for m in members if m.posterior]
        mixed = mixture(draws, weights, _AVERAGED_DRAWS, seed)
        return frames.quantity_table(mixed, level).assign(
            data_set=number, **frames.mean_and_percentiles(mixed, percentiles)
        )
    means = [weights @ [member.fit.estimates[name] for member in members if member.fit] for name in shared]
    return pd.DataFrame({"name": shared, "estimate": means, "data_set": number})
