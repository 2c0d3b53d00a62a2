import inspect
import re
from pathlib import Path

import pytest

import dppreg

ROOT = Path(__file__).resolve().parents[1]
INDEX = (ROOT / "docs" / "README.md").read_text(encoding="utf-8")
GUIDE = re.findall(r"^- \[.*?\]\((.*?)\)", INDEX.split("\n## ")[1], re.MULTILINE)


def test_the_example_prints_what_the_readme_shows(capsys):
    page, names = (ROOT / "README.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    (shown,) = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
    assert set(shown.splitlines()) <= set(printed)


@pytest.mark.parametrize("name", GUIDE)
def test_a_guide_page_opens_with_a_call_that_runs_on_a_plain_install(name):
    page, names = (ROOT / "docs" / name).read_text(encoding="utf-8"), {}
    code = re.search(r"```python\n(.*?)```", page.split("\n## ")[0], re.DOTALL)[1]
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE))
    assert imported <= {"dppreg", "numpy", "pandas", "statsmodels"}
    assert ".plot_" not in code
    exec(code, names)
    assert names["res"].selected


def test_the_index_lists_every_page():
    pages = {path.name for path in (ROOT / "docs").glob("*.md")} - {"README.md"}
    assert pages == set(re.findall(r"\]\(([\w-]+\.md)\)", INDEX))
    assert "linear.md" in GUIDE


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", page, re.DOTALL))))
    names = {*dir(dppreg.DPPResults), *dir(dppreg.DPPRegression), *dir(dppreg.DPP)}
    names |= {*dppreg.__all__, *inspect.signature(dppreg.dppselect).parameters}
    assert {name for name in names if not name.startswith("_")} <= listed


def test_links_lead_to_files_and_headings():
    folders = ("docs", "vignettes", "datasets", ".")
    for page in (path for name in folders for path in (ROOT / name).glob("*.md")):
        text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", text):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), (page.name, link)
            if anchor:
                titles = re.findall(
                    r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE
                )
                slugs = [re.sub(r"[^\w -]", "", t.lower()) for t in titles]
                assert anchor.replace("-", " ") in [
                    slug.replace("-", " ") for slug in slugs
                ], (page.name, link)
