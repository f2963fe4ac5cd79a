"""No finished work is lost to a file that cannot be written, or to a failure elsewhere in the run."""

import errno
import json
import os
import sys
import tempfile
from pathlib import Path

import conjugate
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.cli.commands import app
from jaxwhale.cli.output import deliver
from jaxwhale.io.catalogue import copy_study
from jaxwhale.report import sections, steps

SCENARIOS = '[run]\nsteps = ["fit"]\n[scenarios.a]\nparameters.r = 0.03\n[scenarios.b]\nparameters.r = 0.05\n'


@pytest.fixture
def study(tmp_path):
    copy_study("simple", tmp_path)
    (tmp_path / "study.toml").write_text(
        (tmp_path / "study.toml").read_text(encoding="utf-8").split("[run]")[0] + SCENARIOS, encoding="utf-8"
    )
    return tmp_path


@pytest.fixture
def refuse(monkeypatch, tmp_path):
    """Makes the system refuse to put chosen files in place."""
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    usual = os.replace

    def install(number, chosen):
        def replace(source, target):
            if chosen(Path(target)):
                raise OSError(number, os.strerror(number))
            usual(source, target)

        monkeypatch.setattr(os, "replace", replace)

    return install


def record_of(folder):
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def test_files_that_are_open_elsewhere_are_kept_beside_them(study, refuse, caplog):
    out, locked = study / "out", ["a/fit-summary.csv", "a/fit.jaxwhale", "report.html", "scenarios.csv"]
    (out / "a").mkdir(parents=True)
    for name in locked:
        (out / name).write_text("old", encoding="utf-8")
    refuse(errno.EACCES, lambda path: path in {out / name for name in locked})
    report, record = jw.run(study, out=out), record_of(out)
    on_disk = {path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file()}
    assert (report.trusted, record["finished"], sorted(record["stale"])) == (True, True, locked)
    assert set(record["files"]) == on_disk - {"run.json", *locked}
    assert {(out / name).read_text(encoding="utf-8") for name in locked} == {"old"}
    assert jw.load_result(out / record["stale"]["a/fit.jaxwhale"]).nll == report.results["a"]["fit"].nll
    assert list(pd.read_csv(out / record["stale"]["scenarios.csv"])["scenario"]) == ["a", "b"]
    assert report.path == out / record["path"] == out / record["stale"]["report.html"]
    assert "scenarios.csv could not be written" in report.path.read_text(encoding="utf-8")
    assert all(str(out / name) in caplog.text for name in locked)


def test_names_that_are_taken_give_status_2_after_all_is_written(study, capsys, monkeypatch):
    monkeypatch.setattr("jaxwhale.cli.options.start_jax", lambda device, batch: None)
    out = study / "out"
    (out / "scenarios.csv").mkdir(parents=True)
    (out / "b").touch()
    assert app(["run", str(study), "--out", str(out), "--json"], standalone_mode=False) == 2
    printed = capsys.readouterr()
    stale = json.loads(printed.out)["stale"]
    assert "scenarios.csv could not be written (it is a folder)" in printed.err
    assert jw.load_result(out / stale["b/fit.jaxwhale"]).provenance["scenario"] == "b"
    assert not Path(stale["b/fit.jaxwhale"]).is_absolute()


@pytest.mark.parametrize("every_disk", [False, True])
def test_a_disk_that_fills_during_the_run(study, refuse, every_disk):
    out = study / "out"
    refuse(errno.ENOSPC, lambda path: (out / "run.json").exists() and (every_disk or out in path.parents))
    report = jw.run(study, out=out)
    kept = report.to_dict()["stale"]["b/fit.jaxwhale"]
    assert report.results["b"]["fit"].trusted
    assert record_of(out) == {"finished": False}
    assert not list(study.rglob("*.partial"))
    if every_disk:
        assert (kept, "No other place" in report.warnings[0]) == (None, True)
    else:
        assert jw.load_result(kept).nll == report.results["b"]["fit"].nll
        assert kept in record_of(report.path.parent)["files"]


@pytest.mark.parametrize("part", ["fit_quietly", "run_scenario", "scenario_blocks", "compare_entries"])
def test_an_unexpected_failure_spares_the_rest_of_the_run(study, monkeypatch, part):
    home = {"fit_quietly": steps, "scenario_blocks": sections}.get(part, sys.modules[jw.run.__module__])
    usual = getattr(home, part)

    def fail_for_a(subject, *arguments, **options):
        if getattr(getattr(subject, "model", subject), "scenario", "a") == "a":
            raise MemoryError("none left")
        return usual(subject, *arguments, **options)

    monkeypatch.setattr(home, part, fail_for_a)
    with pytest.warns(jw.UntrustedWarning, match="MemoryError: none left"):
        report = jw.run(study, out=study / "out")
    assert report.summary().loc["b", "K"] == jw.load_result(study / "out/b/fit.jaxwhale").estimates["K"]
    assert "none left" in report.path.read_text(encoding="utf-8")
    assert record_of(study / "out")["finished"]


@pytest.mark.parametrize("place", [".", "study.toml/fit.jaxwhale", "x" * 300])
def test_a_bad_place_to_save_is_refused_before_the_work(command, study, place):
    before = set(study.iterdir())
    done = command("fit", "simple", "--save", place, cwd=study)
    assert (done.returncode, done.stdout, set(study.iterdir())) == (2, "", before)
    assert "cannot be written" in done.stderr


def test_a_result_is_kept_if_its_place_is_taken_during_the_work(tmp_path, capsys):
    fit = jw.fit(conjugate.model())
    (tmp_path / "fit.jaxwhale").mkdir()
    with pytest.raises(jw.InputError, match="stale") as refusal:
        deliver(lambda: fit, (), True, tmp_path / "fit.jaxwhale")
    (kept,) = tmp_path.glob("fit.*.jaxwhale")
    assert str(kept) in str(refusal.value)
    assert jw.load_result(kept).to_dict() == json.loads(capsys.readouterr().out)


def test_a_result_is_saved_though_nobody_reads_the_output(tmp_path, monkeypatch):
    def gone(_):
        raise BrokenPipeError

    fit = jw.fit(conjugate.model())
    monkeypatch.setattr("jaxwhale.cli.output.write_json", gone)
    with pytest.raises(BrokenPipeError):
        deliver(lambda: fit, (), True, tmp_path / "fit.jaxwhale")
    assert jw.load_result(tmp_path / "fit.jaxwhale").nll == fit.nll


def test_a_bootstrap_outlives_its_checkpoints(tmp_path, refuse, caplog):
    fit = jw.fit(conjugate.model(K={"bounds": [10, 100_000]}))
    options = {"at": [700, 900, 1100], "replicates": 200, "chunk_size": 50}
    refuse(errno.ENOSPC, lambda path: any(path.parent.glob("*.npz")))
    assert jw.bounds(fit, "K", checkpoint=tmp_path, **options).grid.equals(jw.bounds(fit, "K", **options).grid)
    assert caplog.text.count("checkpoint cannot be written") == 1


def test_a_locked_input_is_named_with_the_remedy(study, monkeypatch):
    usual = Path.open

    def locked(path, *arguments, **options):
        if path.name == "catches.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return usual(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(jw.InputError, match=r"catches\.csv.*close it elsewhere"):
        jw.load(study)
