import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr

from jaxwhale.diagnostics.residuals import runs_test
from jaxwhale.numerics.hypergeometric import hypergeometric_quantile
from jaxwhale.numerics.logarithms import log_normal_cdf, quick_log
from jaxwhale.numerics.roots import increasing_root


@pytest.mark.parametrize("case", [(30, 20, 12), (10, 10, 4), (10, 0, 4), (7, 3, 7), (50_000, 30_000, 20_000)])
def test_hypergeometric_quantiles_match_scipy(case):
    chances = np.linspace(0.001, 0.999, 23) + 1e-6
    ours = hypergeometric_quantile(chances, *(np.full(23, float(number)) for number in case))
    np.testing.assert_array_equal(ours, stats.hypergeom.ppf(chances, *case))


def test_three_coupled_roots_and_their_derivatives():
    matrix, goal = np.array([[3, 1, 0.5], [1, 2, 0.9], [0.2, 1, 2]]), np.array([1.0, -2, 4])

    def root(goal):
        return increasing_root(
            lambda x: jnp.arctan(matrix @ x - goal), jnp.zeros(3), jnp.full(3, -50.0), jnp.full(3, 50.0)
        )[0]

    np.testing.assert_allclose(jax.jit(root)(goal), np.linalg.solve(matrix, goal), atol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.jacrev(root))(goal), np.linalg.inv(matrix), atol=1e-9)


def test_the_runs_test_matches_enumeration():
    orders = [np.array(signs) for signs in itertools.product((-1, 1), repeat=9) if sum(signs) == 1]
    runs = np.array([1 + np.count_nonzero(np.diff(signs)) for signs in orders])
    for signs, count in zip(orders, runs, strict=True):
        assert runs_test(signs) == pytest.approx((count, (runs <= count).mean()))


def test_the_quick_logarithms():
    x, z = np.exp(np.random.default_rng(0).uniform(-690, 690, 5000)), np.linspace(-80, 10, 901)
    np.testing.assert_allclose(quick_log(x), np.log(x), rtol=1e-15, atol=1e-13)
    np.testing.assert_allclose(log_normal_cdf(z), log_ndtr(z), rtol=0, atol=1e-9)
    assert jax.grad(quick_log)(4.0) == 0.25
