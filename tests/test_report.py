import base64
import csv
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

import jaxwhale as jw
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.catalogue import copy_study

LABEL = "=1+<script>alert($x_$)</script>"
MEASURE = """<iframe src="report.html" width="{width}" height="900" onload="
const page = this.contentDocument;
page.querySelectorAll('details').forEach(part => part.open = true);
Promise.allSettled([...page.images].map(image => image.decode())).then(() => {{
  document.title = JSON.stringify([page.documentElement.scrollWidth, page.images.length,
    [...page.images].filter(image => image.naturalWidth > 0).length, page.scripts.length,
    page.querySelector('#summary table').getBoundingClientRect().bottom]);
}})"></iframe>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The template, with a hostile label, published figures and a scenario that crashes."""
    folder = tmp_path_factory.mktemp("study")
    copy_study("simple", folder)
    study = (
        (folder / "study.toml").read_text(encoding="utf-8").replace("observations.surveys", f'observations."{LABEL}"')
    )
    study = (
        study.replace("My stock", LABEL).replace("Unfished size", LABEL)
        + '[published]\ntable = "published.csv"\n[scenarios.base]\n'
    )
    study += '[scenarios."../small"]\nparameters.K = { prior = "log-uniform", bounds = [100, 200] }\n'
    (folder / "study.toml").write_text(study, encoding="utf-8")
    (folder / "published.csv").write_text("scenario,step,name,value\nbase,sample,K,8765\n", encoding="utf-8")
    with pytest.warns(jw.UntrustedWarning, match="small"):
        return jw.run(folder, out=folder / "out", seed=3)


def test_the_report_is_whole_with_problems_on_top(report):
    html = report.path.read_text(encoding="utf-8")
    assert html.index("There is no posterior") < html.index("at the start of 2025") < html.index("All scenarios")
    assert set(re.findall(r'href="#([^"]+)', html)) <= set(re.findall(r' id="([^"]+)', html))
    for words in ("Catches", "Profiles", "Posterior", "Decision table", "Mohn", "[8,765]", "Synthetic data", "seed 3"):
        assert words in html
    assert not re.search(r'(src|href)="(?!data:|#)', html)
    assert report.summary()["trusted"].to_dict() == {"base": True, "../small": False}


def test_labels_stay_text_in_html_plots_and_tables(report):
    html = report.path.read_text(encoding="utf-8")
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    drawings = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall(r'base64,([^"]+)"', html)]
    assert any(LABEL in "".join(drawing.itertext()) for drawing in drawings)
    with (report.path.parent / "base/fit-fitted.csv").open(encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert (row["observation"], row["data"]) == (f"'{LABEL}", "synthetic")


def test_every_file_is_listed_and_every_result_loads(report):
    folder = report.path.parent
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    on_disk = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    assert record["finished"]
    assert set(record["files"]) == on_disk - {"run.json"}
    for step, result in report.results["base"].items():
        loaded = jw.load_result(folder / "base" / f"{step}.jaxwhale")
        assert loaded.to_dict() == result.to_dict()
        assert loaded.provenance["seed"] == 3
        assert set(loaded.provenance["inputs"]) == {"study.toml", "catches.csv", "abundance.csv"}


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = write_atomically(tmp_path / "table.csv", b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(jw.InputError, match="No space left"):
        write_atomically(path, b"new")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def open_in_chromium(folder, page):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    flags += "disable-sync allow-file-access-from-files virtual-time-budget=20000 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    return subprocess.run([*words, (folder / page).as_uri()], capture_output=True, encoding="utf-8", timeout=120)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
@pytest.mark.parametrize("width", [1280, 375])
def test_in_a_browser_every_figure_shows_and_the_page_fits(report, tmp_path, width):
    shutil.copy(report.path, tmp_path)
    (tmp_path / "frame.html").write_text(MEASURE.format(width=width), encoding="utf-8")
    done = open_in_chromium(tmp_path, "frame.html")
    page_width, figures, shown, scripts, end_of_advice = json.loads(re.search(r"<title>(.*)</title>", done.stdout)[1])
    assert page_width <= width
    assert shown == figures > 8
    assert scripts == 0
    assert end_of_advice < 900 or width < 1280
