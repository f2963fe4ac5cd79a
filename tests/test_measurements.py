"""Each distribution of a measurement against SciPy: its density, its simulator and its quantile residuals."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_stock import LOGISTIC, POINT, SURVEYS, YEARS, build, landed, total

import jaxwhale as jw
from jaxwhale.api.model import scenario_of
from jaxwhale.io.tables import TableOptions, read_matrix

ROWS = pd.DataFrame({"year": YEARS, "effort": np.linspace(1, 2, 21), "n": 40.0})
CASES = {
    "normal": ({"mean": "effort * total", "sd": 300}, lambda m: stats.norm(m, 300)),
    "lognormal": ({"median": "effort * total", "log_sd": 0.3}, lambda m: stats.lognorm(0.3, scale=m)),
    "lognormal by its mean": (
        {"mean": "effort * total", "cv": 0.75},
        lambda m: stats.lognorm(np.sqrt(np.log(1.5625)), scale=m / 1.25),
    ),
    "poisson": ({"mean": "effort * total / 2000"}, lambda m: stats.poisson(m / 2000)),
    "negative-binomial": ({"mean": "effort * total / 500", "size": 3}, lambda m: stats.nbinom(3, 3 / (3 + m / 500))),
    "binomial": ({"probability": "effort * total / 1e4", "trials": "n"}, lambda m: stats.binom(40, m / 1e4)),
    "beta": ({"mean": "effort * total / 1e4", "precision": 20}, lambda m: stats.beta(m / 500, 20 - m / 500)),
    "gamma": ({"mean": "effort * total", "cv": 0.5}, lambda m: stats.gamma(4, scale=m / 4)),
}


@pytest.fixture(scope="module")
def numbers():
    return total(build())


def measured(table, distribution, more=None, **keys):
    section = {"kind": "measurement", "table": table, "distribution": distribution.split()[0], **keys}
    return build(more, observations={"y": section})


def simulated(model, count=3000):
    return np.asarray(jax.vmap(lambda key: model.simulate(POINT, key)["y"])(jax.random.split(jax.random.key(0), count)))


def residuals(model, data):
    """Each data set with luck of its own."""
    assessment = scenario_of(model).assessment
    noise = assessment.observations[0].scatter(assessment.run(POINT, np.zeros(0)), POINT)
    luck = np.random.default_rng(0).random(data.shape)

    def one(rows, luck):
        return (noise._replace(luck=luck) if "luck" in noise._fields else noise).residual(rows)

    return np.asarray(jax.vmap(one)(data, luck))


def assert_standard_normal(values):
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(values.T) - np.eye(values.shape[1])).max() < 0.09


@pytest.mark.parametrize("name", CASES)
def test_density_simulator_and_residuals(name, numbers):
    keys, make = CASES[name]
    truth = make(ROWS["effort"].to_numpy() * numbers)
    values = truth.rvs(random_state=1)
    model = measured(ROWS.assign(value=values), name, **keys)
    density = truth.logpmf if hasattr(truth.dist, "pmf") else truth.logpdf
    assert model.nll(POINT) == pytest.approx(-density(values).sum())
    data = simulated(model)
    assert np.abs((data.mean(0) - truth.mean()) / truth.std()).max() < 4 / np.sqrt(len(data))
    assert (data.var(0) / truth.var()).mean() == pytest.approx(1, abs=0.05)
    assert_standard_normal(residuals(model, truth.rvs(data.shape, random_state=2).astype(float)))


@pytest.mark.parametrize("name", ["normal", "lognormal", "poisson", "binomial"])
def test_a_weight_divides_the_variance(name, numbers):
    keys, make = CASES[name]
    table = ROWS.assign(value=make(ROWS["effort"].to_numpy() * numbers).rvs(random_state=1))
    plain, weighted = (measured(table, name, weight=weight, **keys) for weight in (1, 4))
    assert weighted.nll(POINT) == pytest.approx(4 * plain.nll(POINT))
    scale = np.log if name == "lognormal" else np.asarray
    assert (scale(simulated(weighted)).var(0) / scale(simulated(plain)).var(0)).mean() == pytest.approx(0.25, abs=0.02)
    assert_standard_normal(residuals(weighted, simulated(weighted)))


AGED = {"kind": "age-structured", "K": "K", "survival": 0.8, "maturity_age": 2, "recruitment_age": 1, "r": "r", "z": 2}
COUNTS = pd.DataFrame({"year": [2004, 2012], "age0": [9, 5], "age1": [6, 0], "age2": [4, 7], "age3": [21, 18]})


def composition(table, **keys):
    section = {"kind": "measurement", "table": table, "distribution": "multinomial", **keys}
    return build(dynamics=AGED | {"plus_group": 3}, catches={}, observations={"y": section})


def test_compositions_by_age_and_by_class():
    shares = np.array([0.2, 0.16, 0.128, 0.512])
    counts, model = COUNTS.to_numpy()[:, 1:], composition(COUNTS, share="whales")
    expected = -sum(stats.multinomial.logpmf(row, row.sum(), shares) for row in counts)
    assert model.nll(POINT) == pytest.approx(expected)
    as_shares = COUNTS.assign(**{f"age{a}": counts[:, a] / counts.sum(1) for a in range(4)}, n=counts.sum(1))
    assert composition(as_shares, share="whales", trials="n").nll(POINT) == pytest.approx(expected)
    data = simulated(model)
    assert (data.reshape(-1, 2, 4).sum(2) == counts.sum(1)).all()
    np.testing.assert_allclose(data.mean(0), np.outer(counts.sum(1), shares).ravel(), atol=0.2)
    assert_standard_normal(residuals(model, data))
    classes = composition(
        pd.DataFrame({"year": [2004], "young": [9], "old": [31]}), share={"old": "one_plus", "young": "calves"}
    )
    assert classes.nll(POINT) == pytest.approx(-stats.binom.logpmf(9, 40, 0.2))


COVARIANCE = np.array([[0.04, 0.02, 0.01], [0.02, 0.05, 0.015], [0.01, 0.015, 0.03]])
MATRIX = {
    "table": pd.DataFrame(COVARIANCE, columns=SURVEYS["year"].tolist()).assign(year=SURVEYS["year"])[
        ["year", 2003, 2010, 2018]
    ]
}
APART = np.abs(np.subtract.outer(SURVEYS["year"].to_numpy(), SURVEYS["year"].to_numpy()))


@pytest.mark.parametrize(
    ("keys", "covariance"),
    [
        ({"year_covariance": MATRIX}, COVARIANCE),
        ({"year_covariance": MATRIX, "additional_variance": "r / 4"}, COVARIANCE + 0.02 * np.eye(3)),
        ({"year_correlation": "10 * r", "sigma": 0.2}, 0.04 * 0.8**APART),
    ],
)
@pytest.mark.parametrize("kind", ["survey", "index"])
def test_errors_that_are_linked_between_years(keys, covariance, kind, numbers):
    model = build(observations={"y": {"kind": kind, "table": SURVEYS.drop(columns="cv"), **keys}})
    errors, precision = np.log(SURVEYS["estimate"] / numbers[[3, 10, 18]]).to_numpy(), np.linalg.inv(covariance)
    errors = errors - (kind == "index") * (precision @ errors).sum() / precision.sum()
    fit = jw.fit(model.fix(**POINT))
    whole = -stats.multivariate_normal.logpdf(errors, cov=covariance) + np.log(SURVEYS["estimate"]).sum()
    assert fit.nll + fit._constant == pytest.approx(whole)
    np.testing.assert_allclose(np.cov(np.log(simulated(model, 20_000)).T), covariance, atol=0.002)


def test_a_normal_measurement_with_a_covariance(numbers):
    model = measured(SURVEYS, "normal", mean="2600 + total / 1e4", sd=0.1, year_covariance=MATRIX)
    mean, covariance = 2600 + numbers[[3, 10, 18]] / 1e4, COVARIANCE + 0.01 * np.eye(3)
    assert model.nll(POINT) == pytest.approx(-stats.multivariate_normal.logpdf(SURVEYS["estimate"], mean, covariance))
    assert_standard_normal(residuals(model, simulated(model)))


@pytest.mark.parametrize("sexed", [False, True])
def test_recaptures_of_one_sex_with_a_mortality_by_year(sexed):
    section = {
        "kind": "capture-recapture",
        "table": pd.DataFrame({"capture_year": [2008], "recapture_year": [2012], "recaptures": [6]}),
        "captures": {"table": pd.DataFrame({"year": [2008, 2012], "captured": [80, 100]})},
        "mortality": "0.03 + 0.2 * (2011 <= year)",
        "sex": "female",
    }
    dynamics = LOGISTIC | {"kind": "two-sex", "births": "regulated", "survival": 0.95} if sexed else LOGISTIC
    model = build(dynamics=dynamics, catches=landed(female_share=0.9), observations={"y": section})
    females = total(model, component="recruited_female") if sexed else total(model) / 2
    expected = 8000 * np.exp(-0.32) / females[12]
    assert model.nll(POINT) == pytest.approx(expected - 6 * np.log(expected))


def test_the_posterior_mode_adds_the_priors(tmp_path):
    table = pd.DataFrame({"year": [2001, 2002], "value": [1.0, 2.0]})
    model = measured(table, "normal", {"m": {"prior": "normal", "mean": 0, "sd": 0.5}}, mean="m", sd=1).fix(**POINT)
    mode = jw.load_result(jw.fit(model, posterior_mode=True).save(tmp_path / "mode"))
    assert (mode.estimates["m"], mode.standard_errors["m"]) == pytest.approx((0.5, 6**-0.5), rel=1e-5)
    assert mode.components["priors"] == pytest.approx(-stats.norm.logpdf(0.5, 0, 0.5), rel=1e-5)
    assert (np.isnan(mode.aic), jw.fit(model).estimates["m"]) == (True, pytest.approx(1.5, rel=1e-5))
    assert jw.profile(mode, "m").upper == pytest.approx(0.5 + 1.96 * 6**-0.5, rel=1e-3)
    with pytest.raises(jw.InputError, match="posterior mode"):
        jw.bounds(mode, "m")


@pytest.mark.parametrize(
    ("distribution", "keys", "columns", "clue"),
    [
        ("lognormal", {"mean": "total", "sd": 1}, {}, "takes median or mean and log_sd or cv, and no sd"),
        ("poisson", {"mean": "efort * total"}, {}, "'efort' is no parameter.*Did you mean 'effort'"),
        ("poisson", {"mean": "r * total"}, {"r": 1}, "'r' is both a column"),
        ("poisson", {"mean": "total"}, {"value": 2.5}, "row 2: a poisson value is a count"),
        ("binomial", {"probability": "r", "trials": "n"}, {"value": 41}, "41 successes in 40 trials"),
        ("beta", {"mean": "r", "precision": 5}, {"value": 1}, "must be above 0 and below 1"),
        ("gamma", {"mean": "r", "cv": 1, "weight": 2}, {}, "takes no weight"),
        ("normal", {"mean": "r", "sd": "effort - 1"}, {}, "y.sd: 'effort - 1' must be above 0, but is 0 in 2000"),
        (
            "normal",
            {"mean": "effort", "sd": 1},
            {"effort": [None, *[1] * 20]},
            "row 2: there is a value, but its 'effort'",
        ),
    ],
)
def test_mistakes_are_named(distribution, keys, columns, clue):
    with pytest.raises(jw.InputError, match=clue):
        measured(ROWS.assign(value=3).assign(**columns), distribution, **keys)


def test_a_matrix_of_years_is_read_as_r_and_pandas_write_it():
    labels, matrix = read_matrix(
        b"year,X1999,X2001\n2001.0,0.1,0.4\n1999.0,0.3,0.1\n", "m.csv", TableOptions(table="m.csv")
    )
    assert labels == ("1999", "2001")
    assert matrix.tolist() == [[0.3, 0.1], [0.1, 0.4]]
