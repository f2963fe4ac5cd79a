import jax
import numpy as np
import plain_egi
import pytest
from plain_egi import PAPER
from scipy.optimize import minimize, minimize_scalar

import jaxwhale as jw
from jaxwhale.inference import replicates, simulation
from jaxwhale.inference.local_fits import fit_from

# From benchmarks/peers/tmb, in the logs of the parameters.
TMB_GRADIENT = [2.458389765, 9.169788975, 8.610566557, 0.07355791321, 3.204060076, 1.370029707, 0.009199291677]


@pytest.fixture(scope="module")
def fit():
    return jw.fit(jw.load("egi-fin"))


def test_likelihood_gradient_and_optimum_match_tmb(fit):
    point = np.array(list(PAPER.values()), float)
    nll, gradient = jax.value_and_grad(fit.model.nll)(point)
    assert nll == pytest.approx(121.538089289286, abs=1e-9)
    assert gradient * point == pytest.approx(TMB_GRADIENT, abs=1e-8)
    assert np.hstack(fit.model.nll_and_gradient(PAPER)) == pytest.approx(np.hstack([nll, gradient]), rel=1e-9)
    assert fit.nll == pytest.approx(120.833635335, abs=1e-7)
    assert (fit.estimates["lambda_3"], fit.at_bound) == (0.0001, ("lambda_3",))
    assert fit.components == pytest.approx(plain_egi.components(fit.estimates))


@pytest.mark.parametrize("scenario", ["bayesian", "all-movements", "total-density-dependence"])
def test_likelihood_matches_the_plain_loop_at_random_points(scenario):
    model, rng = jw.load("egi-fin", scenario=scenario), np.random.default_rng(0)
    typical = PAPER | {"M": 0.04, "tau": 0.1, "xi": 0.8}
    for _ in range(3):
        point = {name: typical.get(name, 0.08) * rng.uniform(0.85, 1.15) for name in model.free}
        expected = plain_egi.components(point, overall=scenario == "total-density-dependence")
        assert model.nll(point) == pytest.approx(sum(expected.values()), abs=1e-8)


def test_standard_errors_match_a_hessian_of_the_plain_loop(fit):
    names = [name for name in PAPER if name != "lambda_3"]
    centre = np.array([fit.estimates[name] for name in names])
    steps = np.diag(1e-3 * centre)

    def nll(vector):
        return sum(plain_egi.components(fit.estimates | dict(zip(names, vector, strict=True))).values())

    bends = [
        [nll(centre + a + b) - nll(centre + a - b) - nll(centre - a + b) + nll(centre - a - b) for a in steps]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(bends) / np.outer(2e-3 * centre, 2e-3 * centre))
    assert [fit.standard_errors[name] for name in names] == pytest.approx(np.sqrt(np.diag(covariance)), rel=2e-3)


def test_msyr_and_its_error_match_a_plain_search(fit):
    def msyr(r, s=np.exp(-0.04)):  # noqa: B008
        def negative_yield(F):
            mature = s**10 * (1 - F) ** 6 / (1 - s * (1 - F))
            return -F * max(1 - (2 / mature - 2 * (1 - s) / s**10) / r, 0) ** (1 / 1.98)

        return minimize_scalar(negative_yield, bounds=(0, 0.03), options={"xatol": 1e-12}).x

    r = fit.estimates["r"]
    assert msyr(0.132) == pytest.approx(0.0210, abs=5e-5)
    assert fit.estimates["msyr"] == pytest.approx(msyr(r), rel=1e-6)
    slope = (msyr(r + 1e-3) - msyr(r - 1e-3)) / 2e-3
    assert fit.standard_errors["msyr"] == pytest.approx(slope * fit.standard_errors["r"], rel=1e-3)


def test_a_crash_has_a_finite_gradient_that_leads_back(fit):
    nll, gradient = jax.value_and_grad(fit.model.nll)(np.array([300, 300, 300, 300, 0.1, 0.03, 0.01]))
    assert 1e9 < nll < 2e9
    assert np.isfinite(gradient).all()
    assert (gradient[:3] < 0).all()


@pytest.mark.slow
def test_total_abundance_stays_where_the_catches_can_be_taken():
    fit = jw.fit(jw.load("egi-fin", scenario="total-abundance"))
    assert max(rates.max() for rates in plain_egi.project(fit.estimates)[1].values()) < 1
    assert fit.nll == pytest.approx(sum(plain_egi.components(fit.estimates, surveys="abundance_total.csv").values()))
    # With K_EG on its lower bound, the catch of 1932 is several times the males present.
    assert plain_egi.project(fit.estimates | {"K_EG": 100})[1]["M"][1932 - 1883, 0] > 3


@pytest.mark.long
def test_a_replicate_whose_likelihood_rises_to_a_crash_converges_just_short_of_it(fit):
    model, estimate = fit.model._assessment, fit._optimum["theta"]
    hypothesis = replicates.Hypothesis(fit_from(model, estimate, (1, 4400.0)).theta, {}, estimate)
    pairs, outcomes = replicates.fit_replicates(model, 1, hypothesis, 1, np.arange(300))
    assert replicates.Outcome.FAILED not in outcomes
    number = np.flatnonzero(outcomes == replicates.Outcome.RETRIED)[0]
    replicate = model.with_data(
        simulation.simulate(model, simulation.replicate_key(1, number), hypothesis.theta, {})[0]
    )

    @jax.jit
    def nll_and_escapement(logs):
        evaluation = replicate.evaluate(jax.numpy.exp(logs), np.zeros(0))
        return evaluation.components.sum(), evaluation.trajectory.escapement

    exact = minimize(
        lambda logs: float(nll_and_escapement(logs)[0]),
        np.log(pairs.free_theta[number]),
        method="SLSQP",
        bounds=np.log(np.maximum([model.parameters.lower, model.parameters.upper], 1e-6)).T,
        constraints={"type": "ineq", "fun": lambda logs: nll_and_escapement(logs)[1] - 1e-4},
    )
    assert nll_and_escapement(exact.x)[1].min() < 2e-4
    assert pairs.free_nll[number] == pytest.approx(exact.fun, abs=0.02)
