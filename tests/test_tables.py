"""Each way of saving a table gives the clean table's values, or a message that names the cause."""

import csv
import datetime
import io
import random
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pydantic
import pytest

from jaxwhale.errors import InputError
from jaxwhale.io.tables import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    Column,
    TableOptions,
    frame_to_csv,
    read_bytes,
    read_matrix,
    read_table,
    workbook,
)

DATA = Path(__file__).parents[1] / "data"
AREAS = {area: area for area in ("EG", "WI", "EI", "FE", "Ísland", "south_africa")}
YEAR = Column("year", "year", years=(1800, 2030))
SURVEYS = [
    YEAR,
    Column("area", "label", choices=AREAS, sums=True),
    Column("estimate", "number", sign="positive", aliases=("abundance",)),
    Column("cv", "cv", sign="positive"),
]
CATCHES = [
    YEAR,
    Column("area", "label", required=False, choices=AREAS),
    Column("sex", "label", required=False, choices={"M": "M", "male": "M", "F": "F", "female": "F"}),
    Column("catch", "number", sign="non-negative"),
]
INDICES = [YEAR, Column("series", "label", required=False), Column("value", "number", allow_missing=True)]

CLEAN = "year,area,estimate,cv\n1988,EG,5024,0.228\n1988,EI+FE,6856.5,0.427\n1995,Ísland,812,0.29\n"
EXPECTED = [(1988, "EG", 5024, 0.228), (1988, "EI+FE", 6856.5, 0.427), (1995, "Ísland", 812, 0.29)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SHEET = [["year", "area", "estimate", "cv"], *map(list, EXPECTED)]


def reader(columns, key, value):
    def read(content, **settings):
        content = content.encode() if isinstance(content, str) else content
        return read_table(content, "t.csv", TableOptions(table="t.csv", **settings), columns, key=key, value=value)

    return read


surveys = reader(SURVEYS, ["year", "area"], "estimate")
catches = reader(CATCHES, ["year", "area", "sex"], "catch")
indices = reader(INDICES, ["series", "year"], "value")


def matrix(content, **settings):
    content = content.encode() if isinstance(content, str) else content
    return read_matrix(content, "m.csv", TableOptions(table="m.csv", **settings))


def records(table):
    return list(zip(*(column.tolist() for column in table.columns.values()), strict=True))


def refusal(read, content, **settings):
    with pytest.raises(InputError) as caught:
        read(content, **settings)
    return str(caught.value)


def xlsx(formats=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, number_format in (formats or {}).items():
            sheet[cell].number_format = number_format
    book.save(out := io.BytesIO())
    return out.getvalue()


def edit_sheet(content, old, new):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v/>", b"<v />").replace(old, new))
    return out.getvalue()


def test_clean_table():
    table = surveys("cv,estimate,area,year,source\n0.29,812,WI,1995,a\n\n0.228,5024,EG,1988,b\n")
    assert records(table) == [(1988, "EG", 5024, 0.228), (1995, "WI", 812, 0.29)]
    assert [column.dtype for column in table.columns.values()] == [np.int64, object, np.float64, np.float64]
    assert (len(table), table.place(0), "cv" in table, "source" in table) == (2, "t.csv, row 4", True, False)
    assert "ignored columns: 'source'" in table.notes


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_encodings(encoding):
    assert records(surveys(CLEAN.encode(encoding))) == EXPECTED


def test_other_code_pages_need_the_setting():
    assert "`encoding`" in refusal(surveys, CLEAN.encode("mac_roman"))
    assert records(surveys(CLEAN.encode("mac_roman"), encoding="mac_roman")) == EXPECTED


FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "points for thousands": SEMICOLONS.replace("5024", "5.024").replace("6856", "6.856"),
    **{f"thousands {mark!r}": CLEAN.replace("5024", f'"5{mark}024"') for mark in ", \xa0\u202f'’"},
    "case and spaces": CLEAN.replace(",", " , ").upper().replace("EI+FE", "fe + ei"),
    "decomposed accent": CLEAN.replace("Í", "I\u0301"),
    "alias": CLEAN.replace("estimate", "Abundance_"),
    "titles": "Fin whales; by year, area\nExported,2024\n# year, area, estimate, cv\n\n" + CLEAN,
    "empty rows and columns": ",,\n" + "".join(f",{line.replace(',', ',,')},\n,,\n" for line in CLEAN.splitlines()),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "percent": CLEAN.replace("0.228", "22.8%").replace("0.29", "29 %"),
    "percent header": CLEAN.replace("cv", "CV (%)").replace("0.228", "22.8").replace("0.427", "42.7").replace("0.", ""),
    "float years": CLEAN.replace("1988", "1988.0"),
    "exponent": CLEAN.replace("5024", "5.024E+03"),
    "note over two lines": CLEAN.replace("cv", "cv,note").replace("0.228", '0.228,"ship,\nplane"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert records(surveys(FORMS[form])) == EXPECTED


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ('year,catch\n1988,"5,024"\n', 5024, 5.024),
        ("year;catch\n1988;5.024\n", 5.024, 5024),
        ("year\tcatch\n1988\t5,024\n", 5024, 5.024),
    ],
)
def test_ambiguous_marks_name_the_setting(text, point, comma):
    message = refusal(catches, text)
    assert "t.csv, row 2, column 'catch'" in message
    assert "`decimal" in message
    assert catches(text, decimal=".")["catch"] == catches(text, thousands=",")["catch"] == [point]
    assert catches(text, decimal=",")["catch"] == [comma]


def test_decimal_evidence():
    assert catches("year,catch\n1988,5.024\n")["catch"] == [5.024]
    assert catches("year;catch;effort\n1988;5.024;0,5\n")["catch"] == [5024]
    assert "decimal comma" in refusal(catches, "year;catch\n1988;0.5\n1989;0,5\n")
    assert "ambiguous" in refusal(catches, 'year,catch\n1988,5.024\n1989,"5,024"\n')
    assert "'12,5' is not a number" in refusal(catches, "year;catch\n1988;12,5\n", decimal=".")


def test_cv_units():
    text = "year,area,estimate,cv\n1988,EG,5024,35\n"
    assert "cv_unit" in refusal(surveys, text)
    assert surveys(text, cv_unit="percent")["cv"] == [0.35]
    assert surveys(text.replace("35", "35%"), cv_unit="percent")["cv"] == [0.35]
    assert surveys(text, cv_unit="fraction")["cv"] == [35]
    assert "cv_unit" in refusal(surveys, text.replace("35", "35%") + "1989,EG,5,2\n")
    assert "cv_unit" in refusal(surveys, CLEAN.replace("cv", "cv %"))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1989,", "the cell is empty"),
        ("1989", "the cell is empty"),
        ("1989,NA", "'NA' marks a missing value"),
        ("1989,–", "'–' marks a missing value"),
        ("1989,nan", "'nan' marks a missing value"),
        *[(f"1989,{text}", f"'{text}' is not a number") for text in ("inf", "1_000", "12*", "<5", "1 2", "0x10")],
        ("1989,1e999", "too large"),
        ("1989,−4", "'−4' cannot be negative"),
        ("1989,35%", "is a percentage"),
        ("1989,5,024", "more cells than the header"),
        ("1989.5,4", "'1989.5' is not a year"),
        ("1989/90,4", "'1989/90' is not a year"),
        ("89,4", "'89' is outside the model's years, 1800 to 2030"),
        ("1988,4", "duplicate of row 2"),
        ("Total,4", "totals row"),
        (",4", "the cell is empty"),
        ("Source: IWC", "looks like a note"),
        ("Year,Catch", "header is repeated"),
    ],
)
def test_bad_rows_are_named_and_can_be_skipped(row, cause):
    text = f"year,catch\n1988,0\n{row}\n1990,7\n"
    message = refusal(catches, text)
    assert message.startswith("t.csv, row 3")
    assert cause in message
    assert records(catches(text, skip_rows=[3])) == [(1988, 0), (1990, 7)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("year,catch\n", "no rows of data"),
        ("1988,4\n1989,5\n", "Add a header row"),
        ("1987,3\nyear,catch\n1988,4\n", "above the header"),
        ("year,catch,Catch\n1988,4,5\n", "could both be 'catch'"),
        ("year,count\n1988,4\n", 'columns = { catch = "count" }'),
        ("year,catch (thousands)\n1988,4\n", "not in plain units"),
        ("year,catch,note\n1988,1,024,\n1989,5,\n", "'1,024' may be one number"),
        ("year,catch,note\n1988,1,024\n1989,5\n", "'1,024' may be one number"),
        ("year,catch\n1988,1,024\n1989,2,048\n", "more cells"),
        ('year,catch,note\n1988,4,"open\n1989,5,\n', "quotation mark"),
        ('year,catch,note\n1988,4,"\n1989,5,"\n', "quotation mark"),
        ("year,sex,catch\n1988,femal,4\n", "Did you mean 'female'?"),
        ("year,EG,WI,Total\n1988,1,2,3\n", "column 'Total'"),
        ("year,EG,WII\n1988,1,2\n", "Did you mean 'WI'?"),
        ("year,EG,,WI\n1988,1,2,3\n", "column 3 holds numbers"),
        ("year,EG,WI\n1988,1,\n", "row 2, column 'WI': the cell is empty"),
        ("year,M,male\n1988,1,2\n", "duplicates"),
        ("area,1700,1901\nEG,1,2\n", "'1700' is outside"),
        ("area,1900,1901\nEG,1,2\nTotal,1,2\n", "total of other rows"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
        (b"PK\x03\x04cut short", "damaged"),
    ],
)
def test_refusals(text, cause):
    assert cause in refusal(catches, text)


