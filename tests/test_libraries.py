"""A short way through every library that we depend on. `make test-floors` takes it with their lowest versions."""

import json

import conjugate
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jaxwhale as jw
from jaxwhale.io.catalogue import copy_study
from jaxwhale.plots.style import render


@pytest.mark.parametrize("words", ["--help", "fit --help", "bounds --help", "run --help"])
def test_help(command, words):
    done = command(*words.split())
    assert (done.returncode, done.stdout.startswith("Usage: jaxwhale")) == (0, True)


def test_a_missing_option_is_bad_input(command):
    done = command("coverage", "simple")
    assert (done.returncode, "--truth" in done.stderr) == (2, True)


@pytest.mark.slow
def test_a_whole_run_from_a_workbook(command, tmp_path):
    copy_study("simple", tmp_path)
    pd.read_csv(tmp_path / "catches.csv", comment="#").to_excel(tmp_path / "catches.xlsx", index=False)
    study = (tmp_path / "study.toml").read_text(encoding="utf-8").replace("catches.csv", "catches.xlsx")
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    done = command("run", tmp_path, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "median" in done.stdout
    assert "Decision table" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "base/diagnose.jaxwhale" in json.loads((tmp_path / "out/run.json").read_text(encoding="utf-8"))["files"]
    fit, posterior = (jw.load_result(tmp_path / f"out/base/{step}.jaxwhale") for step in ("fit", "sample"))
    assert np.median(posterior.draws["K"]) == pytest.approx(fit.estimates["K"], rel=0.2)
    np.testing.assert_array_equal(posterior.to_arviz().posterior["K"], posterior.draws["K"])
    assert render(fit.plot(), "png").startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_sir_through_dask():
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(processes=False, protocol="tcp://", **options) as client:
        local, remote = (jw.sample(conjugate.model(), method="sir", client=c) for c in (None, client))
    np.testing.assert_array_equal(local.draws["K"], remote.draws["K"])
