"""Put a study through every verb, and hold each answer against another way of getting it."""

import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxwhale as jw
from assurance.findings import Finding, findings_of, if_trusted, same, true
from assurance.studies import CUT, FIRST, LAST, MULTIPLIER, PROJECTED_FROM, SCALE, TARGET_YEAR, Study
from jaxwhale.api.fit import optimum_of
from jaxwhale.api.model import scenario_of
from jaxwhale.api.sample import points_of
from jaxwhale.api.status import status_of_posterior
from jaxwhale.inference.pointwise import log_likelihoods
from jaxwhale.inference.sensitivity import describe_estimates
from jaxwhale.numerics.compiling import Compiled

REWRITTEN = ("variance", "dropped", "scaled", "multiplied", "constant", "built-in", "inline")
_IN_WHALES = ("K", "N_target", "Nmin", "surplus")
_SCHEDULE = dict(zip(range(PROJECTED_FROM, LAST), (90.0, 60.0, 0.0, 30.0), strict=True))
_SIR: dict[str, Any] = {"method": "sir", "draws": 2000, "min_ess": 2000, "max_draws": 300_000}
_MONTE_CARLO = 4.5  # standard errors


def _same_posterior(check: str, one: jw.Posterior, other: jw.Posterior, names: list[str], unit: float = 1) -> Finding:
    """Each one's draws fall below the other's quantiles as often as they should."""
    shares, gaps = np.array([0.1, 0.5, 0.9]), {}
    for name in names:
        sizes = np.array([posterior.summary().loc[name, "ess"] for posterior in (one, other)])
        if np.ptp(one.draws[name]) > 1e-6 * np.abs(one.draws[name]).max():
            quantiles = np.quantile(one.draws[name], shares) * (unit if name in _IN_WHALES else 1)
            below = (other.draws[name].reshape(-1, 1) < quantiles).mean(0)
            gaps[name] = (np.abs(below - shares) / np.sqrt(shares * (1 - shares) * (1 / sizes).sum())).max()
    return if_trusted(true(check, max(gaps.values()) < _MONTE_CARLO, gaps), one, other)


_components = Compiled(lambda model, theta, effects: model.evaluate(theta, effects).components, optimisation=0)
_abundance = Compiled(
    lambda model, *points: jax.lax.map(lambda row: model.run(*row).series["total"].sum(1), points), optimisation=0
)


@partial(Compiled, optimisation=0)
def _log_likelihood(model: Any, *points: Any) -> Any:
    def one(point: Any) -> Any:
        evaluation = model.score(point[0], model.run(*point))
        return -evaluation.nll - model.constant(evaluation)

    return jax.lax.map(one, points)


