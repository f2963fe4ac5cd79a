"""The sweep against brute force, for each kind of thing that its state must carry."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from plain_laplace import laplace
from small_stock import LOGISTIC, SURVEYS, YEARS, build, landed

from jaxwhale.inference.marginal import integrated, locate
from jaxwhale.inference.sensitivity import _effect_variances, _path_covariances
from jaxwhale.model.stages import YearByYear, stages_of
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.riccati import Sweep, inverse_root

RNG = np.random.default_rng(0)
INDEX = pd.DataFrame({"year": YEARS, "value": np.exp(0.15 * RNG.standard_normal(21) - 0.01 * np.arange(21))})
COUNTS = pd.DataFrame({"year": YEARS[::2], "value": RNG.poisson(25, 11)})
DERIVED = {"late": {"kind": "depletion", "year": 2019, "relative_to": 2005}, "least": {"kind": "minimum"}}
SEEN = {"surveys": {"kind": "survey", "table": SURVEYS}, "index": {"kind": "index", "table": INDEX, "sigma": 0.15}}


def memories():
    """Effects that persist, that are read late, and that enter the first state and the catch; and a signed state."""
    states = {
        "N": {
            "initial": "K * exp(0.1 * weather)",
            "next": "N + r * N * (1 - N / K) + 30 * mood + 40 * lag(weather, 2) + 5 * ice - catch",
        },
        "mood": {"initial": 0, "next": "0.6 * mood + 0.3 * drift - 0.1", "whales": False},
    }
    counts = {"kind": "measurement", "table": COUNTS, "distribution": "poisson", "mean": "0.01 * N * exp(0.1 * drift)"}
    return build(
        dynamics={"kind": "equations", "states": states},
        random={"weather": {"correlation": 0.6}, "drift": {"walk": True, "years": [2004, 2015]}, "loss": {}},
        process_error={"sigma": "0.03 + 0.001 * (year - 2000)", "years": [2002, 2030]},
        catches=landed(multiplier="1.3 * exp(0.1 * lag(loss, 1))"),
        observations=SEEN | {"counts": counts},
        derived=DERIVED,
    )


def marks():
    ages = {"kind": "age-structured", "mortality": 0.1, "maturity_age": 2, "recruitment_age": 1, "r": "r", "z": 2}
    moving = {"areas": ["E", "W"], "K": {"E": "K", "W": 2500}, "movement": [{"from": "E", "to": "W", "rate": 0.1}]}
    catches = pd.DataFrame({"year": np.tile(YEARS, 2), "area": np.repeat(["E", "W"], 21), "catch": 50.0})
    recaptures = {"year": [2004, 2006, 2009], "marked_in": "E", "recaptured_in": ["E", "W", "E"], "recaptures": 2}
    releases = pd.DataFrame({"year": [2002, 2005], "area": "E", "marked": [80, 60]})
    tags = {
        "kind": "tags",
        "table": pd.DataFrame(recaptures).assign(sex="female"),
        "releases": {"table": releases},
        "last_year": 2012,
    }
    return build(
        dynamics=ages | moving,
        process_error={"sigma": 0.3, "by_area": True},
        catches={"landed": {"table": catches, "female_share": 0.5, "multiplier": 1.2}},
        observations={"marks": tags | {"loss": 0.05}, "surveys": {"kind": "survey", "table": SURVEYS.assign(area="E")}},
        derived=DERIVED,
    )


def inertia():
    two_sex = {"kind": "two-sex", "births": "inertia", "K": "K", "z": 0.5, "inertia": "r"}
    return build(
        dynamics=two_sex | {"survival": "expit(3 + 0.3 * e)"},
        random={"e": {"correlation": "r"}},
        catches=landed(female_share=0.5),
        observations=SEEN,
        derived=DERIVED,
    )


def counted(abundance, row, p):
    return dist.Poisson(0.01 * abundance["total"])


def own_functions(distribution=counted):
    def step(N, catch, p):
        return N + p["r"] * N * (1 - N / p["K"]) * jnp.exp(0.5 * p["e"]) - catch

    return build(
        dynamics={"kind": "custom", "initial": lambda p: p["K"], "step": step},
        random={"e": {}},
        observations={"counts": {"kind": "custom", "table": COUNTS, "distribution": distribution}},
        derived=DERIVED,
    )


def solved_for():
    backwards = {"K": {"target": "N", "year": 2015}}
    parameters = {"r": {"bounds": [0.01, 0.2]}, "N": {"bounds": [1000, 6000]}}
    changes = {"backwards": backwards, "parameters": parameters, "observations": SEEN, "derived": DERIVED}
    return build(process_error={"sigma": 0.05}, **changes)


def _swept(model, theta):
    def nll(theta):
        stages = stages_of(model, theta)
        located = locate(stages)
        return integrated(stages, theta, located).nll, located.mode

    (value, mode), gradient = jax.value_and_grad(nll, has_aux=True)(theta)
    stages = stages_of(model, theta)
    spreads = _effect_variances(stages, mode), _path_covariances(stages, mode).series["total"].sum((1, 2))
    return value, gradient, stages.effects(mode.point.u), mode.point.log_qs, *spreads


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(memories, marks=pytest.mark.slow),
        *(pytest.param(one, marks=pytest.mark.long) for one in (marks, inertia, own_functions, solved_for)),
    ],
)
def test_the_likelihood_its_gradient_and_the_variances_are_those_of_the_whole_hessian(make):
    model, theta = make()._assessment, np.array([0.08, 3000.0])
    assert isinstance(jax.eval_shape(stages_of, model, theta), YearByYear) == (make is not solved_for)
    nll, gradient, effects, log_qs, variances, by_year = Compiled(_swept, optimisation=0)(model, theta)
    right, expansion = laplace(model, theta, effects, log_qs)
    assert nll == pytest.approx(right, abs=1e-8)

    def slope(of_theta, of_qs):
        ends = [laplace(model, theta + sign * of_theta, effects, log_qs + sign * of_qs)[0] for sign in (1, -1)]
        return (ends[0] - ends[1]) / 2e-5

    np.testing.assert_allclose(gradient * theta, [slope(step, 0) for step in np.diag(1e-5 * theta)], atol=1e-5)
    assert [slope(0, step) for step in 1e-5 * np.eye(len(log_qs))] == pytest.approx([0] * len(log_qs), abs=1e-5)
    covariance, slopes = np.linalg.inv(expansion.hessian), expansion.paths
    for name, variance in variances.items():
        assert variance == pytest.approx(slopes[name] @ covariance @ slopes[name], rel=1e-6)
    np.testing.assert_allclose(by_year, ((slopes["total"] @ covariance) * slopes["total"]).sum(1), rtol=1e-6, atol=1e-9)


def relative(abundance, row, p):
    return dist.Poisson(25 * abundance["total"] / abundance["total"].mean())


LAGGED = {"kind": "measurement", "table": COUNTS, "distribution": "poisson", "mean": "0.01 * last"}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (solved_for, "the backwards method solves for K"),
        (lambda: own_functions(relative), "observations.counts mixes rows"),
        (own_functions, ""),
        (
            lambda: build(process_error={"sigma": 0.1}, observations={"y": LAGGED}, formulas={"last": "lag(total, 1)"}),
            "observations.y.mean reads an earlier year",
        ),
        (
            lambda: build(process_error={"sigma": 0.1}, observations={"y": SEEN["index"] | {"year_correlation": 0.4}}),
            "linked between years",
        ),
        (lambda: build(random={"e": {}}, dynamics=LOGISTIC | {"K": "K * exp(0.1 * lag(ice, 1) + 0.1 * e)"}), ""),
    ],
)
def test_what_couples_the_years_is_named(make, words):
    coupling = make()._assessment.staging.coupling
    assert words in coupling
    assert bool(coupling) == bool(words)


@pytest.mark.parametrize(("size", "controls"), [(1, 1), (3, 2), (14, 6)])
def test_a_sweep_solves_what_the_whole_matrix_does(size, controls):
    rng, count, width = np.random.default_rng(size), 7, size + controls
    slopes, roots = rng.normal(0, width**-0.5, (count, size, width)), rng.normal(size=(count, width, width))
    curvature, gradients, gaps = roots @ roots.mT, rng.normal(size=(count, width, 1)), rng.normal(size=(count, size, 1))
    u = np.zeros((count, width, 1 + count * controls))  # as a constant and a linear function of all the controls
    for t in range(count):
        u[t, size:, 1 + t * controls : 1 + (t + 1) * controls] = np.eye(controls)
        if t:
            u[t, :size] = slopes[t - 1] @ u[t - 1] + gaps[t - 1] * np.eye(1, u.shape[2])
    constant, linear = u[..., :1], u[..., 1:]
    hessian = (linear.mT @ curvature @ linear).sum(0)
    best = -np.linalg.solve(hessian, (linear.mT @ (gradients + curvature @ constant)).sum(0))

    def swept():
        sweep = Sweep.of(jnp.asarray(slopes), curvature)
        return sweep.half_log_determinant, sweep.solve(gradients, gaps).steps, sweep.covariances()

    right = np.linalg.slogdet(hessian)[1] / 2, constant + linear @ best, linear @ np.linalg.inv(hessian) @ linear.mT
    for ours, theirs in zip(Compiled(swept, optimisation=0)(), right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("size", [2, 6])
def test_a_matrix_that_is_not_definite_is_told(size):
    assert [bool(jax.jit(inverse_root)(np.ones((size, size)) + own * np.eye(size))[1]) for own in (-0.1, 0.1)] == [
        False,
        True,
    ]
