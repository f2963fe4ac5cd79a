import json
import subprocess
import sys
from pathlib import Path

import pytest

import jaxwhale as jw


def strict(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def test_help_and_list_start_without_jax_or_pandas():
    for words in (["--help"], ["list"], ["fit", "--help"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "jaxwhale", *words], capture_output=True, encoding="utf-8"
        )
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert done.returncode == 0
        assert "typer" in imported
        assert not imported & {"jax", "pandas", "numpy"}


def test_list_names_every_study(command):
    studies = strict(command("list", "--json").stdout)["studies"]
    assert set(studies) == {"egi-fin", "wg-fin", "humpback-b", "wg-minke-synthetic", "simple", "rmp-trials"}
    assert len(studies["wg-minke-synthetic"]["scenarios"]) == 18


def test_init_never_overwrites(command, tmp_path):
    assert command("init", "simple", tmp_path).returncode == 0
    (tmp_path / "catches.csv").write_text("mine", encoding="utf-8")
    assert command("init", "simple", tmp_path).returncode == 2
    assert (tmp_path / "catches.csv").read_text(encoding="utf-8") == "mine"


def test_fit_prints_strict_json_saves_and_reuses_compiled_code(command, environment, tmp_path):
    cache = Path(environment["JAXWHALE_CACHE"], "compiled")
    done = command("fit", "simple", "--fix", "r=0.04", "--json", "--save", tmp_path / "fit.jaxwhale", "--device", "cpu")
    result, compiled = strict(done.stdout), set(cache.glob("*-cache"))
    assert done.returncode == 0
    assert "Synthetic" in done.stderr
    assert result == jw.load_result(tmp_path / "fit.jaxwhale").to_dict()
    assert result["estimates"]["K"] == pytest.approx(9000, rel=0.1)
    assert command("fit", "simple", "--fix", "r=0.05", "--device", "cpu").returncode == 0
    assert compiled
    assert set(cache.glob("*-cache")) == compiled


def test_a_crash_gives_status_3_and_still_prints(command):
    done = command("fit", "simple", "--fix", "r=0.01", "--fix", "K=1000", "--json")
    result = strict(done.stdout)
    assert (done.returncode, result["converged"], result["nll"]) == (3, False, None)
    assert "crashes" in done.stderr


def test_no_posterior_gives_status_3_and_a_null_summary(command):
    done = command("sample", "simple", "--fix", "K=1000", "--json")
    assert (done.returncode, strict(done.stdout)["summary"]) == (3, None)
    assert "There is no posterior" in done.stderr


@pytest.mark.parametrize(
    ("words", "clue"),
    [
        ("fit egi-fn", "Did you mean 'egi-fin'"),
        ("fit egi-fin --scenario lowm", "Did you mean 'low-m'"),
        ("fit egi-fin --scenario base --scenario low-m", "takes one"),
        ("fit simple --fix r", "NAME=VALUE"),
        ("fit simple --fix r=nan", "finite"),
        ("fit simple --fix k=5000", "Did you mean 'K'"),
        ("fit simple --device gpu", "no GPU"),
        ("profile simple msyy", "Did you mean 'msy'"),
        ("profile simple r --level 95", "between 0 and 1"),
        ("sample simple --method mcmc", "nuts, sir"),
        ("project simple --catch -5", "zero or more"),
        ("bounds wg-minke-synthetic --replicates 1000000000", "1,000,000"),
        ("bounds wg-minke-synthetic --at 5", "outside"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(command, words, clue):
    done = command(*words.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert clue in done.stderr
    assert "Traceback" not in done.stderr
