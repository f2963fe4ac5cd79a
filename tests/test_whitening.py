"""The coordinates of NUTS must cover the whole posterior, also where the curvature in the effects is negative."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw
from jaxwhale.inference.modes import Point
from jaxwhale.inference.whitening import Whitening
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.riccati import guarded_root


@pytest.mark.parametrize("size", [3, 6])
def test_a_guarded_root_inverts_what_is_well_curved_and_holds_the_rest(size):
    rows = np.random.default_rng(size).standard_normal((size, size))
    matrix, root_of = np.eye(size) + rows @ rows.T, jax.jit(guarded_root)
    root = root_of(matrix)[0]
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-12)
    matrix[0, 0] = -5
    root, freedoms = root_of(matrix)
    assert freedoms.tolist() == [0] + [1] * (size - 1)
    np.testing.assert_allclose(root @ root.T, np.pad(np.linalg.inv(matrix[1:, 1:]), (1, 0)), atol=1e-12)


def test_whitening_is_a_bijection_at_any_sigma_when_only_the_total_of_six_areas_is_seen():
    """The surveys lie above the path, so the curvature in the differences between areas falls as sigma grows."""
    table = pd.DataFrame({"year": np.arange(2000, 2005), "estimate": 6600.0, "cv": 0.05})
    model = jw.build(
        years=[2000, 2004],
        dynamics={"kind": "equations", "areas": list("ABCDEF"), "states": {"N": {"initial": 1000, "next": "N"}}},
        process_error={"sigma": "sigma", "by_area": True},
        observations={"total": {"kind": "survey", "area": "all", "table": table}},
        parameters={"sigma": {"prior": "uniform", "bounds": [0, 1]}},
    )._assessment
    path = Point(np.tile(np.repeat([np.log(1000), 0.0], 6), (5, 1)), np.zeros(0), np.zeros((5, 6)))
    slopes = jax.tree.map(lambda part: 0 * part[None], path)
    whitening = Whitening(centre=np.zeros(1), standardising=np.eye(1), path=path, slopes=slopes)

    def released(z):
        usual, _, log_prior = whitening.released(model, z)
        return usual, log_prior - model.parameters.from_unbounded(z[:1])[1]

    program, standard = Compiled(released, optimisation=0), np.random.default_rng(0).standard_normal(24)
    for parameter in (-3.0, -1.0, 0.0, 3.0):
        z = np.r_[parameter, standard]
        usual, log_density = program(z)
        jacobian = np.array([(program(z + h)[0] - program(z - h)[0])[1:] / 2e-6 for h in 1e-6 * np.eye(25)[1:]])
        right = stats.norm.logpdf(usual[1:]).sum() + np.linalg.slogdet(jacobian)[1]
        assert log_density == pytest.approx(right, abs=1e-5)
