"""What `as_latex` gives is compiled, and the pages are read back."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from checks import quietly

from dppreg import compare, datasets

pytestmark = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
HALD = datasets.load_hald()
NAMES = ["体重 😀 Доход", "β_âge µg/m³ ≥ Ærø", "[*" + "W" * 150, r"--$\bad{ &#%~^`"]


def pages(folder, body, size=10):
    preamble = (
        rf"\documentclass[{size}pt]{{article}}\usepackage{{array,booktabs,longtable}}"
    )
    text = f"{preamble}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (folder / "a.tex").write_text(text, encoding="utf-8")
    for _ in range(2):  # longtable settles its widths in the second run
        command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
        run = subprocess.run(command, cwd=folder, capture_output=True, check=False)
        log = run.stdout.decode(errors="replace")
        assert not re.findall(r"(?m)^(?:!|Overfull).*", log) and not run.returncode
    read = subprocess.check_output(["pdftotext", "-layout", "a.pdf", "-"], cwd=folder)
    return read.decode().split("\f")[:-1]


@pytest.fixture(scope="module")
def long():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": 1e5 * rng.normal(size=480), "k": np.arange(480) % 120})
    data["neighbourhood_of_the_house"] = [f"Level{k}q" for k in data.k]
    data["y"] = np.sin(data.k) - 1e-5 * data.x + 0.1 * rng.normal(size=480)
    return quietly("y ~ . - k", data, "bernoulli", g=480, w=0.5)


@pytest.mark.parametrize("size", [10, 12])
def test_nothing_overflows_and_every_row_is_printed(tmp_path, long, size):
    odd = quietly("y ~ .", HALD.set_axis([*NAMES, "y"], axis=1), inference="bayes")
    summaries = [
        long.summary(full=True),
        odd.summary(),
        odd.summary(digits=12),
        compare(*[long] * 14),
        compare(odd, odd, labels=["A very long label for the first fit", NAMES[0]]),
        quietly("y ~ 0", HALD).summary(),
    ]
    text = "".join(pages(tmp_path, "\n\n".join(s.as_latex() for s in summaries), size))
    assert len(set(re.findall(r"Level\d+q", text))) == 119
    assert "[U+4F53]" in text and "β" in text


def test_a_heading_is_never_left_at_the_foot_of_a_page(tmp_path, long):
    summary = long.summary().as_latex()
    starts = (rf"\newpage Text\par\vspace*{{{gap}pt}}" for gap in range(130, 540, 9))
    headings = {
        "Bayesian variable selection": "Formula",
        "Hyperparameters": "sigma2",
        "Coefficients of": "Intercept",
        "Most probable models": "R2 terms",
    }
    found = pages(tmp_path, "\n".join(f"{start}\n{summary}" for start in starts))
    for heading, row in headings.items():
        held = [" ".join(page.split()) for page in found if heading in page]
        assert len(held) == 46 and all(row in page.split(heading)[1] for page in held)