def test_zero_and_sums():
    assert "above zero" in refusal(surveys, CLEAN.replace("812", "0"))
    assert "not a known area" in refusal(surveys, CLEAN.replace("EI+FE", "EI+EI"))


def test_problems_come_together_and_are_capped():
    with pytest.raises(InputError) as caught:
        catches("year,catch\n" + "".join(f"{1900 + i},x\n" for i in range(50)))
    assert len(caught.value.problems) == 21
    assert caught.value.problems[-1] == "t.csv: and 30 more."


def test_missing_cells_and_free_labels():
    table = indices("year,series,value\n1988,Ship A,−1.5\n1989,ship_a,NA\n1990, SHIP  A,-\n")
    assert table["series"].tolist() == ["Ship A"] * 3
    np.testing.assert_array_equal(table["value"], [-1.5, np.nan, np.nan])
    assert "2 missing cells of 'value', in rows 3, 4" in table.notes
    text = "year,series,value\n1988,a,1\n1988,Total,1\n"
    assert "total of other rows" in refusal(indices, text)
    assert records(indices(text, where={"series": "total"})) == [(1988, "Total", 1)]


def test_columns_setting():
    text = "Ár,catch,Low\n1988,9,4\n"
    assert records(catches(text, columns={"year": "ár", "catch": "low"})) == [(1988, 4)]
    assert "Did you mean 'Low'?" in refusal(catches, text, columns={"year": "ár", "catch": "lw"})
    assert "Did you mean 'catch'?" in refusal(catches, "year,catch\n1988,4\n", columns={"cach": "catch"})