class Trial:
    """Each method in CHECKS yields findings. The results that they share are made once."""

    def __init__(self, study: Study) -> None:
        self.study, self.model = study, study.model()
        self.tested = next(name for name in ("K", "N_target", "r") if name in self.model.free)
        self.starts = 2 if study.has("process error") else 6

    @cached_property
    def fit(self) -> jw.Fit:
        return jw.fit(self.model, starts=self.starts)

    @cached_property
    def posterior(self) -> jw.Posterior:
        return jw.sample(self.model, **_SIR)

    @cached_property
    def projection(self) -> jw.Projection:
        return jw.project(self.posterior, catch=[0, 120, _SCHEDULE])

    @cached_property
    def rewritten(self) -> jw.Model:
        return self.study.model(*REWRITTEN)

    @cached_property
    def twin(self) -> jw.Fit:
        return jw.fit(self.rewritten, starts=self.starts)

    def rewriting(self) -> Iterator[Finding]:
        """Weight as variance, dropped rows, another unit, multiplied tables, constants and built-in parts at once."""
        names = [name for name in self.fit.estimates if not name.startswith("q_")]
        other = jw.sample(self.rewritten, seed=1, **_SIR)
        yield _same_posterior("rewritten: posterior", self.posterior, other, names, SCALE)
        if self.study.has("process error"):
            yield self._rewritten_joint_likelihood()
            return
        units = np.array([SCALE if name in _IN_WHALES else 1 for name in names])
        for key, rel in (("estimates", 1e-3), ("standard_errors", 0.02)):
            ours, theirs = ([getattr(fit, key)[name] for name in names] for fit in (self.fit, self.twin))
            yield if_trusted(same(f"rewritten: {key}", ours * units, theirs, rel, 1e-6), self.fit, self.twin)
        if not self.study.has("observation", "own"):  # its residuals are not on the log scale
            residuals = (fit.fitted["residual"] for fit in (self.fit, self.twin))
            yield if_trusted(same("rewritten: residuals", *residuals, tol=5e-3), self.fit, self.twin)

    def _rewritten_joint_likelihood(self) -> Finding:
        """This is all that the Laplace approximation sees, and spares compiling that a second time."""
        rises = []
        for model, unit in ((self.model, 1), (self.rewritten, SCALE)):
            assessment = scenario_of(model).assessment
            theta = np.array([self.fit.estimates[name] * (unit if name in _IN_WHALES else 1) for name in model.free])
            effects = np.sin(np.arange(assessment.effect_count))
            rises.append(_components(assessment, 1.02 * theta, effects) - _components(assessment, theta, 0 * effects))
        return same("rewritten: joint likelihood", *rises, 1e-6, 1e-8)

    def sweeping(self) -> Iterator[Finding]:
        """Year by year, against all the random effects at once."""
        assessment = scenario_of(self.model).assessment
        if not assessment.effect_count or assessment.staging.coupling:
            return
        dense = replace(assessment, staging=assessment.staging._replace(coupling="a test asks for it"))
        ours, theirs = (describe_estimates(one, [optimum_of(self.fit).theta])[0][1] for one in (assessment, dense))
        for key in ("nll", "gradients", "effect_variances", "path_covariances", "one_step"):
            pair = (np.hstack([0.0, *map(np.ravel, jax.tree.leaves(getattr(one, key)))]) for one in (ours, theirs))
            yield if_trusted(same(f"swept: {key}", *pair, 1e-4, 1e-4), self.fit)

    def closed_forms(self) -> Iterator[Finding]:
        study = self.study
        if study.has("closed forms", "none") and not study.has("observation", "correlated"):
            return
        explicit = jw.fit(study.model("parameter"), starts=self.starts)
        names = list(self.fit.estimates)
        ours, theirs = ([fit.estimates[name] for name in names] for fit in (self.fit, explicit))
        yield if_trusted(same("as parameters: estimates", ours, theirs, 2e-3, 1e-4), self.fit, explicit)
        yield if_trusted(same("as parameters: NLL", self.fit.nll, explicit.nll, 0, 1e-5), self.fit, explicit)
        other = jw.sample(explicit.model, seed=1, **_SIR)
        yield _same_posterior("as parameters: posterior", self.posterior, other, names)

    def comparing(self) -> Iterator[Finding]:
        other = self.study.model("parameter")
        comparison = jw.compare({"closed": self.model, "parameters": other}, min_ess=500)
        table = comparison.summary()
        delta = table["delta_aicc" if "delta_aicc" in table else "delta_aic"]
        yield if_trusted(same("compare: no difference in AIC", delta, [0, 0], tol=0.03), comparison)
        if comparison.loo["delta_loo"].notna().all():  # integrating a closed form out changes no prediction
            yield same("compare: no difference in leave-one-out", comparison.loo["delta_loo"], [0, 0], tol=0.5)
        improper = bool(scenario_of(self.model).assessment.closed_form_names) and other.free != self.model.free
        expected = [np.nan] * 2 if improper else [0.5] * 2
        yield if_trusted(same("compare: weights", list(comparison.weights.values()), expected), comparison)

    def mode(self) -> Iterator[Finding]:
        """No draw from the posterior has a higher density than its mode."""
        if not self.study.has("process error") and self.study.has("expressions"):
            mode, assessment = (
                jw.fit(self.model, starts=self.starts, posterior_mode=True),
                scenario_of(self.model).assessment,
            )
            thetas = np.stack([self.posterior.draws[name].ravel()[:100] for name in self.model.free], 1)
            least = min(self.model.nll(theta) - assessment.log_prior(theta) for theta in thetas)
            yield if_trusted(true("the mode beats every draw", mode.nll < least + 1e-6, (mode.nll, least)), mode)

    def masking(self) -> Iterator[Finding]:
        if self.study.has("years", "range"):
            cut, whole = (scenario_of(model).assessment for model in (self.model, self.study.model("uncut")))
            masked = replace(whole, observations=(whole.observations[0], *whole.up_to(CUT).observations[1:]))
            point = np.array([self.fit.estimates[name] for name in self.model.free]), np.full(cut.effect_count, 0.3)
            yield same("years equal a mask", _components(cut, *point), _components(masked, *point), 1e-9)

    def forwards(self) -> Iterator[Finding]:
        """With process error the two differ by design: the target is a parameter, and K takes up the errors."""
        if self.study.has("backwards") and not self.study.has("process error"):
            model = self.study.model("forwards")
            point = {name: self.fit.estimates[name] for name in model.free}
            yield same("forwards: NLL", model.nll(point), self.fit.nll, 1e-7)
            reached = model.abundance(point)["total"][TARGET_YEAR - FIRST].sum()
            yield same("forwards: target", reached, self.fit.estimates["N_target"], 1e-6)

    @cached_property
    def longer(self) -> np.ndarray:
        """Abundance [draw, year] of a model that has the scheduled catches in its tables."""
        settings = scenario_of(self.model).recipe.settings
        keys = {key: value for key, value in settings["catches"]["landed"].items() if key in ("area", "female_share")}
        table = pd.DataFrame({"year": _SCHEDULE.keys(), "catch": _SCHEDULE.values()})
        future = {"table": table, "multiplier": 1.0 if self.study.has("multiplier", "none") else MULTIPLIER, **keys}
        longer = self.study.model(more_catches=future)
        return np.asarray(_abundance(scenario_of(longer).assessment, *points_of(self.posterior)))

    def projecting(self) -> Iterator[Finding]:
        chances, numbers = self.projection.probabilities, self.longer
        yield true("named equals inline", chances["named"] == chances["inline"], chances)
        paths = self.projection.abundance.query("catch == 'by year' and area == 'all'")
        expected = np.median(numbers[:, PROJECTED_FROM - FIRST :], axis=0)
        yield same("projection equals a longer model", paths["median"], expected, 1e-9)
        yield same(
            "objective on a longer model", chances["named"]["by year"], (numbers[:, -1] > 0.6 * numbers[:, 0]).mean()
        )

    def managing(self) -> Iterator[Finding]:
        """A rule that only reads the calendar is a schedule of catches."""
        limit = " + ".join(f"{catch} * (year == {year})" for year, catch in _SCHEDULE.items())
        numbers, rules = self.longer, {"own": {"kind": "custom", "limit": limit}}
        tried = jw.trial(self.posterior, rules=rules, replicates=len(numbers))
        expected = np.sort(numbers[:, -1] / numbers[:, PROJECTED_FROM - FIRST])
        yield same("a trial equals a longer model", np.sort(tried.scores["final"]), expected, 1e-9)
        chance = (numbers[:, -1] > 0.6 * numbers[:, 0]).mean()
        yield same("a trial's objective", tried.statistics["own"]["named"], chance)

    def limiting(self) -> Iterator[Finding]:
        rules = {"rmp": {"kind": "cla", "percentile": 0.8}, "pbr": {"kind": "pbr", "recovery_factor": 1}}
        ours, theirs = ([*jw.limit(model, rules=rules).limits.values()] for model in (self.model, self.rewritten))
        yield same("rewritten: limits", SCALE * np.array(ours), theirs, 1e-6)

    def exporting(self) -> Iterator[Finding]:
        """What other tools and the report's first screen are given, against the likelihood and the draws."""
        assessment, points = scenario_of(self.model).assessment, points_of(self.posterior)
        status = status_of_posterior(self.posterior).set_index(["area", "quantity"]).loc["all"]
        numbers = np.asarray(_abundance(assessment, *points))[:, [PROJECTED_FROM - FIRST - 10, PROJECTED_FROM - FIRST]]
        expected = np.median(numbers[:, 1]), np.median(numbers[:, 1] / numbers[:, 0]) ** 0.1 - 1
        yield same("status", status.loc[["abundance", "trend"], "estimate"], expected, 1e-9)
        if not self.study.has("observation", "correlated"):
            few = points.thinned(20)
            pointwise = np.hstack(log_likelihoods(assessment, few)).sum(1)
            yield same("points add up to the likelihood", pointwise, _log_likelihood(assessment, *few), 1e-9)

    def saving(self) -> Iterator[Finding]:
        own = {"model": self.study.model()} if "own" in self.study.choice.values() else {}
        with tempfile.TemporaryDirectory() as folder:
            results = (self.fit, self.posterior, self.projection)
            loaded = [jw.load_result(result.save(Path(folder, "result")), **own) for result in results]
        yield true("saving changes nothing", [r.to_dict() for r in loaded] == [r.to_dict() for r in results])
        for way, posterior in (("loaded", loaded[1]), ("pickled", pickle.loads(pickle.dumps(self.posterior)))):
            again = jw.project(posterior, catch=[0, 120, _SCHEDULE])
            yield true(f"a {way} posterior projects alike", again.quantities.equals(self.projection.quantities))

    def nuts(self) -> Iterator[Finding]:
        drawn = jw.sample(self.model, draws=2000, min_ess=500, max_draws=12_000, warmup=300)
        yield _same_posterior("NUTS equals SIR", self.posterior, drawn, list(drawn.draws))

    def profiling(self) -> Iterator[Finding]:
        """Whatever a parameter's profile accepts lies in the interval of a derived quantity, monotonic or not."""
        own, derived = (jw.profile(self.fit, name) for name in (self.tested, "surplus"))
        inside = own.lower <= own.estimate <= own.upper and derived.lower <= derived.estimate <= derived.upper
        yield if_trusted(true("profiles hold the estimate", inside, (own, derived)), own, derived)
        if not self.study.has("process error"):
            draws = self.posterior.draws
            thetas = np.stack([draws[name].ravel()[:400] for name in self.model.free], 1)
            accepted = np.array([self.model.nll(theta) for theta in thetas]) < self.fit.nll + 1.92
            values, margin = draws["surplus"].ravel()[:400][accepted], 0.005 * (derived.upper - derived.lower)
            covered = derived.lower - margin <= values.min() and values.max() <= derived.upper + margin
            yield if_trusted(true("a profile holds every accepted draw", covered, (derived, np.ptp(values))), derived)

    def bounding(self) -> Iterator[Finding]:
        estimate, (lower, _) = (
            self.fit.estimates[self.tested],
            self.model.summary().loc[self.tested, ["lower", "upper"]],
        )
        at, unit = max(0.95 * estimate, lower), SCALE if self.tested in _IN_WHALES else 1
        ours = jw.bounds(self.fit, self.tested, at=[at], replicates=20)
        if self.study.has("observation", "own") and not self.study.has("weight", "1"):
            yield true("a weight that cannot be simulated is named", any("weight" in text for text in ours.problems))
        elif self.study.has("process error"):
            typical = np.nanmedian(ours.deviances) < 2.7  # as in a chi-squared, but for 1 in 100,000
            # A replicate's fitted path can break a limit that its true path kept.
            possible = self.study.has("limits") or not ours.grid["impossible"].any()
            yield true("deviances are of the usual size", typical and possible, ours.grid)
        elif self.fit.trusted:
            theirs = jw.bounds(self.twin, self.tested, at=[at * unit], replicates=20)
            yield same("rewritten: observed deviance", ours.grid["observed"], theirs.grid["observed"], 1e-3, 1e-3)
            # Its simulator draws whole whales, which a change of unit does not keep.
            if not self.study.has("observation", "sex-ratio"):
                both = np.isfinite(ours.deviances + theirs.deviances)
                yield same("rewritten: deviances", ours.deviances[both], theirs.deviances[both], 0.01, 0.03)
        covered = jw.coverage(self.fit, self.tested, truth=estimate, trials=2, replicates=20)
        yield true("coverage uses its trials", covered.trials == 2 or covered.warnings, covered)

    def diagnosing(self) -> Iterator[Finding]:
        diagnosis = jw.diagnose(self.fit, posterior=self.posterior, peels=1, starts=2, replicates=3)
        yield if_trusted(true("no jittered start is better", diagnosis.jitter["above_fit"].min() > -1e-3), diagnosis)
        with tempfile.TemporaryDirectory() as folder:
            report = jw.run(self.model, out=folder)
        again, numbers = report.results["base"]["fit"], self.fit.abundance.query(f"year == {PROJECTED_FROM}")
        yield true("the report is drawn", not any("failed" in text for text in report.problems), report.problems)
        whole = numbers[numbers["component"] == "total"]["estimate"].max()
        yield if_trusted(same("the report's abundance", report.status["estimate"][0], whole, 1e-3), again, self.fit)
        yield if_trusted(same("run repeats the fit", again.nll, self.fit.nll, 0, 1e-4), again, self.fit)


QUICK = ("rewriting", "masking", "forwards", "projecting", "managing", "exporting", "saving")
CHECKS = (
    *QUICK,
    "sweeping",
    "limiting",
    "closed_forms",
    "comparing",
    "nuts",
    "profiling",
    "bounding",
    "diagnosing",
    "mode",
)


def examine(study: Study, checks: tuple[str, ...]) -> list[Finding]:
    return findings_of(Trial(study), checks)
