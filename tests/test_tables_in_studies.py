"""Tables as users bring them give a study the right numbers, and so does each remedy that a refusal offers."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

YEARS = [1992, 2000, 2007, 2013]
N = np.array([8200.0, 9100.0, 12400.0, 11800.0])
CV = np.array([0.31, 0.18, 0.42, 0.25])
SIGMA = np.sqrt(np.log1p(CV**2))
Z95, Z90 = 1.959964, 1.644854
SHORE, PELAGIC = np.array([40, 35, 0, 12]), np.array([300, 410, 95, 7])
TWO_STOCKS = {"stocks": ["East", "West"]}


def frame(**columns):
    return pd.DataFrame({"Year": YEARS, **columns})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(settings, name="t"):
    """With tables that are given as text or bytes written to files."""
    settings = {key: stored(x, key) if isinstance(x, dict) and "table" in x else x for key, x in settings.items()}
    if isinstance(content := settings["table"], str | bytes):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        settings["table"] = name
    return settings


def study(part, section, dynamics=None):
    dynamics = {"kind": "logistic", "r": 0.04, "K": 20000, "z": 2.39} | (dynamics or {})
    return jw.build(years=[1980, 2020], dynamics=dynamics, **{part: {"x": stored(section)}})._scenario


def survey(table, dynamics=None, **keys):
    scenario = study("observations", {"kind": "survey", "table": table} | keys, dynamics)
    return scenario.assessment.observations[0], " ".join(scenario.warnings)


def index(table, **keys):
    return survey(table, kind="index", **keys)


def caught(table, dynamics=None, **keys):
    """{year: catches by ground}, and the warnings."""
    scenario = study("catches", {"table": table} | keys, dynamics)
    grid = np.asarray(scenario.assessment.catches[0].low).sum(1)
    found = {1980 + i: row.squeeze().tolist() for i, row in enumerate(grid) if row.any()}
    return found, " ".join(text for text in scenario.warnings if "has no row" not in text)


def by_year(values):
    return dict(zip(YEARS, np.asarray(values).tolist(), strict=True))


def refusal(read, table, **keys):
    with pytest.raises(jw.InputError) as error:
        read(table, **keys)
    return str(error.value)


def remedies(message):
    """The complete settings that a message offers."""
    return [tomllib.loads(text) for text in re.findall(r"`(\w+ = [^`]*)`", message) if "..." not in text]


def assert_right(found, variance=CV**2, values=N):
    observation, _ = found
    assert observation.years.tolist() == YEARS
    np.testing.assert_allclose(observation.observed, values)
    np.testing.assert_allclose(observation.variance, variance, rtol=2e-3)


@pytest.fixture(params=["frame", "csv", "xlsx"])
def saved(request):
    def save(table):
        if request.param == "xlsx":
            table.to_excel(out := io.BytesIO(), index=False)
            return out.getvalue()
        return table if request.param == "frame" else table.to_csv(index=False)

    return save


@pytest.mark.parametrize(
    ("small", "large"), [("n", "Nhat"), ("n", "N"), ("N", "Abundance"), ("n", "Pop. size"), ("N", "Hvalir")]
)
def test_two_candidates_for_the_estimate_are_both_named(saved, small, large):
    table = saved(frame(**{small: [60, 71, 55, 90], large: N}, CV=CV))
    message = refusal(survey, table)
    assert re.search(f"row 1: '{small}'.* and '{large}'.* could both be 'estimate'", message)
    assert_right(survey(table, columns={"estimate": large}))


@pytest.mark.parametrize(
    "columns",
    [
        {"estimate": N, "n": [60, 71, 55, 90]},
        {"N": N, "Effort (km)": N * 3, "Sightings": [60, 71, 55, 90]},
        {"N": N, "LCI": N / 2, "UCI": N * 3},
        {"N-hat": N, "SE": (N * CV).round(-1)},
        {"Abundance": N, "SE": SIGMA.round(2)},
        {"Abundance": N, "SE": ["see text", 1638, "", "-"], "X2.5": N / 2, "lower": N / 3},
    ],
)
def test_other_columns_beside_a_clear_estimate_and_cv_change_nothing(saved, columns):
    assert_right(found := survey(saved(frame(**columns, CV=CV))))
    assert found[1] == ""


def test_a_rival_to_a_clear_header_gets_a_warning():
    assert "'Corrected estimate' is not used" in survey(frame(estimate=N, cv=CV, **{"Corrected estimate": N * 2}))[1]
    assert "'Bycatch' is not used" in caught(frame(Catch=SHORE, Bycatch=PELAGIC))[1]


def test_row_numbers_are_not_an_index():
    assert "'index' and 'Hvalir'" in refusal(index, frame(index=[1, 2, 3, 4], Hvalir=CV))
    assert index(frame(index=CV, catch=PELAGIC))[0].observed.tolist() == CV.tolist()


@pytest.mark.parametrize("read", [survey, index])
@pytest.mark.parametrize(
    "others",
    [
        {"L95": N / 2, "U95": N * 2},
        {"2.5%": N / 2, "97.5%": N * 2},
        {"Lower CL": N / 2, "Upper CL": N * 2},
        {"nedre": N / np.exp(Z95 * SIGMA), "øvre": N * np.exp(Z95 * SIGMA)},
        {"Sightings": [60, 71, 55, 90]},
        {"Flokke": [60, 71, 55, 90]},
    ],
)
def test_columns_that_describe_an_estimate_are_never_more_series(read, others):
    table = frame(Hvaler=N, CV=CV, **others)
    for remedy in [*remedies(refusal(read, table)), {"columns": {"estimate" if read is survey else "value": "Hvaler"}}]:
        assert_right(read(table, **remedy))


def test_real_series_side_by_side_are_still_read():
    assert survey(frame(ship=N, aerial=N * 1.1, cv=CV))[0].labels == ("aerial", "ship")
    assert index(frame(**{"Upper Bay": N, "Lower Bay": CV}))[0].labels == ("Lower Bay", "Upper Bay")
    assert survey(frame(Ada=N, Bo=N * 1.1, cv=CV), where={"series": ["Ada", "Bo"]})[0].labels == ("Ada", "Bo")
    wide = survey(frame(NE=N, SE=N / 2, cv=CV), {"stocks": ["NE", "SE"]})[0]
    assert (wide.labels, wide.observed[-1]) == (("NE", "SE"), N[-1] / 2)


@pytest.mark.parametrize("header", ["SE", "s.e.", "Std. Error", "Standard error", "SE(N)", "se_N", "SD"])
def test_standard_errors(saved, header):
    table = saved(frame(N=N, **{header: N * CV}))
    assert_right(survey(table))
    assert_right(survey(table, variance="ln(1+cv^2)"), SIGMA**2)


@pytest.mark.parametrize("header", ["log_se", "SE (log)", "logSE", "sdlog", "SE of ln(N)"])
@pytest.mark.parametrize("variance", ["cv^2", "ln(1+cv^2)"])
def test_an_error_on_the_log_scale_is_used_as_it_is(header, variance):
    assert_right(survey(frame(N=N, **{header: SIGMA}), variance=variance), SIGMA**2)


def test_a_small_standard_error_could_be_on_either_scale():
    table = frame(cpue=N / 5000, se=CV)
    as_first_released, warning = index(table)
    assert as_first_released.variance is None
    natural, logged = remedies(warning)
    assert_right(index(table, **natural), (CV / (N / 5000)) ** 2, N / 5000)
    assert_right(index(table, **logged), CV**2, N / 5000)
    assert index(table, skip_columns=["se"])[0].variance is None
    assert "CV (%)" in refusal(survey, frame(N=N, SE=CV * 100))


@pytest.mark.parametrize("unit", [{}, {"cv_unit": "percent"}, {"cv_unit": "fraction"}])
def test_a_standard_error_cannot_be_called_a_cv(unit):
    assert "Name it as `se`" in refusal(survey, frame(N=N, SE=N * CV), columns={"cv": "SE"}, **unit)


def test_the_error_of_another_column_is_not_used():
    assert "no cv column" in refusal(survey, frame(estimate=N, n=[60, 71, 55, 90], **{"CV(n)": CV}))
    assert "'variance' is not used" in index(frame(cpue=N, variance=CV))[1]


def test_one_percentage_among_fractions_is_not_mended_by_a_unit_for_all():
    assert {"cv_unit": "percent"} not in remedies(refusal(survey, frame(N=N, CV=[0.31, 18, 0.42, 0.25])))


def test_cv_and_se_together():
    table = frame(N=N, CV=CV, SE=N * CV * [1, 1, 2, 1])
    message = refusal(survey, table)
    assert "row 4: 'CV' and 'SE' disagree: they give CVs of 0.42 and 0.84" in message
    by_cv, by_se = remedies(message)
    assert_right(survey(table, **by_cv))
    assert_right(survey(table, **by_se), (CV * [1, 1, 2, 1]) ** 2)
    gaps = np.array([1, np.nan, 1, np.nan])
    assert_right(survey(frame(N=N, CV=CV * gaps, SE=N * CV * gaps[::-1])))
    assert "row 3: the CV is empty" in refusal(survey, frame(N=N, CV=CV * gaps, SE=N * CV * gaps))


@pytest.mark.parametrize(
    ("lower", "upper", "z"),
    [
        ("L95", "U95", Z95),
        ("Lower 95% CI", "Upper 95% CI", Z95),
        ("2.5%", "97.5%", Z95),
        ("X2.5", "X97.5", Z95),
        ("q5", "q95", Z90),
        ("5%", "95%", Z90),
        ("lcl90", "ucl90", Z90),
    ],
)
def test_limits_give_the_cv_that_they_were_made_from(saved, lower, upper, z):
    for ends in ((N / np.exp(z * SIGMA), N * np.exp(z * SIGMA)), (N - z * N * CV, N + z * N * CV)):
        table = saved(frame(N=N, **{lower: ends[0].round(), upper: ends[1].round()}))
        assert_right(survey(table))
        assert_right(survey(table, variance="ln(1+cv^2)"), SIGMA**2)


def test_unclear_limits():
    table = frame(N=N, LCI=N / np.exp(Z90 * SIGMA), UCI=N * np.exp(Z90 * SIGMA))
    assert "do not say their level" in refusal(survey, table)
    assert_right(survey(table, ci_level=0.9))
    assert "say 95%" in refusal(survey, table.rename(columns={"LCI": "L95", "UCI": "U95"}), ci_level=0.9)
    skewed = table.assign(N=N * 0.8)
    assert "`ci_shape`" in refusal(survey, skewed, ci_level=0.9)
    assert_right(found := survey(skewed, ci_level=0.9, ci_shape="lognormal"), values=N * 0.8)
    assert "Only their width" in found[1]
    assert "do not enclose" in refusal(survey, frame(N=N, lower=N * CV, upper=N * CV), ci_level=0.95)


def test_errors_beside_each_column_of_a_wide_table():
    table = frame(East=N, East_SE=N * CV, West=N * 2, **{"SE (West)": N * CV})
    observation, _ = survey(table, TWO_STOCKS)
    np.testing.assert_allclose(observation.variance, np.r_[CV, CV / 2] ** 2)
    assert_right(survey(table, TWO_STOCKS, where={"area": "East"}))
    assert "its own errors" in refusal(survey, frame(East=N, West=N, SE=N * CV), dynamics=TWO_STOCKS)


@pytest.mark.parametrize(("measure", "errors"), [("cv", CV), ("log_se", CV), ("se", N * CV)])
def test_values_and_errors_in_two_wide_tables(saved, measure, errors):
    values = saved(frame(north=N, south=[np.nan, *N[1:]]))
    second = frame(SOUTH=[np.nan, *errors[1:] / 2], North=errors)[::-1]
    observation, _ = index(values, errors={"table": saved(second), "measure": measure})
    assert observation.labels == ("north", "south")
    np.testing.assert_allclose(observation.variance, np.r_[CV, CV[1:] / 2] ** 2)
    message = refusal(index, values, errors={"table": saved(second[1:]), "measure": measure})
    assert "row 5: 2013, north has no error" in message


def test_a_second_table_for_one_series():
    errors = {"table": pd.Series(N * CV, YEARS), "measure": "se"}
    assert_right(survey(pd.Series(N, YEARS), errors=errors))
    assert "several" in refusal(index, frame(a=N, b=N), errors=errors)


def test_one_column_for_each_fleet(saved):
    for extra in ({}, {"Total": SHORE + PELAGIC}, {"Effort": [9, 8, 7, 6]}):
        table = saved(frame(**{"Shore catch": SHORE, "Japan": PELAGIC}, **extra))
        [remedy] = remedies(refusal(caught, table))
        assert caught(table, **remedy) == (by_year(SHORE + PELAGIC), "")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Shore": SHORE, "Pelagic": PELAGIC, "Alt": SHORE + PELAGIC}, "'Alt' equals the sum of 'Shore', 'Pelagic'"),
        ({"Shore": SHORE, "Pelagic": PELAGIC, "Total": SHORE + PELAGIC + 5}, "in row 2 'Total' is 345"),
        ({"coast_low": SHORE, "coast_high": SHORE * 2}, "may be alternatives"),
        ({"Catch ('000)": SHORE}, "not in plain units"),
    ],
)
def test_no_sum_is_offered_where_it_could_be_wrong(columns, cause):
    message = refusal(caught, frame(**columns))
    assert cause in message
    assert remedies(message) == []


def test_a_total_is_not_added_to_its_parts():
    table = frame(Shore=SHORE, Pelagic=PELAGIC, Total=SHORE + PELAGIC, Alt=SHORE + PELAGIC, Lost=[1, 0, 0, 0])
    for parts in (["Shore", "Pelagic", "Total"], ["Shore", "Total"], ["Shore", "shore"]):
        assert "twice" in refusal(caught, table, columns={"catch": parts})
    assert "count twice" in caught(table, columns={"catch": ["Shore", "Pelagic", "Alt"]})[1]
    assert "'Total' is 340" in caught(table, columns={"catch": ["Shore", "Lost"]})[1]
    assert "only catches" in refusal(survey, frame(a=N, b=N, cv=CV), columns={"estimate": ["a", "b"]})


def test_one_row_for_each_fleet():
    text = "year,{},catch\n1990,shore,4\n1990,pelagic,30\n1991,shore,5\n"
    assert caught(text.format("Fleet"))[0] == {1990: 34, 1991: 5}
    assert "They differ in the unused column 'kind'" in refusal(caught, text.format("kind"))
    assert caught(text.format("kind"), columns={"fleet": "kind"})[0] == {1990: 34, 1991: 5}
    for row, cause in (
        ("1990,All fleets,34", "may be a total"),
        ("1990,,34", "a total"),
        ("1990,Shore,4", "duplicate"),
    ):
        assert cause in refusal(caught, text.format("fleet") + row)


SEASONS = ["1991/92", "1999/00", "2006–2007", "2012-13"]


def test_seasons(saved):
    table = saved(frame(N=N, CV=CV).assign(Year=SEASONS).rename(columns={"Year": "Season"}))
    first, second = remedies(refusal(survey, table))[:2]
    assert survey(table, **first)[0].years.tolist() == [1991, 1999, 2006, 2012]
    assert_right(survey(table, **second))
    assert survey(table, **second, where={"year": [2000, "2012/13"]})[0].years.tolist() == [2000, 2013]


def test_seasons_as_headers():
    for headers in (SEASONS, ["X1991.92", "X1999.00", "X2006.2007", "X2013"]):
        text = f"area,{','.join(headers)}\nWest,1,2,3,4\n"
        assert "`season_year" in refusal(caught, text, dynamics=TWO_STOCKS)
        assert caught(text, TWO_STOCKS, season_year="second")[0] == by_year([[0, n] for n in (1, 2, 3, 4)])


@pytest.mark.parametrize("span", ["2005-2009", "2005/07", "2010-07", "1999/1900", "2005-2005"])
def test_a_span_of_years_is_no_season(span):
    assert "not a year or one season" in refusal(caught, f"year,catch\n{span},9\n", season_year="first")
    assert "not a year or one season" in refusal(index, f"series,1990,{span}\na,1,2\n", season_year="first")


@pytest.mark.parametrize("name", [None, "catch", "whales", 0])
@pytest.mark.parametrize(
    "years",
    [
        pd.Index(YEARS),
        pd.Index(YEARS, name="Year"),
        pd.to_datetime([f"{year}-12-31" for year in YEARS]),
        pd.to_datetime([f"{year}-01-01" for year in YEARS]).rename("date"),
        pd.PeriodIndex(map(str, YEARS), freq="Y"),
    ],
)
def test_a_series_by_year(name, years):
    assert caught(pd.Series(PELAGIC, years, name=name))[0] == by_year(PELAGIC)


def test_other_series():
    levels = pd.MultiIndex.from_product([[1990, 1991], ["East", "West"]], names=["year", "area"])
    assert caught(pd.Series([1, 2, 3, 4], levels), TWO_STOCKS)[0] == {1990: [1, 2], 1991: [3, 4]}
    assert "name each level" in refusal(caught, pd.Series([1, 2, 3, 4], levels.set_names([None, None])))
    assert "calendar years" in refusal(caught, pd.Series(PELAGIC))
    assert "no column 'catch'" in refusal(caught, pd.Series(PELAGIC, YEARS, name="effort"))
    to_june = pd.Series([7], pd.PeriodIndex(["1990"], freq="Y-JUN"))
    assert "'1989/1990' is not a year but a season" in refusal(caught, to_june)
    assert "found a list" in refusal(caught, [1, 2])


@pytest.mark.parametrize("skip", [["4-7"], ["4-"], [4, "5 - 6"], range(4, 7), list(np.arange(4, 7))])
def test_a_range_of_rows(skip):
    text = "year,catch\n1990,4\n1991,5\nSurveys\nyear,estimate\n1990,800\n"
    assert caught(text, skip_rows=skip)[0] == {1990: 4, 1991: 5}
    assert survey(text, skip_rows=["1-4"], sigma=0.2)[0].observed.tolist() == [800]
    assert '"58-90"' in refusal(caught, text, skip_rows=[[4, 6]])


def test_a_second_header_in_another_order_cannot_just_be_skipped():
    message = refusal(caught, "year,East,West\n1990,1,2\nyear,West,East\n1991,4,3\n", dynamics=TWO_STOCKS)
    assert remedies(message) == [{"skip_rows": ["3-"]}]


def test_two_surveys_in_one_year():
    text = "year,estimate,cv\n1990,800,0.2\n1990,950,0.3\n"
    [remedy] = remedies(refusal(survey, text))
    observation, warnings = survey(text, **remedy)
    assert (observation.years.tolist(), observation.observed.tolist(), warnings) == ([1990, 1990], [800, 950], "")
    assert "row 4: duplicate of row 2" in refusal(survey, text + "1990,800,0.2\n", **remedy)
    observation, warnings = survey("year,platform,estimate,cv\n1990,ship,800,0.2\n1990,plane,950,0.3\n")
    assert observation.observed.tolist() == [800, 950]
    assert "independent estimate of the whole area" in warnings
    assert "parts of the area" in refusal(survey, "year,block,estimate,cv\n1990,A,800,0.2\n1990,B,950,0.3\n")


def test_area_overrides_a_column():
    text = "year,area,catch\n1990,{},4\n1991,{},5\n"
    in_west = {1990: [0, 4], 1991: [0, 5]}
    assert caught(text.format("west", "West"), TWO_STOCKS, area="West") == (in_west, "")
    assert caught(text.format("Area IV", "Area IV"), TWO_STOCKS, area="West") == (in_west, "")
    found, warnings = caught(text.format("East", "East"), TWO_STOCKS, area="West")
    assert found == in_west
    assert "for 'East' all count for 'West'" in warnings
    mixed = text.format("East", "West")
    assert "could pick rows or move them" in refusal(caught, mixed, dynamics=TWO_STOCKS, area="West")
    assert caught(mixed, TWO_STOCKS, area="West", where={"area": "West"})[0] == {1991: [0, 5]}
    assert caught(mixed, TWO_STOCKS, area="West", where={"area": ["East", "West"]})[0] == in_west


def test_area_overrides_the_column_of_a_survey():
    observation, warnings = survey(frame(area="East", N=N, CV=CV), TWO_STOCKS, area="all")
    assert observation.areas.tolist() == [[1, 1]] * 4
    assert "for 'East' all count for 'all'" in warnings
    parts = "year,area,estimate,cv\n1990,inshore,800,0.2\n1990,offshore,950,0.3\n"
    assert "add them up" in refusal(survey, parts, area="all")


@pytest.mark.parametrize(
    "text",
    [
        "year catch boats\n1990 4 1\n1991\t5 1\n1992 6 1\n",
        "year catch boats\n1990 4\t1\n1991\t5\t1\n1992 \t 6\t1\n",
        "year\tcatch boats\n1990 4 1\n1991 5 1\n1992 6 1\n",
        "year\tcatch\n1990 4\n1991 5\n1992 6\n",
        "Shore, and ships\nyear catch note\n1990 4 a;b\n1991 5 c\n1992 6 d\n",
        "year catch\n1990 4,0\n1991 5,0\n1992 6,0\n",
        "year\tcatch\tnote\n1990\t4\tsee 1 and 2\n1991\t5\t\n1992\t6\t3 lost\n",
    ],
)
def test_a_stray_mark_does_not_become_the_delimiter(text):
    assert caught(text)[0] == {1990: 4, 1991: 5, 1992: 6}


def test_size_tells_a_rival_from_a_density():
    assert "could both be" in refusal(survey, frame(Abundance=N, CV=CV, **{"Corrected abundance": N * 1.3}))
    assert_right(survey(frame(N=N, CV=CV, Density=N / 1e5)))
    assert "far below" in refusal(survey, frame(Seen=N / 100, Whales=N), sigma=0.2)


@pytest.mark.parametrize("names", [("LL", "PS"), ("area1", "area2"), ("BRA_LL", "JPN_LL"), ("cpue_5", "cpue_95")])
def test_series_whose_names_resemble_other_things(names):
    assert index(frame(**dict(zip(names, (N, CV), strict=True))))[0].labels == names


def test_errors_in_rows_are_not_a_series():
    assert "looks like the errors" in refusal(index, "series,1990,1991,1992\ncpue,3,4,5\ncv,0.2,0.3,0.2\n")


def test_one_limit_alone_is_not_used():
    observation, warnings = index(frame(cpue=N, high=N * 2))
    assert observation.variance is None
    assert "'high' is not used" in warnings


@pytest.mark.parametrize(
    ("header", "name", "cause"),
    [("Var", "se", "square root"), ("Var", "cv", "square root"), ("SE", "log_se", "too large")],
)
def test_columns_cannot_turn_one_measure_into_another(header, name, cause):
    assert cause in refusal(survey, frame(N=N, **{header: N * CV}), columns={name: header})


def test_areas_in_the_headers_of_estimates():
    observation, _ = survey(frame(N_East=N, CV_East=CV, N_West=N, CV_West=CV / 2), TWO_STOCKS)
    assert observation.areas.tolist() == [[1, 0]] * 4 + [[0, 1]] * 4
    np.testing.assert_allclose(observation.variance, np.r_[CV, CV / 2] ** 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("year,Landed,Struck\n1990,10,12\n", "may overlap"),
        ("year,Shore,Pelagic,CPUE\n1990,10,12,0.2\n", "'CPUE' may overlap"),
        ("year,East shore,West shore\n1990,10,12\n", "name the area"),
        ("year,East,West,Total\n1990,1,2,9\n", "not their total"),
    ],
)
def test_columns_that_are_not_fleets(text, cause):
    message = refusal(caught, text, dynamics=TWO_STOCKS)
    assert cause in message
    assert remedies(message) == []


def test_area_does_not_gather_a_mix_of_labels():
    text = "year,area,catch\n1990,North,4\n1990,South,5\n"
    assert caught(text, area="all")[0] == {1990: 9}
    assert "could pick rows" in refusal(caught, text + "1990,all,9\n", area="all")
    assert "could pick rows" in refusal(caught, text, dynamics=TWO_STOCKS, area="West")


def test_values_are_not_their_own_errors():
    table = frame(estimate=N)
    assert "the values themselves" in refusal(survey, table, errors={"table": table, "measure": "se"})


def test_seasons_in_both_years_of_recaptures():
    captures = {"table": "season,captured\n1998/99,30\n1999/00,40\n2000/01,50\n", "season_year": "second"}
    table = "capture_year,1999/00,2000/01\n1998/99,3,1\n1999/00,,2\n"
    found, _ = survey(table, kind="capture-recapture", captures=captures, mortality=0.04, season_year="second")
    assert found.years.tolist() == [2000, 2001, 2001]
    assert (found.observed.tolist(), found.pairs.tolist()) == ([3, 1, 2], [1200, 1500, 2000])


def test_a_standard_deviation_may_be_that_of_samples():
    assert_right(index(frame(cpue=N, cv=CV, sd=N * CV * 8)))
    assert "spread of samples" in index(frame(cpue=N, sd=N * CV))[1]
    assert index(frame(cpue=N, **{"CV(n)": CV}))[0].variance is None


def test_series_that_happen_to_enclose_another_are_not_its_limits():
    table = frame(Chile=[np.nan, *N[1:] / 2], Peru=N, Japan=N * 2)
    assert index(table)[0].labels == ("Chile", "Japan", "Peru")
    assert "confidence limits of 'Peru'" in refusal(index, table.assign(Chile=N / 2))
