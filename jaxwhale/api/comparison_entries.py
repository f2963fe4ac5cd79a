"""What is known of each model in a comparison, on a scale that is the same for all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwhale.api.fit import Fit, constant_of
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.sample import Posterior
from jaxwhale.errors import AssessmentError
from jaxwhale.inference import importance, sampling
from jaxwhale.inference.loo import Loo
from jaxwhale.inference.model_weights import Candidate, corrected_aic, data_set, flat_priors

# For a model that was sampled by NUTS alone: an error of about 2%, for a small part of the time that NUTS took.
_BRIEF_SIR = sampling.usual_effort("sir")._replace(draws=100, min_ess=2500, max_draws=40_000)


class Entry(NamedTuple):
    model: Model
    fit: Fit | None
    posterior: Posterior | None
    refusal: str = ""  # why there is no evidence
    loo: Loo | str = ""  # or why there is none
    brief_evidence: tuple[float, float] = (np.nan, np.nan)  # its logarithm and error, where NUTS gave the posterior

    @property
    def best_fit(self) -> Fit | None:
        """The fit, if it is a maximum of the likelihood."""
        return self.fit if self.fit and self.fit.converged and not self.fit.posterior_mode else None

    @property
    def trusted_posterior(self) -> Posterior | None:
        return self.posterior if self.posterior and self.posterior.trusted else None

    @property
    def evidence(self) -> tuple[float, float]:
        """Its logarithm and error; NaN if there is none."""
        if (posterior := self.trusted_posterior) is None:
            return np.nan, np.nan
        if posterior.method == "sir":
            return _evidence_in(posterior.statistics)
        return self.brief_evidence


def data_sets_of(models: Mapping[str, Model]) -> list[list[str]]:
    """The names of the models that may be weighed against each other."""
    found: dict[tuple, list[str]] = {}
    for name, model in models.items():
        found.setdefault(data_set(scenario_of(model).assessment), []).append(name)
    return list(found.values())


def with_evidence(entry: Entry, seed: int) -> Entry:
    """NUTS gives no evidence, so a brief importance sample does, if it passes the checks of SIR."""
    posterior, scenario = entry.trusted_posterior, scenario_of(entry.model)
    if posterior is None or posterior.method == "sir" or not scenario.has_priors:
        return entry
    try:
        drawn = sampling.by_sir(
            scenario.assessment, importance.pilot(scenario.assessment, seed), _BRIEF_SIR, seed, None
        )
    except AssessmentError:
        return entry
    return entry if drawn.problems else entry._replace(brief_evidence=_evidence_in(drawn.statistics))


def _evidence_in(statistics: Mapping[str, float]) -> tuple[float, float]:
    return statistics.get("relative_log_evidence", statistics["log_evidence"]), statistics["log_evidence_error"]


def candidate_of(entry: Entry) -> Candidate:
    model, fit, posterior = scenario_of(entry.model).assessment, entry.best_fit, entry.trusted_posterior
    return Candidate(
        fit_log_likelihood=-fit.nll - constant_of(fit) if fit else np.nan,
        parameters=_parameter_count(fit) if fit else np.nan,
        rows=_row_count(entry.model),
        best_draw=posterior.statistics.get("best_log_likelihood", np.nan) if posterior else np.nan,
        log_evidence=entry.evidence[0],
        flat_priors=flat_priors(model),
    )


def criteria(fits: Sequence[Fit | None]) -> pd.DataFrame:
    """The NLL, AIC and AICc of maximum-likelihood fits to one data set, such that their differences are right.

    A fit's own figures leave out what the papers do: closed-form q, and constants that depend on the kind of
    observation. Here each leaves out just what the first does, so the first keeps its own NLL and AIC.
    """
    table = pd.DataFrame(np.nan, range(len(fits)), ["nll", "aic", "aicc"])
    known = {position: fit for position, fit in enumerate(fits) if fit is not None}
    for position, fit in known.items():
        first = next(iter(known.values()))
        constant, uncounted = constant_of(fit) - constant_of(first), _uncounted(fit) - _uncounted(first)
        aic = fit.aic + 2 * constant + 2 * uncounted
        table.loc[position] = fit.nll + constant, aic, corrected_aic(aic, _parameter_count(fit), _row_count(fit.model))
    return table


def _uncounted(fit: Fit) -> int:
    return len(scenario_of(fit.model).assessment.closed_form_qs)


def _parameter_count(fit: Fit) -> int:
    return round(fit.aic / 2 - fit.nll) + _uncounted(fit)


def _row_count(model: Model) -> int:
    return sum(len(o.years) for o in scenario_of(model).assessment.observations)
