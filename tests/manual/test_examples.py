"""Every Python example in the README and the manual runs, and gives what its page shows."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
examples = runpy.run_path(str(ROOT / "docs/tools/examples.py"))
PAGES = [
    x for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples["blocks"](x)
]
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]\d+)?")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run(page):
    renew = f"Run python docs/make_pictures.py {page}, and read the page again."
    for block, printed, figure in examples["run"](page):
        if page.parent.name != "tutorials" and not (block["printed"] or block["picture"]):
            continue  # Only a tutorial has to show all that it gives.
        shown = block["printed"] or ""
        assert (figure is None) == (block["picture"] is None), block["code"]
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split(), renew
        found, stored = ([float(x) for x in NUMBER.findall(text)] for text in (printed, shown))
        assert found == pytest.approx(stored, rel=0.1), renew
