"""Carry out the steps that a scenario's [run] section lists."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxwhale.api.bounds import Bounds, bounded_name, bounds_quietly
from jaxwhale.api.compare import EVIDENCE_ESS
from jaxwhale.api.comparison_parts import loo_of
from jaxwhale.api.diagnose import Diagnosis, diagnose_quietly
from jaxwhale.api.fit import Fit, fit_quietly
from jaxwhale.api.fit_status import status_of_fit
from jaxwhale.api.limit import CatchLimit, limit_quietly
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.plan import planned_steps
from jaxwhale.api.profile import Profile, profile_quietly
from jaxwhale.api.project import Projection, checked_catches, project_quietly
from jaxwhale.api.sample import Posterior, sample_quietly
from jaxwhale.api.status import status_of_posterior
from jaxwhale.api.trial import Trial, trial_quietly, world_of
from jaxwhale.inference.loo import Loo
from jaxwhale.inference.sampling import usual_effort
from jaxwhale.limits import checked_percentiles
from jaxwhale.numerics.compiling import release_compiler_memory
from jaxwhale.report.failures import noting_failure

Made = TypeVar("Made")
_CHUNK = 250


@dataclass
class Outcome:
    """What one scenario gave."""

    model: Model
    fit: Fit | None = None
    profiles: list[Profile] = field(default_factory=list)
    nuts: Posterior | None = None
    sir: Posterior | None = None
    projection: Projection | None = None
    bounds: Bounds | None = None
    diagnosis: Diagnosis | None = None
    limit: CatchLimit | None = None
    trial: Trial | None = None
    status: pd.DataFrame | None = None  # of the stock, by the main result
    cautions: list[str] = field(default_factory=list)  # about that
    loo: Loo | str = ""  # or why there is none
    failures: list[str] = field(default_factory=list)  # of steps that have no result at all

    @property
    def posterior(self) -> Posterior | None:
        """NUTS, unless only SIR can be trusted."""
        made = [one for one in (self.nuts, self.sir) if one is not None]
        return next((one for one in made if one.trusted), made[0] if made else None)

    @property
    def main(self) -> Posterior | Fit | None:
        """What the state of the stock is taken from."""
        return self.posterior or (self.fit if self.fit is not None and np.isfinite(self.fit.nll) else None)

    @property
    def results(self) -> dict[str, Any]:
        named: dict[str, Any] = {"fit": self.fit, **{f"profile-{profile.name}": profile for profile in self.profiles}}
        named |= {
            "sample": self.nuts,
            "sir": self.sir,
            "project": self.projection,
            "bounds": self.bounds,
            "diagnose": self.diagnosis,
            "limit": self.limit,
            "trial": self.trial,
        }
        return {step: result for step, result in named.items() if result is not None}


def run_scenario(model: Model, seed: int, checkpoint: Path | None, with_loo: bool, leading: bool) -> Outcome:
    settings, steps, outcome = scenario_of(model).settings, planned_steps(model), Outcome(model)
    level, percentiles = settings.run.level, checked_percentiles(settings.run.percentiles)

    def attempt(name: str, step: Callable[..., Made], *arguments: Any, **options: Any) -> Made | None:
        made = None
        with noting_failure(f"The step '{name}'", outcome.failures):
            made = step(*arguments, **options)
        release_compiler_memory()
        return made

    if "fit" in steps:
        outcome.fit = attempt("fit", fit_quietly, model, seed=seed, posterior_mode=settings.run.posterior_mode)
    if (fit := outcome.fit) is not None:
        names = [name for name in settings.run.profile if name in scenario_of(model).names and model.free]
        outcome.profiles = [made for name in names if (made := attempt("profile", profile_quietly, fit, name, level))]
    if "sample" in steps:
        outcome.nuts = attempt(
            "sample", sample_quietly, model, "nuts", seed, level, usual_effort("nuts"), None, percentiles
        )
    if "sir" in steps:
        effort = usual_effort("sir")._replace(min_ess=EVIDENCE_ESS)
        outcome.sir = attempt("sir", sample_quietly, model, "sir", seed, level, effort, None, percentiles)
    if "project" in steps and outcome.posterior is not None:
        outcome.projection = attempt("project", project_quietly, outcome.posterior, checked_catches(model, None), seed)
    if "bounds" in steps and fit is not None:
        name, replicates = bounded_name(model, None), settings.bounds.replicates
        outcome.bounds = attempt("bounds", bounds_quietly, fit, name, replicates, None, seed, _CHUNK, checkpoint, None)
    if "diagnose" in steps and fit is not None:
        outcome.diagnosis = attempt("diagnose", diagnose_quietly, fit, outcome.posterior, seed)
    if "limit" in steps:
        outcome.limit = attempt("limit", limit_quietly, model, None)
    if "trial" in steps and (truth := outcome.posterior if model.free else model) is not None:
        outcome.trial = attempt(
            "trial", lambda: trial_quietly(world_of(truth, None, seed, "trial"), None, seed, checkpoint)
        )
    if isinstance(main := outcome.main, Posterior):
        outcome.status = attempt("status", status_of_posterior, main)
    elif main is not None:
        found = attempt("status", status_of_fit, main, level, outcome.bounds, leading)
        outcome.status, outcome.cautions = found or (None, [])
    if with_loo and settings.run.compare:
        outcome.loo = attempt("leave-one-out", loo_of, outcome.posterior, seed) or ""
    return outcome
