"""Renew what the manual stores: the output of pages and notebooks, and every picture.

python docs/make_pictures.py                             # all of it
python docs/make_pictures.py notebooks/fitting.ipynb docs/tutorials/fit.md
python docs/make_pictures.py clique_bars overview        # of the gallery; of the README
"""

import base64
import dataclasses
import io
import os
import sys
import tempfile
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image
from tools import examples, notebook, overview

import plasticity_jax as pj
from plasticity_jax import registry

DOCS = Path(__file__).resolve().parent
GALLERY = dict(  # The study of each paper, and the figure of its report.
    site_specific=("nmda", "dendrite"),
    stimulus_response=("one_shot", "fig7_growth"),
    combinatorial_switch=("apples", "fig15"),
    clique_bars=("dynamics", "hopping"),
    bimodal_memory=("protocol", "rasters"),
    learned_clusters=("capacity", "capacity"),
)
FIRST_SEED = ("stimulus_response", "clique_bars", "bimodal_memory")  # A quick run draws the same.


def small(png: bytes) -> bytes:
    """Reduce a picture to 256 colours, about a third of the size, unless that would show."""
    image, out = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    for method in (Image.Quantize.MAXCOVERAGE, Image.Quantize.MEDIANCUT):
        reduced = image.quantize(256, method)
        errors = np.abs(np.asarray(reduced.convert("RGB"), int) - np.asarray(image)).max(-1)
        if np.mean(errors > 6) < 0.06:
            image = reduced
            break
    image.save(out, "png", optimize=True)
    return out.getvalue()


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write a figure as a small picture."""
    figure.savefig(out := io.BytesIO(), format="png", dpi=dpi, bbox_inches="tight")
    path.write_bytes(small(out.getvalue()))


def renew_page(page: Path) -> None:
    """Run a page. Each block's output replaces the `text` block and the picture that follow it."""
    text, shift = page.read_text(encoding="utf-8"), 0
    for block, printed, figure in examples.run(page):
        if block["printed"] is not None and printed:
            start, end = (shift + x for x in block.span("printed"))
            text, shift = text[:start] + printed + text[end:], shift + len(printed) - (end - start)
        if block["picture"] and figure:
            save(figure, page.parent / block["picture"])
    page.write_text(text, encoding="utf-8")


def renew_notebook(path: Path) -> None:
    """Run a notebook, and store its pictures and plain text."""
    book = nbformat.read(path, as_version=4)
    os.environ.pop("MPLBACKEND", None)  # With another back end, the kernel shows no pictures.
    with tempfile.TemporaryDirectory() as folder:
        place = dict(metadata=dict(path=folder))
        options = dict(timeout=900, record_timing=False, coalesce_streams=True)
        NotebookClient(book, resources=place, **options).execute()
    for cell in book.cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                png = small(base64.b64decode(output.data["image/png"]))
                output.data = {"image/png": base64.b64encode(png).decode()}
            elif "data" in output:
                output.data = {"text/plain": output.data["text/plain"]}
    book.metadata.language_info = dict(name="python")
    book.metadata.code_that_ran = notebook.digest(book.cells)
    nbformat.write(book, path)


def renew_paper(name: str) -> None:
    """Run one study of a paper, and keep one figure of its report."""
    paper, (study, figure) = registry.load("paper", name), GALLERY[name]
    with tempfile.TemporaryDirectory() as folder:
        found = paper.study(study).run(pj.Settings(quick=name in FIRST_SEED))
        drawn = pj.Study(study, lambda _: pj.Findings([], found.figures))
        pj.reproduce(dataclasses.replace(paper, studies=[drawn]), out=folder, quiet=True)
        png = Path(folder, name, f"{figure}.png").read_bytes()
    (DOCS / f"pictures/{name}.png").write_bytes(small(png))


def main(names: list[str]) -> None:
    """Renew the things named, or all."""
    matplotlib.use("Agg")
    pages = [
        page
        for page in DOCS.rglob("*.md")
        if any(x["printed"] or x["picture"] for x in examples.blocks(page))
    ]
    files = [*pages, *DOCS.parent.glob("notebooks/*.ipynb")]
    for name in names or [*map(str, sorted(files)), *GALLERY, "overview", "portrait"]:
        print(name, file=sys.stderr)
        if name in GALLERY:
            renew_paper(name)
        elif name == "overview":
            save(overview.draw(), DOCS / "pictures/overview.png", dpi=140)
        elif name == "portrait":
            with pj.plot.house_style():
                figure = Figure(figsize=(9.0, 6.4))
                pj.theory.portrait(pj.chain(pj.PairSTDP(), pj.SoftBounds())).plot(figure)
                save(figure, DOCS / "pictures/portrait.png")
        elif name.endswith((".md", ".ipynb")) and (path := Path(name).resolve()).is_file():
            (renew_page if path.suffix == ".md" else renew_notebook)(path)
        else:
            sys.exit(f"{name} is no page, notebook or paper.\n\n{__doc__}")


if __name__ == "__main__":
    main(sys.argv[1:])
