"""The examples of docs/r.md, and what else an R user would type."""

import json
import shutil
import subprocess
import sys

import pytest
from test_docs import ROOT, blocks

import jaxwhale as jw

FURTHER = """
table <- data.frame(year = c(1985L, 1990L, 2002L), estimate = c(3100, NA, 4900), cv = 0.2, area = factor("all"))
other <- jw$build(
  years = c(1960, 2025), dynamics = list(kind = "logistic", r = 0.04, K = 8000, z = 1), notes = "one",
  observations = list(surveys = list(kind = "survey", table = table)), run = list(steps = "fit"),
  rules = list(us = list(kind = "pbr", recovery_factor = 1, average = "inverse-variance", window = 30)),
  management = list(cycle = 6)
)
by_year <- setNames(as.list(1:20), 2026:2045)
found <- list(
  K = fit$estimates$K, median = posterior$summary()$median[2], fifth = posterior$summary()$`5%`[2],
  years = range(path$year), components = unique(path$component), rows = nrow(jw$fit(other)$fitted),
  landed = sum(jw$project(posterior, catch = by_year)$schedules$landed), limit = jw$limit(other, year = 2020)$limits$us,
  mean = mean(draws_of(posterior, "K")),
  refused = tryCatch(jw$fit(model, starts = 2.5), error = conditionMessage)
)
writeLines(import("json")$dumps(found), "found.json")
posterior$save("posterior.jaxwhale")
"""


def has_reticulate():
    return shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", "library(reticulate)"]).returncode


def test_the_page_on_r_runs_and_gives_what_python_gives(tmp_path, environment):
    if not has_reticulate():
        pytest.skip("R with reticulate is not installed")
    (tmp_path / "page.R").write_text("\n".join([*blocks(ROOT / "docs/r.md", "r"), FURTHER]), encoding="utf-8")
    variables = environment | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=variables, capture_output=True, encoding="utf-8")
    if "shared library" in done.stderr:
        pytest.skip("this Python was built without the shared library that reticulate needs")
    assert done.returncode == 0, done.stderr
    found, posterior = (
        json.loads((tmp_path / "found.json").read_text(encoding="utf-8")),
        jw.load_result(tmp_path / "posterior.jaxwhale"),
    )
    assert [found["median"], found["fifth"]] == list(posterior.summary().loc["K", ["median", "5%"]])
    assert found["mean"] == pytest.approx(posterior.draws["K"].mean())
    assert posterior.catches["catch"].sum() == 5000
    assert found["K"] == pytest.approx(found["median"], rel=0.2)
    assert (found["years"], found["components"], found["rows"], found["landed"]) == ([1960, 2025], "total", 2, 210)
    assert found["limit"] == pytest.approx(4900 * 0.02 * 0.8464, rel=1e-3)
    assert "whole number" in found["refused"]
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("abundance.png", "projection.png"))