def test_similar_spellings_stay_apart():
    assert records(catches("year,q2.5,q25\n1988,1,2\n", columns={"catch": "Q25"})) == [(1988, 2)]
    assert records(indices("year,series,value\n1988,total-area,1\n")) == [(1988, "total-area", 1)]


def test_where():
    text = "year,sex,catch,use\n1988,female,4,1.0\n1988,M,5,1\n1700,F,oops,0\n"
    table = catches(text, where={"use": 1, "sex": ["F"]})
    assert records(table) == [(1988, "F", 4)]
    assert "`where` left out 1 row with use '0'" in table.notes
    assert "matches no row" in refusal(catches, text, where={"use": [1, 2]})
    assert "Did you mean 'use'?" in refusal(catches, text, where={"used": 1})
    assert "leaves no rows" in refusal(catches, text, where={"use": 0, "sex": "M"})
    assert "empty" in refusal(catches, "year,sex,catch\n1988,F,1\n1989,,2\n", where={"sex": "F"})
    assert "`skip_rows` lists row 9" in refusal(catches, text, skip_rows=[4, 9])


def test_wide_labels():
    assert records(catches("year,WI,eg,note\n1988,1,2,ok\n")) == [(1988, "EG", 2), (1988, "WI", 1)]
    assert records(catches("year,area,Male,catch_F\n1988,EG,1,2\n")) == [(1988, "EG", "F", 2), (1988, "EG", "M", 1)]
    assert records(catches("year,EG_M,EG F,female south_africa\n1988,1,2,3\n")) == [
        (1988, "EG", "F", 2),
        (1988, "EG", "M", 1),
        (1988, "south_africa", "F", 3),
    ]
    assert records(catches("year,EG,WI,Total\n1988,1,2,3\n", where={"area": "WI"})) == [(1988, "WI", 2)]


