import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw

YEARS = np.array([2, 4, 5, 9])
STOCK = 500 * 1.05 ** (YEARS - 1.0)
TABLE = pd.DataFrame({"year": YEARS, "estimate": [480.0, 700, 560, 810], "cv": [0.3, 0.5, 0.2, 0.4]})
RATIOS, CV = np.log(TABLE["estimate"].to_numpy() / STOCK), TABLE["cv"].to_numpy()


def model(**observation):
    dynamics = {"kind": "two-sex", "births": "constant", "survival": 0.9, "r": 0.05, "initial": 500}
    return jw.build(years=[1, 10], dynamics=dynamics, observations={"seen": observation}, parameters={"sd": 0.3})


def normal_nll(errors, variance, known=1.0):
    """Without the terms that no parameter enters."""
    return -stats.norm.logpdf(errors, 0, np.sqrt(variance)).sum() - np.sum(0.5 * np.log(2 * np.pi * known * np.ones(4)))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"kind": "survey"}, normal_nll(RATIOS, CV**2, CV**2)),
        (
            {"kind": "survey", "variance": "ln(1+cv^2)", "weight": 2},
            2 * normal_nll(RATIOS, np.log1p(CV**2), np.log1p(CV**2)),
        ),
        ({"kind": "survey", "additional_variance": 0.1}, normal_nll(RATIOS, CV**2 + 0.1, CV**2)),
        ({"kind": "index"}, normal_nll(RATIOS - np.average(RATIOS, weights=CV**-2), CV**2, CV**2)),
        ({"kind": "index", "q": 0.8, "sigma": "sd"}, normal_nll(RATIOS - np.log(0.8), 0.09)),
        ({"kind": "index", "table": TABLE[["year", "estimate"]]}, normal_nll(RATIOS - RATIOS.mean(), RATIOS.var())),
    ],
)
def test_lognormal_likelihoods_match_scipy(keys, expected):
    assert model(**{"table": TABLE} | keys).nll({}) == pytest.approx(expected)


def test_correlated_indices_with_a_gap_are_simulated_with_their_covariance(tmp_path):
    (tmp_path / "covariance.csv").write_text("series,a,b\na,0.09,0.04\nb,0.04,0.05\n", encoding="utf-8")
    table = pd.DataFrame({"year": [2, 4, 2], "series": list("aab"), "value": 1.0})
    indices = model(kind="index", table=table, q=1, covariance={"table": str(tmp_path / "covariance.csv")})
    logs = np.log(jax.vmap(lambda key: indices.simulate({}, key)["seen"])(jax.random.split(jax.random.key(0), 20_000)))
    np.testing.assert_allclose(np.cov(logs.T), [[0.09, 0, 0.04], [0, 0.09, 0], [0.04, 0, 0.05]], atol=0.004)
    np.testing.assert_allclose(logs.mean(0), np.log(STOCK[[0, 1, 0]]), atol=0.01)


def test_an_empty_recapture_cell_is_missing_and_a_zero_is_data():
    captures = {"table": pd.DataFrame({"year": [2, 4, 5], "captured": [40, 50, 60]})}
    expected = np.array(
        [40 * 50 * np.exp(-0.06) / STOCK[1], 40 * 60 * np.exp(-0.09) / STOCK[2], 50 * 60 * np.exp(-0.03) / STOCK[2]]
    )
    for last, rows in ((np.nan, 2), (0, 3)):
        table = pd.DataFrame({"capture_year": [2, 2, 4], "recapture_year": [4, 5, 5], "recaptures": [3, 5, last]})
        nll = model(kind="capture-recapture", table=table, captures=captures, mortality=0.03).nll({})
        assert nll == pytest.approx(-stats.poisson.logpmf([3, 5, 0], expected)[:rows].sum() - np.log(6 * 120))


def rare_recaptures(seed):
    """1,225 cells that expect a fifth of a recapture each, drawn from the model itself."""
    first, second = np.triu_indices(50, 1)
    table = pd.DataFrame({"capture_year": first + 1, "recapture_year": second + 1})
    captures = {"table": pd.DataFrame({"year": range(1, 51), "captured": 10})}
    table["recaptures"] = np.random.default_rng(seed).poisson(0.2, len(table))
    return {"kind": "capture-recapture", "table": table, "captures": captures, "mortality": 0}


@pytest.mark.parametrize("kind", ["recaptures", "own", "one step ahead"])
def test_residuals_of_rare_counts_are_standard_normal(kind):
    seen, more = rare_recaptures(0), {"process_error": {"sigma": 0.01}} if kind == "one step ahead" else {}
    if kind == "own":
        table = pd.DataFrame({"year": np.arange(1200) % 50 + 1, "series": np.arange(1200) // 50})
        table = table.assign(series="s" + table["series"].astype(str), value=seen["table"]["recaptures"][:1200])
        seen = {"kind": "custom", "table": table, "distribution": lambda n, row, p: dist.Poisson(100 / n["total"])}
    dynamics = {"kind": "logistic", "r": 0.1, "K": 500, "z": 1}
    fit = jw.fit(jw.build(years=[1, 50], dynamics=dynamics, observations={"seen": seen}, **more))
    drawn = fit.plot("qq").axes[0].lines[-1].get_ydata()
    assert sorted(fit.fitted["one_step_residual" if more else "residual"]) == list(drawn)
    assert stats.kstest(drawn, "norm").pvalue > 0.001
    assert fit.fitted["residual"][fit.fitted["observed"] > 0].min() > stats.norm.ppf(stats.poisson.cdf(0, 0.22))
