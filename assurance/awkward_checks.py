"""Hold the reference points, futures and catch limits of an awkward stock against brute force."""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np

import jaxwhale as jw
from assurance import brute_force
from assurance.awkward import LAST, SURVEY_CV, SURVEY_YEARS, AwkwardStock
from assurance.findings import Finding, findings_of, if_trusted, same, true

_DIFFERENCE = 0.01  # as a share of the parameter
_CLA, _PBR = {"kind": "cla"}, {"kind": "pbr", "recovery_factor": 1.0}


class Checker:
    """Each method in AWKWARD_CHECKS yields findings."""

    def __init__(self, stock: AwkwardStock) -> None:
        self.stock, self.model = stock, stock.model()

    @cached_property
    def posterior(self) -> jw.Posterior:
        return jw.sample(self.model, method="sir", draws=500, min_ess=500)

    @cached_property
    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        return self.posterior.draws["r"].ravel(), self.posterior.draws["K"].ravel()

    def _simulated(self, r: np.ndarray, K: np.ndarray) -> dict[str, np.ndarray]:
        unfished = brute_force.unfished(self.stock, r, K).sum((0, 1))
        depletion = self.stock.past(r, K)[-2].sum((0, 1)) / unfished
        return {"unfished": unfished, "depletion": depletion, "msy": brute_force.maximum_yield(self.stock, r, K)}

    def reference_points(self) -> Iterator[Finding]:
        """In a posterior's first draws. A stock that cycles has none."""
        for name, right in self._simulated(*(draws[:4] for draws in self.draws)).items():
            yield same(f"by simulation: {name}", self.posterior.draws[name].ravel()[:4], right, 1e-3)

    def derivatives(self) -> Iterator[Finding]:
        """Standard errors rest on these. They are compared as elasticities, at the true values."""
        truth = np.array(list(self.stock.truth.values()))
        around = truth[:, None] * (1 + _DIFFERENCE * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]))
        ours = jax.jit(jax.jacrev(self.model.quantities))(self.stock.truth)
        for name, values in self._simulated(*around).items():
            if np.isfinite(values).all():
                elasticities = np.array([ours[name]["r"], ours[name]["K"]]) * truth / values[0]
                right = (values[1::2] - values[2::2]) / (2 * _DIFFERENCE * values[0])
                yield same(f"by simulation: the derivatives of {name}", elasticities, right, 0.02, 2e-3)

    def fixed_catch(self) -> Iterator[Finding]:
        """As a projection and as a trial. A limit includes the other deaths, and a projected catch does not."""
        stock, limit = self.stock, self.stock.quota + self.stock.other_deaths
        right = brute_force.future(stock, *self.draws, lambda totals: np.array(stock.quota))
        projection = jw.project(self.posterior, catch=stock.quota)
        path = projection.abundance.query("area == 'all' or area == 'W'").groupby("year")["median"].max()
        yield if_trusted(same("a projection's path", path, np.median(right.whales, 1), 1e-6, 1e-3), projection)
        yield same("a projection's crashes", projection.crashed[stock.quota], right.crashed.mean())
        yield from self._tried("a quota", {"kind": "custom", "limit": limit}, right)

    def feedback(self) -> Iterator[Finding]:
        """PBR from last year's survey, which is exact but for its catchability."""
        stock, q = self.stock, float(self.stock.choice["survey q"])

        def hunt(totals: np.ndarray) -> np.ndarray:
            estimate = q * totals[-2] if len(totals) > 1 else stock.estimates[-1]
            limit = brute_force.potential_biological_removal(estimate, SURVEY_CV, 1.0)
            return np.maximum(limit - stock.other_deaths, 0)

        yield from self._tried("PBR", _PBR, brute_force.future(stock, *self.draws, hunt))

    def _tried(self, label: str, rule: dict, right: brute_force.Future) -> Iterator[Finding]:
        trial = jw.trial(self.posterior, rules={"rule": rule}, replicates=len(right.crashed))
        final, found = np.sort(right.whales[-1] / right.whales[0]), trial.statistics["rule"]
        yield if_trusted(
            same(f"{label} in a trial: the stock", np.sort(trial.scores["final"]), final, 1e-6, 1e-6), trial
        )
        yield same(f"{label} in a trial: whales killed", found["yearly_catch"], right.killed.mean(), 1e-6)
        yield same(f"{label} in a trial: crashes", found["crashed"], right.crashed.mean())

    def limits(self) -> Iterator[Finding]:
        stock, model = self.stock, self.model.fix(**self.stock.truth)
        others = stock.other_deaths
        right = brute_force.potential_biological_removal(stock.estimates[-1], SURVEY_CV, 1.0) - others
        yield same("PBR by hand", jw.limit(model, rules={"rule": _PBR}).limits["rule"], max(right, 0), 1e-9)
        if stock.has("start", "depleted") and stock.has("growth", "cycles"):
            return  # its first size is one that the unfished cycle passes too
        if stock.has("start", "depleted"):
            try:
                refused = not jw.limit(model, rules={"rule": _CLA}).trusted
            except jw.InputError:
                refused = True
            yield true("the CLA is not trusted without the catches that depleted the stock", refused)
            return
        positions = SURVEY_YEARS - stock.first_year
        right = max(brute_force.catch_limit_algorithm(stock.catches, positions, stock.estimates, SURVEY_CV) - others, 0)
        limit = jw.limit(model, rules={"rule": _CLA})
        yield if_trusted(same("the CLA on plain grids", limit.limits["rule"], right, 0.01, 0.05), limit)
        trial = jw.trial(model, rules={"rule": _CLA}, replicates=1)
        first = trial.trajectories.query(f"quantity == 'catch' and year == {LAST + 1}")["median"].item()
        yield if_trusted(same("the CLA's first limit in a trial", first, right + others, 0.03, 0.05), trial)


AWKWARD_CHECKS = ("reference_points", "derivatives", "fixed_catch", "feedback", "limits")


def examine_awkward(stock: AwkwardStock, checks: tuple[str, ...] = AWKWARD_CHECKS) -> list[Finding]:
    return findings_of(Checker(stock), checks)