def test_wide_free_labels():
    assert records(indices("year,cpue1,cpue2\n1988,1,2\n")) == [(1988, "cpue1", 1), (1988, "cpue2", 2)]
    assert "column 'Total'" in refusal(indices, "year,cpue1,cpue2,Total\n1988,1,2,3\n")
    assert 'columns = { value = "cpue" }' in refusal(indices, "year,cpue\n1988,1\n")
    assert "no column 'value'" in refusal(indices, "year,cpue,se\n1988,1,0.1\n")


def test_wide_years():
    assert records(catches("Catches\narea,1901,1900\nEG,1,2\n")) == [(1900, "EG", 2), (1901, "EG", 1)]
    columns = [Column("first", "year"), Column("again", "year"), Column("n", "number", allow_missing=True)]
    table = reader(columns, ["first", "again"], "n")("first,2001,2002\n2000,3,0\n2001,-,5\n")
    assert table["again"].tolist() == [2001, 2002, 2001, 2002]
    assert table.rows.tolist() == [2, 2, 3, 3]
    np.testing.assert_array_equal(table["n"], [3, 0, np.nan, 5])


def test_workbook_numbers_ignore_the_decimal_setting():
    content = xlsx({"D3": "0.0%"}, data=[["Surveys"], *SHEET])
    assert records(surveys(content)) == records(surveys(content, decimal=",", cv_unit="fraction")) == EXPECTED
    assert surveys(content, cv_unit="percent")["cv"][0] == 0.228
    assert surveys(content).rows.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=1+2", "no saved result"), ("#DIV/0!", "error"), (datetime.date(2020, 5, 1), "date"), ("5,024", "ambiguous")],
)
def test_workbook_cells_without_a_value(cell, cause):
    assert cause in refusal(indices, xlsx(data=[["year", "value"], [1988, cell]]))


def test_workbook_saved_results_and_wrong_extent():
    content = xlsx(data=[["year", "catch"], [1988, "=1+2"], [1989, 4]])
    content = edit_sheet(edit_sheet(content, b"<v />", b"<v>3</v>"), b"<v></v>", b"<v>3</v>")
    assert records(catches(edit_sheet(content, b"A1:B3", b"A1:B2"))) == [(1988, 3), (1989, 4)]


def test_sheets():
    assert records(surveys(xlsx(about=[["Read me"]], data=SHEET))) == EXPECTED
    content = xlsx(old=SHEET[:2], new=SHEET)
    assert "`sheet" in refusal(surveys, content)
    assert records(surveys(content, sheet="New")) == EXPECTED
    assert "Did you mean 'new'?" in refusal(surveys, content, sheet="neww")
    assert "none of the sheets" in refusal(catches, content)


def test_limits(monkeypatch):
    assert "50 MB" in refusal(catches, bytes(MAX_BYTES + 1))
    assert "1,000,000 rows" in refusal(catches, "year,catch\n" + "1,1\n" * MAX_ROWS)
    assert "5,000 columns" in refusal(catches, "year,catch" + ",x" * MAX_COLUMNS + "\n1988,1\n")
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    assert "unpacks to more" in refusal(surveys, xlsx(data=SHEET))


def test_read_bytes(tmp_path):
    (tmp_path / "catches.csv").write_bytes(b"x")
    assert read_bytes(tmp_path / "catches.csv") == b"x"
    assert "Did you mean 'catches.csv'?" in refusal(read_bytes, tmp_path / "catch.csv")
    assert "folder" in refusal(read_bytes, tmp_path)


@pytest.mark.parametrize(
    "settings",
    [{"encoding": "hex"}, {"delimiter": ";;"}, {"thousands": "x"}, {"decimal": ",", "thousands": ","}, {"shet": "a"}],
)
def test_bad_settings(settings):
    with pytest.raises(pydantic.ValidationError):
        TableOptions(table="t.csv", **settings)


