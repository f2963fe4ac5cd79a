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


KNITTED = """
```{r}
library(reticulate)
jw <- import("jaxwhale")
bars <- import("jaxwhale.numerics.progress")
py_set_attr(bars, "_DELAY", 0)  # so that they show, however fast the machine
py_set_attr(bars, "_LOG_INTERVAL", 0)
counts <- data.frame(year = c(2005, 2015), estimate = c(3000, 3300), cv = 0.2)
model <- jw$build(
  years = c(1990, 2020), dynamics = list(kind = "logistic", r = 0.04, K = "K", z = 1),
  observations = list(surveys = list(kind = "survey", table = counts)),
  parameters = list(K = list(prior = "log-uniform", bounds = c(500, 20000))), run = list(steps = c("fit", "sample"))
)
report <- jw$run(model, out = "out")
posterior <- jw$sample(model)
cat("trusted:", report$trusted, posterior$trusted)
```
"""


def run_r(folder, environment, packages, *arguments):
    """With progress bars on, as users have them."""
    loading = "; ".join(f"library({package})" for package in packages)
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", loading]).returncode:
        pytest.skip(f"R with {' and '.join(packages)} is not installed")
    variables = {name: value for name, value in environment.items() if name != "TQDM_DISABLE"}
    # Python's streams are then R functions, as they are in R's windows on Windows, whatever reticulate's version.
    variables |= {"RETICULATE_PYTHON": sys.executable, "RETICULATE_REMAP_OUTPUT_STREAMS": "1"}
    options = {"cwd": folder, "env": variables, "timeout": 900}
    done = subprocess.run(["Rscript", *arguments], capture_output=True, encoding="utf-8", errors="replace", **options)
    if "shared library" in done.stderr:
        pytest.skip("this Python was built without the shared library that reticulate needs")
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_run_and_sample_finish_under_knitr_and_show_their_progress(tmp_path, environment):
    (tmp_path / "page.Rmd").write_text(KNITTED, encoding="utf-8")
    done = run_r(tmp_path, environment, ["reticulate", "knitr"], "-e", "knitr::knit('page.Rmd', quiet = TRUE)")
    page = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert "## trusted: TRUE TRUE" in page
    assert all(f"{label}: " in page + done.stderr for label in ("scenarios", "warming up", "sampling"))


def test_the_page_on_r_runs_and_gives_what_python_gives(tmp_path, environment):
    (tmp_path / "page.R").write_text("\n".join([*blocks(ROOT / "docs/r.md", "r"), FURTHER]), encoding="utf-8")
    run_r(tmp_path, environment, ["reticulate"], "page.R")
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
