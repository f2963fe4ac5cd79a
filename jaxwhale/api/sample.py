"""Posteriors by NUTS or by sampling-importance-resampling."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxwhale.api import arviz_data, frames
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.priors import check_priors, pressing
from jaxwhale.api.result import Result, announced, common
from jaxwhale.errors import InputError, suggestion
from jaxwhale.inference import importance, sampling
from jaxwhale.inference.arviz_bridge import Group, to_arviz
from jaxwhale.inference.convergence import MANY_CHAINS
from jaxwhale.inference.density import split_draws
from jaxwhale.inference.describe import describe_draws, describe_draws_briefly
from jaxwhale.inference.missing_values import without_value
from jaxwhale.inference.sampling import USUAL_SIZES
from jaxwhale.io.export import readable
from jaxwhale.limits import (
    MAX_CHAINS,
    MAX_DRAWS,
    MAX_PRIOR_DRAWS,
    checked_percentiles,
    require_count,
    require_seed,
    require_share,
    taking_whole_floats,
)
from jaxwhale.model.points import Points
from jaxwhale.observations.sex_ratio import SexRatio
from jaxwhale.observations.tags import Tags

DRAWS_FOR_BANDS = 2000
_PRIOR_DRAWS_KEPT = 2000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(Result):
    """Plots: priors, abundance, fits, catches, chains; and yearly, if anything else changes with the year."""

    method: str
    level: float
    draws: dict[str, np.ndarray]  # [chain, draw]; SIR has one chain
    prior_draws: dict[str, np.ndarray]  # the realised prior: draws that neither crash nor break a limit
    divergences: int
    statistics: dict[str, Any]
    abundance: pd.DataFrame
    catches: pd.DataFrame
    fitted: pd.DataFrame
    _table: pd.DataFrame
    _curves: pd.DataFrame
    _diverged: np.ndarray
    _values: dict[str, np.ndarray]  # every parameter, [draw]
    _effects: np.ndarray
    _prior_values: dict[str, np.ndarray]
    _prior_effects: np.ndarray
    yearly: pd.DataFrame = field(default_factory=pd.DataFrame)  # random effects, and formulas that change with the year
    percentiles: tuple[float, ...] = ()  # that its tables show, and those of its projections
    _transitions: dict[str, np.ndarray] = field(default_factory=dict)  # of NUTS, [chain, draw], by ArviZ's names

    def summary(self, *, percentiles: float | Iterable[float] | None = None) -> pd.DataFrame:
        """The main table. `percentiles`, such as [0.05, 0.25], take the place of those asked of `sample`."""
        if percentiles is None:
            return super().summary()
        further = frames.mean_and_percentiles(self.draws, checked_percentiles(percentiles))
        return self._marked(self._summary()[["median", "lower", "upper", "ess", "r_hat"]].assign(**further))

    def to_arviz(
        self, *, abundance: bool = True, observations: bool | None = None, by_observation: bool = False
    ) -> Any:
        """ArviZ data: the posterior, the realised prior and the sampler's statistics.

        `abundance` adds the main component, and whatever `yearly` holds, by year and area. `observations`, which by
        default follows it, adds the observed data, predictive draws and the pointwise log likelihood. That is one
        variable for all the data, so that `arviz.loo` judges the whole model, unless it is wanted `by_observation`.
        """
        observations = abundance if observations is None else observations
        scenario = scenario_of(self.model) if abundance or observations else None
        if scenario is None and self._effects.shape[1]:
            with suppress(InputError):  # without its model, the innovations are given as they are
                scenario = scenario_of(self.model)
        first_year, points = int(self.abundance["year"].min()), points_of(self)
        groups = arviz_data.of_draws(self.draws, self.prior_draws, points, first_year, scenario, abundance)
        groups["sample_stats"] = Group({"diverging": self._diverged} | self._transitions)
        if observations and scenario is not None:
            sources = {"posterior": points, "prior": prior_points_of(self)}
            groups |= arviz_data.of_observations(
                scenario.assessment, sources, len(self._diverged), self.provenance["seed"], by_observation
            )
        data = to_arviz(groups)
        data.posterior.attrs.update(trusted=int(self.trusted), problems=" ".join(self.problems))
        announced(self, stacklevel=3)
        return data

    def _headline(self) -> str:
        return f": {self._diverged.size:,} draws by {self.method.upper()}, medians and {100 * self.level:g}% intervals"

    def _summary(self) -> pd.DataFrame:
        return self._table.set_index("name")

    def _details(self) -> list[pd.DataFrame | str]:
        return [", ".join(f"{name} {readable(value)}" for name, value in self.statistics.items())]

    def _json(self) -> dict[str, Any]:
        keys = ("divergences", "method", "level", "statistics")
        return {"summary": self._summary().to_dict("index")} | {key: getattr(self, key) for key in keys}

    def _tables(self) -> dict[str, pd.DataFrame]:
        draws = pd.DataFrame({name: values.ravel() for name, values in self.draws.items()})
        return super()._tables() | {"draws": draws}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import data, distributions, trajectories

        shown = {name: self.draws[name] for name in self._shown}
        return {
            "priors": lambda: distributions.prior_and_posterior(shown, self.prior_draws, self._labels),
            "abundance": lambda: trajectories.abundance(self.abundance, self._unit, self.level),
            "fits": lambda: data.fits(self._curves, self.level),
            "catches": lambda: trajectories.catches(self.catches, self._unit),
            "chains": lambda: distributions.chains(shown, self._labels),
        } | ({"yearly": lambda: trajectories.yearly(self.yearly, self.level)} if len(self.yearly) else {})


@taking_whole_floats
def sample(
    model: Model,
    *,
    method: Literal["nuts", "sir"] = "nuts",
    seed: int = 0,
    level: float = 0.95,
    draws: int | None = None,
    min_ess: int | None = None,
    max_draws: int | None = None,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.85,
    proposal: Literal["auto", "prior", "adapted"] = "auto",
    client: Any = None,
    percentiles: float | Iterable[float] = (),
) -> Posterior:
    """Draw from the posterior until `min_ess` is reached or `max_draws` are spent.

    NUTS keeps at least `draws` (4,000) over all chains, and goes on until every quantity has an R-hat of 1.01 or
    less and a bulk ESS of `min_ess` (1,000). SIR weighs draws from `proposal` until the weights have `min_ess`
    (5,000), and resamples `draws` (5,000). `client` is a Dask client for SIR's chunks.
    Tables give the median, the interval of `level`, the mean and any `percentiles`, such as [0.05, 0.25].

    From 32 `chains` on, which suits a GPU, only 16 warm up. The others descend from them, and R-hat is nested.
    """
    require_model(model, "sample")
    for name, value, choices in (("method", method, USUAL_SIZES), ("proposal", proposal, ("auto", "prior", "adapted"))):
        if value not in choices:
            raise InputError(f"Unknown {name} '{value}'. {suggestion(value, choices)}")
    sizes = [
        usual if given is None else given
        for given, usual in zip((draws, min_ess, max_draws), USUAL_SIZES[method], strict=True)
    ]
    require_count("chains", chains, 2, MAX_CHAINS)
    require_count("draws", sizes[0], 10 * chains if chains < MANY_CHAINS else 1, MAX_DRAWS)
    require_count("min_ess", sizes[1], 0, MAX_PRIOR_DRAWS)
    require_count("max_draws", sizes[2], 1, MAX_DRAWS if method == "nuts" else MAX_PRIOR_DRAWS)
    require_count("warmup", warmup, 50, MAX_DRAWS)
    require_share("level", level)
    require_share("target_accept", target_accept)
    require_seed(seed)
    effort = sampling.Effort(sizes[0], sizes[1], sizes[2], chains, warmup, target_accept, proposal)
    return announced(sample_quietly(model, method, seed, level, effort, client, checked_percentiles(percentiles)))


def points_of(posterior: Posterior) -> Points:
    return Points(posterior._values, posterior._effects)  # noqa: SLF001


def outdated(posterior: Posterior) -> list[str]:
    """For a saved posterior whose density a later release may have corrected."""
    model = scenario_of(posterior.model).assessment
    affected = model.closed_form_qs or any(isinstance(o, Tags | SexRatio) for o in model.observations)
    text = "This posterior is from jaxwhale 0.1.0, whose results for some models like this one are corrected since."
    return [f"{text} Sample again."] if affected and posterior.provenance["versions"]["jaxwhale"] == "0.1.0" else []


def prior_points_of(posterior: Posterior) -> Points:
    return Points(posterior._prior_values, posterior._prior_effects)  # noqa: SLF001


def sample_quietly(
    model: Model,
    method: str,
    seed: int,
    level: float,
    effort: sampling.Effort,
    client: Any = None,
    percentiles: tuple[float, ...] = (),
) -> Posterior:
    scenario = scenario_of(model)
    assessment, names = scenario.assessment, scenario.names
    cautions = check_priors(scenario)
    pilot = importance.pilot(assessment, seed)
    drawn = (sampling.by_nuts if method == "nuts" else sampling.by_sir)(assessment, pilot, effort, seed, client)
    prior_thetas, prior_effects = split_draws(assessment, pilot.points[pilot.valid][:_PRIOR_DRAWS_KEPT])
    prior = describe_draws_briefly(assessment, prior_thetas, prior_effects, seed)
    thinned = slice(None, None, -(-len(drawn.thetas) // DRAWS_FOR_BANDS))
    paths = describe_draws(assessment, drawn.thetas[thinned], drawn.effects[thinned], seed)
    draws = {name: drawn.description.quantities[name].reshape(drawn.diverged.shape) for name in names}
    ess, r_hat = np.array([drawn.mixing[name] for name in names]).T
    return Posterior(
        method=method,
        level=level,
        draws=draws,
        prior_draws={name: prior.quantities[name] for name in names},
        divergences=int(drawn.statistics.get("divergences", 0)),
        statistics=drawn.statistics,
        abundance=frames.abundance_table(scenario, paths, level),
        catches=frames.catch_table(scenario, paths),
        fitted=frames.fitted_table(scenario, paths, level),
        _table=frames.quantity_table(draws, level).assign(
            ess=ess, r_hat=r_hat, **frames.mean_and_percentiles(draws, percentiles)
        ),
        percentiles=percentiles,
        _transitions=drawn.transitions,
        _curves=frames.curve_table(scenario, paths, level),
        _diverged=drawn.diverged,
        _values=drawn.description.values,
        _effects=drawn.effects,
        _prior_values=prior.values,
        _prior_effects=prior_effects,
        yearly=frames.yearly_table(scenario, paths, level),
        **common(
            model,
            seed,
            drawn.problems + sampling.ridge_advice(assessment, drawn, paths),
            cautions
            + drawn.cautions
            + without_value(assessment, draws, drawn.description.values)
            + pressing(scenario, draws),
        ),
    )
