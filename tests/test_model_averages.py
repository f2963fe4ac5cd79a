"""What goes into a model average, and what stays out of it."""

import conjugate
import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.api.comparison_entries import data_sets_of
from jaxwhale.api.comparison_names import shared_names

BOUNDED = {"bounds": [100, 10_000]}


def test_a_multinomial_is_compared_only_with_multinomials():
    table = pd.DataFrame({"year": [2, 2, 2, 5, 5, 5], "age": [0, 1, 2] * 2, "value": [19, 17, 42, 25, 14, 50]})
    state = {"initial": "K * 0.8**age / where(age == 2, 0.2, 1)", "next": "0.8 * n", "youngest": "K"}

    def seen(**keys):
        return conjugate.model(
            dynamics={"kind": "equations", "ages": [0, 2], "states": {"n": state}},
            observations={"ages": {"kind": "measurement", "table": table, **keys}},
            parameters={"K": BOUNDED},
            derived={},
        )

    models = {
        "multinomial": seen(distribution="multinomial", share="n"),
        "poisson": seen(distribution="poisson", mean="n / 50"),
        "selective": seen(distribution="multinomial", share="n * (1 + age)"),
    }
    assert data_sets_of(models) == [["multinomial", "selective"], ["poisson"]]


def test_a_name_with_two_definitions_is_not_averaged():
    def model(r, year):
        derived = {
            "msy": {"kind": "msy"},
            "now": {"kind": "depletion", "year": year},
            "share": {"kind": "expression", "value": "total / K", "year": year},
            "yield": f"K * {r} / 4",
        }
        return conjugate.model(parameters={"r": r, "K": BOUNDED}, derived=derived)

    # Without a catch the data say nothing of r, so the weights are equal.
    averaged = jw.compare({"slow": model(0.04, 5), "fast": model(0.12, 9)}).averaged
    K = np.exp(conjugate.ESTIMATE)
    expected = {"K": K, "msy": 0.02 * K, "yield": 0.02 * K}
    assert averaged.set_index("name")["estimate"].to_dict() == pytest.approx(expected, rel=1e-4)


def test_sizes_and_rates_of_different_whales_are_not_averaged():
    def model(rate="msyr", **components):
        life = {"survival": 0.95, "maturity_age": 6, "recruitment_age": 5}
        return conjugate.model(
            dynamics={"kind": "age-structured", "K": "K", "msyr": "rate", "z": "z", **life, **components},
            parameters={"K": BOUNDED, "rate": {"bounds": [0.01, 0.04]}, "z": {"bounds": [1, 4]}},
            derived={"msyr": {"kind": rate}, "msyr_1plus": {"kind": "msyr_1plus"}, "msyl": {"kind": "msyl"}},
        )

    def left_out(**components):
        return set(everything) - set(shared_names([usual, model(**components)]))

    usual = model()
    everything = shared_names([usual, usual])
    assert set(everything) == {"K", "rate", "z", "msyr", "msyr_1plus", "msyl"}
    assert left_out(K_component="recruited") == {"K"}
    assert left_out(msy_component="recruited") == {"rate", "msyr"}
    assert left_out(msy_component="recruited", rate="msyr_1plus") == {"rate"}
    assert left_out(density_component="recruited") == {"msyl"}


@pytest.mark.parametrize(
    ("K", "formulas", "unlike"),
    [("1000 * size", {}, {"size"}), ("K", {"K": "1000 * size"}, {"K", "size"})],
)
def test_a_size_of_different_whales_is_not_averaged_under_an_expression(K, formulas, unlike):
    def model(component):
        life = {"survival": 0.95, "maturity_age": 6, "recruitment_age": 5, "z": 2.39}
        return conjugate.model(
            dynamics={"kind": "age-structured", "K": K, "msyr": "rate", "K_component": component, **life},
            parameters={"size": {"bounds": [1, 9]}, "rate": {"bounds": [0.01, 0.04]}},
            formulas=formulas,
        )

    total = model("total")
    assert set(shared_names([total, total])) == {"rate", "msy", *unlike}
    assert set(shared_names([total, model("recruited")])) == {"rate", "msy"}


def test_a_stand_in_for_infinity_is_not_averaged():
    """Under a catch the index can only fall, the less the larger K is, and it does not fall."""
    index = pd.DataFrame({"year": [2, 4, 6, 8], "index": [1.0, 1.0, 1.1, 1.1], "cv": 0.2})

    def model(r, K):
        return conjugate.model(
            catches={"hunt": {"table": pd.DataFrame({"year": range(1, 10), "catch": 20})}},
            observations={"cpue": {"kind": "index", "table": index}},
            parameters={"r": r, "K": {"bounds": [500, K], "open_ended": True}},
        )

    found = jw.compare({"slow": model(0.04, 1e5), "fast": model(0.12, 1e6)})
    assert found.averaged.empty
    assert any("no upper limit" in text and "slow, fast" in text for text in found.warnings)


@pytest.mark.slow
def test_models_that_part_only_in_the_future_are_two_models():
    def model(K):
        return conjugate.model(
            dynamics={"kind": "logistic", "r": "r", "K": K, "z": 1},
            projection={
                "years": [11, 60],
                "objectives": {"ok": {"quantity": {"kind": "abundance", "year": 60}, "above": 600}},
            },
        )

    models = {"steady": model("K"), "shrinking": model("K * where(year > 15, 0.2, 1)")}
    found = jw.compare(models | {"copy": model("K * where(year > 90, 0.2, 1)")}, min_ess=2000)
    made = {name: jw.project(jw.sample(one, method="sir")) for name, one in models.items()}
    # K is 1,200 within 15%, so the stock surely ends above 600 in one model and below it in the other.
    assert found.average(made).loc["ok", "0"] == pytest.approx(0.5, abs=0.02)
    assert found.to_dict()["same_as"] == {"steady": "", "shrinking": "", "copy": "steady"}