def test_frames_and_their_stored_form():
    frame = pd.DataFrame(
        {"series": ['a;"b"', "c,d", "é"], "value": pd.array([0.1 + 0.2, 5.024, None], dtype="Float64")},
        index=pd.Index([1988.0, 1989.0, 1990.0], name="year"),
    )
    for table in (indices(frame), indices(frame_to_csv(frame), decimal=".")):
        assert table["series"].tolist() == frame["series"].tolist()
        assert (table["year"].tolist(), table.rows.tolist()) == ([1988, 1989, 1990], [2, 3, 4])
        np.testing.assert_array_equal(table["value"], [0.1 + 0.2, 5.024, np.nan])
    for bad in ("5,024", np.inf, True):
        assert "not a number" in refusal(catches, pd.DataFrame({"year": [1988], "catch": [bad]}))


def test_pivoted_frame():
    long = pd.read_csv(DATA / "wg-fin" / "catches.csv").assign(area="EG").head(6)
    assert records(catches(long.pivot(index="year", columns=["area", "sex"], values="catch"))) == records(catches(long))


@pytest.mark.parametrize(
    "content",
    [
        "series,a,b\na,1.5,0.25\nb,0.5,2\n",
        "Covariance\n\n;a;b\nB;0,5;2\n A ;1,5;0,25\n",
        pd.DataFrame([[1.5, 0.25], [0.5, 2]], index=["a", "b"], columns=["a", "b"]),
    ],
)
def test_matrix(content):
    labels, values = matrix(content)
    assert (labels, values.tolist()) == (("a", "b"), [[1.5, 0.25], [0.5, 2]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,0.5\n0.25,2\n", "not a labelled matrix"),
        ("1,0.5\n0.5,2\n", "not a labelled matrix"),
        ("a,b\n1,0.5\n0.5,2\n", "not a labelled matrix"),
        (",a,b\na,1,0\n", "must be square"),
        (",a,b\na,1,0\nc,0,1\n", "'c' heads no column"),
        (",a,b\na,1,0\nb,0,1\na,1,0\n", "duplicate of row 2"),
        (",a,b\na,1,\nb,0,1\n", "empty"),
    ],
)
def test_matrix_refusals(text, cause):
    assert cause in refusal(matrix, text)


def test_bundled_matrix():
    labels, values = matrix(read_bytes(DATA / "egi-fin" / "cpue_covariance.csv"))
    assert labels == ("cpue1", "cpue2", "cpue3", "cpue4")
    assert values[0].tolist() == [0.171, 0.089, 0.102, 0.118]


@pytest.mark.parametrize("seed", range(100))
def test_round_trip(seed):
    """However it is written, a table is read exactly, or is called ambiguous and read exactly with `decimal`."""
    rng = random.Random(seed)
    decimal = rng.choice(".,")
    marks = str.maketrans({".": decimal, ",": rng.choice(["", " ", "\xa0", "'", "." if decimal == "," else ","])})
    delimiter = rng.choice(";\t|" + "," * (decimal == "."))
    years, areas, digits = rng.sample(range(1900, 2000), rng.randint(1, 5)), ["EG", "Ísland"], rng.randint(0, 4)
    truth = {(year, area): round(10 ** rng.uniform(-1, 7), digits) for year in years for area in areas}
    cell = {key: f"{value:,.{digits}f}".translate(marks) for key, value in truth.items()}
    header, *body = rng.choice(
        [
            [["Year", " AREA", "catch "], *([year, area.lower(), text] for (year, area), text in cell.items())],
            [["year", *areas], *([year, *(cell[year, area] for area in areas)] for year in years)],
            [["area", *years], *([area, *(cell[year, area] for year in years)] for area in areas)],
        ]
    )
    rng.shuffle(body)
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows([*rng.choice([[], [["Catches, by year"], []]]), header, *body])
    content = out.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252"]))

    expected = sorted((*key, value) for key, value in truth.items())
    assert records(catches(content, decimal=decimal)) == expected
    try:
        found = records(catches(content))
    except InputError:
        assert "ambiguous" in refusal(catches, content)
    else:
        assert found == expected


def test_a_matrix_with_a_column_of_remarks():
    text = "series,a,b,Remarks\na,1.5,0.25,checked\nb,0.25,2,\n"
    assert "`skip_columns`" in refusal(matrix, text)
    assert matrix(text, skip_columns=["remarks"])[1].tolist() == [[1.5, 0.25], [0.25, 2]]
