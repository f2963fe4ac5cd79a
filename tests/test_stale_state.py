"""A result belongs to one model, a model does not change once built, and a doubt is passed on."""

import pickle
import warnings
from dataclasses import replace

import conjugate
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import plain_stock as stock
import pytest

import jaxwhale as jw
from jaxwhale.io.archive import read_archive, write_archive

RATE, SPREAD = np.array([0.04]), 300.0
SMALL = {"method": "sir", "draws": 500, "min_ess": 500}


def initial(p):
    return p["K"]


def step(whales, catch, p):
    return whales * (1 + RATE[0] * (1 - (whales / p["K"]) ** stock.Z)) - catch


def step_on_an_array(whales, catch, p):
    return whales * (1 + (jnp.ones(1) * RATE).sum() * (1 - (whales / p["K"]) ** stock.Z)) - catch


def counted(abundance, row, p):
    return dist.Normal(abundance["total"], SPREAD)


def own(function=step, **changes):
    return stock.model(dynamics={"kind": "custom", "initial": initial, "step": function}, **changes)


@pytest.fixture
def _constants_restored():
    yield
    RATE[0] = 0.04


@pytest.mark.usefixtures("_constants_restored")
@pytest.mark.parametrize("function", [step, step_on_an_array])
def test_each_model_keeps_the_constants_that_it_was_built_with(function):
    models = {}
    for rate in (0.02, 0.07):
        RATE[0] = rate
        models[rate] = own(function)
    RATE[0] = 0.5
    for rate, model in models.items():
        expected = stock.path(7000, rate)[:-1]
        np.testing.assert_allclose(model.abundance([7000.0])["total"][:, 0], expected)
        np.testing.assert_allclose(model.fix(K=7000).abundance([])["total"][:, 0], expected)


def test_an_observation_of_ones_own_keeps_its_constants(monkeypatch):
    seen = {"kind": "custom", "table": stock.SURVEYS.rename(columns={"estimate": "value"}), "distribution": counted}
    model = stock.model(observations={"seen": seen})
    monkeypatch.setitem(globals(), "SPREAD", 900.0)
    misses = stock.SURVEYS["estimate"] - stock.path(7000)[stock.SURVEYS["year"] - stock.FIRST]
    for made, spread in ((model, 300), (stock.model(observations={"seen": seen}), 900)):
        assert jw.fit(made.fix(K=7000)).fitted["residual"].tolist() == pytest.approx(misses / spread)


def test_parameters_that_a_function_unpacks_are_known_to_drive_the_stock():
    def unpacking(whales, catch, p):
        return (lambda r, K: whales * (1 + r * (1 - whales / K)) - catch)(**p)

    model = own(unpacking, parameters={"r": {"bounds": [0.01, 0.1]}, "K": {"bounds": [3000, 30000]}})
    assert model._assessment.drivers == ("r", "K")


def test_a_list_that_is_edited_after_the_build_changes_nothing():
    ends = [3000, 30000]
    model = stock.model(r="r", parameters={"K": {"bounds": ends}, "r": 0.04})
    ends[1] = 4000
    assert model.fix(r=0.05).summary().loc["K", "upper"] == 30000


@pytest.mark.usefixtures("_constants_restored")
def test_models_pickle_whatever_they_have_compiled_and_never_take_on_changed_code():
    for model in (stock.model(), own()):
        before = model.nll_and_gradient([7000.0])
        assert pickle.loads(pickle.dumps(model)).nll_and_gradient([7000.0])[0] == before[0]
    packed = pickle.dumps(own())
    RATE[0] = 0.07
    with pytest.raises(jw.InputError, match="step no longer does"):
        pickle.loads(packed).fix(K=7000)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return jw.sample(stock.model(), **SMALL).save(tmp_path_factory.mktemp("saved") / "posterior")


def as_first_released(path):
    kind, content = read_archive(path)
    del content["_source"]["identity"], content["provenance"]["model"]
    return write_archive(path.with_name("old"), kind, content)


@pytest.mark.parametrize("age", [lambda path: path, as_first_released])
@pytest.mark.parametrize(
    ("changes", "section"),
    [
        ({"r": 0.05}, "dynamics"),
        ({"catch_keys": {"multiplier": 1.2}}, "catches"),
        ({"survey_keys": {"weight": 2}}, "observations"),
        ({"surveys": stock.SURVEYS[:2]}, "observations"),
        ({"parameters": {"K": {"prior": "log-uniform", "bounds": [3000, 30000]}}}, "parameters"),
        ({"limits": {"K": {"above": 5000}}}, "limits"),
    ],
)
def test_a_saved_result_refuses_another_model(saved, age, changes, section):
    with pytest.raises(jw.InputError, match=f"differ in {section}"):
        jw.load_result(age(saved), model=stock.model(**changes))


def test_a_saved_result_takes_its_own_model_with_another_projection(saved):
    model = stock.model(projection={"catch": [30]}, derived={"msy": {"kind": "msy"}})
    assert list(jw.project(jw.load_result(saved, model=model)).crashed) == [30]


