"""A run's files can be copied to Windows or macOS, and none then overwrites another."""

import json
import unicodedata
from pathlib import Path

import pytest

import jaxwhale as jw
from jaxwhale.io.destination import Destination
from jaxwhale.report import files

AWKWARD = [
    *("Da", "DA", "da", "CON", "nul", "aux.txt", "Com1", "LPT9.a.b", "con .x", "etc.", "etc", "etc ", "", ".", ".."),
    *("a:b", "a?b", "a_b", "a%3Ab", "a\\b", "é", "e\u0301", "É", "x" * 300, "x" * 301, "鯨" * 40, "鯨" * 41),
    *("report.html", "Run.JSON", "status.csv", "scenarios.csv", "compare.jaxwhale", "compare-summary.csv"),
]
STUDY = """format = 1
years = [2000, 2020]
dynamics = { kind = "logistic", r = 0.04, K = "K + k", z = 1 }
observations.north = { kind = "survey", table = "counts.csv" }
parameters = { K = { bounds = [500, 9000] }, k = 0 }
derived.k_ = "K / 2"
derived.K_ = "K / 4"
run = { steps = ["fit"] }
scenarios.low.run.profile = ["k_", "K_"]
scenarios.Low.parameters.k = 100
scenarios."report.html".parameters.k = 200
"""


def assert_portable(names):
    for name in names:
        assert name == name.rstrip(". ")
        assert 0 < len(name.encode()) < 130
        assert not set(name) & set('<>:"/\\|?*')
        assert name.split(".")[0].strip().upper() not in ("CON", "NUL", "AUX", "COM1", "LPT9")
    assert len({unicodedata.normalize("NFC", name).lower() for name in names}) == len(names)


def test_scenarios_get_valid_and_distinct_folders(tmp_path):
    folders = files.scenario_folders(Destination(tmp_path), AWKWARD)
    assert_portable([*folders.values(), *AWKWARD[-6:]])


def test_a_name_that_imitates_a_stand_in_is_still_distinct(tmp_path):
    imitation = files.scenario_folders(Destination(tmp_path), ["CON"])["CON"]
    for names in (["CON", imitation], [imitation, "CON"]):
        assert_portable(list(files.scenario_folders(Destination(tmp_path), names).values()))


def test_ordinary_names_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"base": "base", "Da": "Da", "r=0.1": "r%3D0.1", "Sør": "S%C3%B8r", "compare": "compare", "cone": "cone"}
    assert files.scenario_folders(Destination(tmp_path), names) == names
    assert files.default_folder("Vestgrønland fin (2024)") == Path("results/Vestgrønland fin (2024)")


def test_default_folders_are_distinct_inside_results_and_found_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {}
    for name in AWKWARD:
        folders[name] = files.default_folder(name)
        folders[name].mkdir(parents=True, exist_ok=True)
    assert {folder.parent for folder in folders.values()} == {Path("results")}
    assert_portable([folder.name for folder in folders.values()])
    assert folders == {name: files.default_folder(name) for name in AWKWARD}
    assert all(files.default_folder(name).resolve().is_relative_to(tmp_path / "results") for name in ("../a", "/a"))


@pytest.mark.slow
def test_a_run_keeps_every_result_apart_and_a_later_run_overwrites_only_its_own(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    (tmp_path / "counts.csv").write_text("year,estimate,cv\n2005,3000,0.2\n2015,3000,0.2\n", encoding="utf-8")
    out = tmp_path / "out"

    def record(**options):
        jw.run(tmp_path, out=out, **options)
        return json.loads((out / "run.json").read_text(encoding="utf-8"))

    first = record()
    assert len({name.lower() for name in first["files"]}) == len(first["files"])
    assert not first["stale"]
    for scenario, K in {"low": 3000, "Low": 2900, "report.html": 2800}.items():
        assert jw.load_result(out / first["folders"][scenario] / "fit.jaxwhale").estimates["K"] == pytest.approx(
            K, 1e-4
        )
    assert {jw.load_result(path).name for path in (out / "low").glob("profile-*.jaxwhale")} == {"k_", "K_"}
    assert record(scenarios=["Low"])["folders"] == {"Low": first["folders"]["Low"]}
