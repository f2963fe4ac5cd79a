"""Rows that `years` or `where` leave out are missing. They never become zeros, of recaptures or of catches."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

AGES = {
    "kind": "age-structured",
    "K": 5000,
    "survival": 0.95,
    "maturity_age": 4,
    "recruitment_age": 3,
    "r": 0.1,
    "z": 2,
}
FOUND = pd.DataFrame({"year": [2, 2, 4, 5], "sex": list("FMMF"), "recaptures": [5, 3, 4, 2], "sure": [1, 1, 0, 1]})
SAMPLES = pd.DataFrame({"year": range(1, 7), "fishery": "shore", "catch": 200, "sampled_female": [9, 12, 7, 11, 13, 8]})


def tagged(multiplier=1.0, **keys):
    catches = {
        "table": pd.DataFrame({"year": range(1, 7), "catch": 100}),
        "female_share": 0.5,
        "multiplier": multiplier,
    }
    releases = {"table": pd.DataFrame({"year": [1], "marked": [400]})}
    tags = {"kind": "tags", "table": FOUND, "releases": releases, **keys}
    return jw.fit(jw.build(years=[1, 6], dynamics=AGES, catches={"landed": catches}, observations={"tags": tags}))


@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        ({"years": [4, 5]}, [4, 5, 6, 7]),
        ({"where": {"sex": "F"}}, [0, 2, 4, 6, 8]),
        ({"where": {"Sex": "males", "year": [2.0, 4]}}, [1, 5]),
    ],
)
def test_only_the_cells_that_are_kept_are_fitted(keys, cells):
    kept = tagged().fitted.iloc[cells].reset_index(drop=True)
    fit = tagged(**keys)
    pd.testing.assert_frame_equal(fit.fitted, kept)
    assert fit.nll == pytest.approx((kept["predicted"] - kept["observed"] * np.log(kept["predicted"])).sum())


def test_a_filter_on_another_column_says_what_it_does():
    assert "count as not found" in " ".join(tagged(where={"sure": 1}).warnings)


def test_lost_whales_take_their_marks_with_them_and_return_none():
    fit = tagged(multiplier=1.5)
    recruited = fit.abundance.query("component == 'recruited'")["estimate"].to_numpy()
    at_large = 400 * np.cumprod(0.95 * (1 - 150 / recruited))[:-1]
    expected = at_large * 100 / recruited[1:]
    np.testing.assert_allclose(fit.fitted.groupby("year")["predicted"].sum(), expected)


def sexed(catches=None, **keys):
    seen = {"kind": "sex-ratio", "table": SAMPLES.assign(sampled_male=10), "likelihood": "schweder", **keys}
    seen["fisheries"] = {"shore": {"selectivity": 1}}
    return jw.fit(jw.build(years=[1, 6], dynamics=AGES, catches=catches or {}, observations={"sexes": seen}))


@pytest.mark.parametrize("keys", [{"years": [3, 6]}, {"where": {"year": [3, 4, 5, 6]}}])
def test_years_on_a_sex_ratio_keep_its_catches_unless_another_table_has_them(keys):
    fit = sexed(**keys)
    assert fit.fitted["year"].tolist() == [3, 4, 5, 6]
    pd.testing.assert_frame_equal(fit.abundance, sexed().abundance)
    assert "400 whales in the years that are left out are still taken" in " ".join(fit.warnings)
    early = {"early": {"table": pd.DataFrame({"year": [1, 2], "catch": 200}), "female_share": 0.5}}
    assert sexed(early, **keys).catches["catch"].sum() == pytest.approx(1200)
    bycatch = {"nets": {"table": pd.DataFrame({"year": [1], "catch": 1}), "female_share": 0.5}}
    assert sexed(bycatch, **keys).catches["catch"].sum() == pytest.approx(1201)
    pelagic = {"ships": {"table": pd.DataFrame({"year": range(1, 7), "catch": 150}), "female_share": 0.5}}
    assert sexed(pelagic, **keys).catches["catch"].sum() == pytest.approx(2100)


def test_a_column_of_recaptures_cannot_be_skipped_into_zeros():
    with pytest.raises(jw.InputError, match="under 'M' would count as zeros"):
        tagged(table=pd.DataFrame({"year": [2, 3], "F": [3, 4], "M": [2, 5]}), skip_columns=["M"])