@pytest.mark.usefixtures("_constants_restored")
@pytest.mark.parametrize("age", [lambda path: path, as_first_released])
@pytest.mark.parametrize("verb", [lambda model: jw.fit(model, starts=1), lambda model: jw.sample(model, **SMALL)])
def test_a_saved_result_knows_what_its_functions_did(tmp_path, age, verb):
    path = age(verb(own()).save(tmp_path / "result"))
    assert jw.load_result(path, model=own()).model.free == ("K",)
    RATE[0] = 0.041
    with pytest.raises(jw.InputError, match="own functions"):
        jw.load_result(path, model=own())


def test_a_saved_fit_whose_likelihood_is_corrected_since_is_made_again():
    fit = jw.fit(stock.model())
    versions = fit.provenance | {"versions": {"jaxwhale": "0.1.0"}}
    old = replace(fit, nll=fit.nll - 1, _optimum=fit._optimum | {"nll": fit.nll - 1}, provenance=versions)
    assert jw.profile(old, "K").lower == pytest.approx(jw.profile(fit, "K").lower)


def test_a_diagnosis_refuses_the_posterior_of_another_model(saved):
    with pytest.raises(jw.InputError, match=r"another model.*dynamics"):
        jw.diagnose(stock.model(r=0.05), posterior=jw.load_result(saved))


def test_an_average_tells_models_apart_by_their_functions():
    models = {"a": own(), "b": own(lambda whales, catch, p: 1.001 * step(whales, catch, p))}
    made = {name: jw.project(jw.sample(model, **SMALL)) for name, model in models.items()}
    with pytest.raises(jw.InputError, match="not of the model compared"):
        jw.compare(models, min_ess=500).average({"a": made["b"], "b": made["a"]})


def test_an_average_checks_its_projections_and_keeps_their_marks():
    models = {"slow": stock.model(r=0.02), "fast": stock.model(r=0.06)}
    comparison = jw.compare(models, min_ess=500)
    made = {name: jw.project(jw.sample(model, **SMALL)) for name, model in models.items()}
    assert "trusted" not in comparison.average(made)
    with pytest.raises(jw.InputError, match="not of the model compared"):
        comparison.average({"slow": made["fast"], "fast": made["slow"]})
    with pytest.warns(jw.UntrustedWarning, match="slow: Unmixed"):
        table = comparison.average(made | {"slow": replace(made["slow"], problems=("Unmixed.",))})
    assert not table["trusted"].any()


@pytest.mark.parametrize(
    "verb",
    [
        lambda fit: jw.profile(fit, "K"),
        lambda fit: jw.bounds(fit, "K", replicates=40),
        lambda fit: jw.coverage(fit, "K", truth=1000, trials=2, replicates=20),
        lambda fit: jw.diagnose(fit, replicates=0),
    ],
)
def test_what_starts_from_a_doubtful_fit_is_doubtful(verb):
    fit = replace(jw.fit(conjugate.model(K={"bounds": [10, 1e5]})), problems=("A doubt.",))
    with pytest.warns(jw.UntrustedWarning, match="A doubt"):
        assert not verb(fit).trusted


def test_arviz_keeps_every_quantity_and_the_mark():
    names = ("abundance", "abundance_", "year", "area", "chain", "draw")
    derived = {name: {"kind": "abundance", "year": 2000 + i} for i, name in enumerate(names)}
    posterior = jw.sample(stock.model(derived=derived), **SMALL)
    data = posterior.to_arviz().posterior
    assert data["abundance"].dims == ("chain", "draw", "year", "area")
    for name, there in zip(names, ("abundance__", "abundance_", "year_", "area_", "chain_", "draw_"), strict=True):
        np.testing.assert_array_equal(data[there], posterior.draws[name])
    with warnings.catch_warnings(action="ignore", category=jw.UntrustedWarning):
        assert replace(posterior, problems=("A doubt.",)).to_arviz().posterior.attrs["trusted"] == 0


def backwards(**changes):
    return stock.model(
        r="r",
        parameters={"r": {"bounds": [0.01, 0.08]}, "N": {"bounds": [4000, 9000]}},
        backwards={"K": {"target": "N", "year": 2018}},
        **changes,
    )


def test_fixing_a_solved_K_makes_its_target_follow_within_its_bounds():
    posterior = jw.sample(backwards().fix(K=6000), **SMALL)
    np.testing.assert_allclose(posterior.draws["N"], stock.path(np.full((1, 500), 6000), posterior.draws["r"])[47])
    assert posterior.draws["N"].min() >= 4000
    assert posterior.statistics["beyond_limit"] > 0
    both = jw.fit(backwards().fix(K=6000, N=8000, r=0.05))
    assert both.estimates["N"] == pytest.approx(stock.path(6000, 0.05)[47])
    assert "value of 8000 is not used" in " ".join(both.warnings)
    with pytest.raises(jw.InputError, match="follows from the stock, so limits"):
        backwards(limits={"K": {"above": "N"}}).fix(K=6000)
