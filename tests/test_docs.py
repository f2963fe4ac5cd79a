import re
import shlex
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_toml_parses(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8")):
        assert anchor in anchors(page.parent / target if target else page)
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.name == "batches.md"))
        for page in PAGES
        if blocks(page, "python") and page.name != "other-tools.md"  # that has a test of its own
    ],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


def test_the_commands_of_the_tutorial(command, tmp_path):
    page = ROOT / "docs/first-stock.md"
    for line in "".join(blocks(page, "sh")).splitlines():
        done = command(*shlex.split(line, comments=True)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        if "init" in line:
            with (tmp_path / "my-stock/study.toml").open("a", encoding="utf-8") as study:
                study.write(next(block for block in blocks(page, "toml") if "[rules" in block))
    assert "Catch Limit Algorithm" in Path(done.stdout.splitlines()[-1]).read_text(encoding="utf-8")
