"""A saved result keeps the model that it was made with, even from tables that are now read otherwise or refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.recipe import Recipe

NA = -(2**31)
STATES = {"n": {"initial": "K * 0.5**age", "next": "0.5 * n", "youngest": "K"}}
POINT = {"K": 100.0}


def build(table, covariates=None, **keys):
    measured = {"kind": "measurement", "distribution": "normal", "table": pd.DataFrame(table), "sd": 10}
    return jw.build(
        years=[2000, 2002],
        dynamics={"kind": "equations", "ages": [0, 4], "states": STATES},
        parameters={"K": {"bounds": [10, 900]}},
        covariates=covariates or {},
        observations={"o": measured | keys},
    )


def reopened(model, *edits, old=True):
    """With each pair of `edits` replaced in its tables, and saved as 0.2.0 did unless `old` is false."""
    recipe = scenario_of(model).recipe
    for before, after in edits:
        recipe = replace(recipe, files={name: text.replace(before, after) for name, text in recipe.files.items()})
    keys = ("name", "scenario", "source", "settings", "fix", "files", "format") if old else vars(recipe)
    return Model(assemble(Recipe.saved({key: getattr(recipe, key) for key in keys}), None, {}))


def nll(values, means, sds=10):
    return pytest.approx(-stats.norm.logpdf(values, means, sds).sum())


def test_the_integer_na_of_r_stays_what_the_result_took_it_for():
    ice = {"ice": {"table": pd.DataFrame({"year": [2000, 2001, 2002], "value": [4, NA, 6]}), "gaps": "interpolate"}}
    model = build({"year": [2001], "value": [95]}, ice, mean="where(ice > 0, K + ice, K / 2)")
    assert reopened(model, old=False).nll(POINT) == nll(95, 105)
    old = reopened(model)
    assert old.nll(POINT) == nll(95, 50)
    assert "missing integer" in " ".join(scenario_of(old).warnings)


@pytest.mark.parametrize("code", [NA, -999])
def test_a_saved_result_with_a_code_in_a_column_of_cvs_opens(code):
    model = build({"year": [2000, 2001], "value": [95, 90], "cv": [0.2, 0.77]}, mean="K", sd="K * max(cv, 0.1)")
    assert reopened(model, (b"0.77", str(code).encode())).nll(POINT) == nll([95, 90], 100, [20, 10])


def test_a_saved_result_with_overlapping_plus_groups_opens():
    model = build({"year": 2000, "age": ["0", "1+"], "value": [95, 55]}, mean="n")
    old = reopened(model, (b"2000,0,", b"2000,0+,"))
    assert old.nll(POINT) == nll([95, 55], np.array([100, 50]))
    assert "overlap" in " ".join(scenario_of(old).warnings)


def test_nat_is_a_label_unless_it_is_written_as_the_missing_date():
    assert build({"year": [2000], "series": "NAT", "value": [95]}, mean="K").nll(POINT) == nll(95, 100)
    with pytest.raises(jw.InputError, match="marks a missing value"):
        build({"year": [2000], "series": "NaT", "value": [95]}, mean="K")
