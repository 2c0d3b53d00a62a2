"""Run vignettes and write each as Markdown, with its output and figures.

python vignettes/render.py [--size SIZE] [--out FOLDER] [name ...]
"""

import argparse
import contextlib
import io
import os
import sys
import time
import warnings
from pathlib import Path

import common
import jupytext
import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).resolve().parent
NAMES = (
    "getting_started",
    "why_a_dpp",
    "simulation",
    "air_pollution",
    "body_fat",
    "choosing_a_prior",
    "meat_spectra",
    "fine_mapping",
    "binary_and_counts",
    "survival",
    "clusters_and_confounders",
)


def run_cell(source, label, namespace):
    """Run the code, and return what it printed and what it warned of, in order."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        # Python's own format would put this machine's paths in the page.
        warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
        exec(compile(source, label, "exec"), namespace)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def take_figures():
    """Close the open figures, and return them as images of at most 256 colours."""
    images = []
    for number in plt.get_fignums():
        buffer = io.BytesIO()
        plt.figure(number).savefig(buffer, format="png", dpi=130)
        image = Image.open(buffer).convert("RGB")
        images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
    plt.close("all")
    return images


def render(name, out):
    """Write `name`.md and its figures, but only once the whole script has run."""
    start = time.perf_counter()
    namespace, parts, figures = {"__name__": "__main__"}, [], {}
    for number, cell in enumerate(jupytext.read(HERE / f"{name}.py").cells, 1):
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        output = run_cell(cell.source, f"<{name}, cell {number}>", namespace)
        code = f"```python\n{cell.source}\n```"
        if "verdicts" in cell.metadata.get("tags", ()):
            folded = "<details><summary>The code behind this table</summary>"
            parts += [output, folded, code, "</details>"]
        else:
            parts += [code, f"```text\n{output}\n```"] if output else [code]
        for image in take_figures():
            path = f"figures/{name}-{len(figures) + 1}.png"
            figures[path] = image
            parts.append(f"![{cell.metadata.get('title', 'Figure')}]({path})")
    parts.append(f"*Rendered from [{name}.py]({name}.py) at the {common.size()} size.*")

    (out / "figures").mkdir(parents=True, exist_ok=True)
    for stale in out.glob(f"figures/{name}-*.png"):
        stale.unlink()
    for path, image in figures.items():
        image.save(out / path, optimize=True)
    (out / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"{name}: {time.perf_counter() - start:,.0f} s", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"default: {', '.join(NAMES)}")
    parser.add_argument("--size", choices=("small", "default", "full"), default="full")
    parser.add_argument("--out", type=Path, default=HERE, help="where to write")
    args = parser.parse_args()
    names = [Path(name).stem for name in args.names] or NAMES
    for name in names:
        if name not in NAMES:
            parser.error(f"no vignette is called {name}; try {', '.join(NAMES)}")
    os.environ["DPPREG_VIGNETTE_SIZE"] = args.size
    common.markdown = True
    plt.switch_backend("Agg")
    for name in names:
        render(name, args.out)


if __name__ == "__main__":
    main()
