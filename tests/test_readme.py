import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_the_example_prints_what_the_readme_shows(capsys):
    page, names = (ROOT / "README.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    (shown,) = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
    assert set(shown.splitlines()) <= set(printed)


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
