"""The paper's own numbers, which are bundled in `data/`."""

import csv
from pathlib import Path

CITATION = (
    "M. M. Rvachev (2013). Neuron as a reward-modulated combinatorial switch and a model of "
    "learning behavior. Neural Networks; arXiv:1109.4140."
)
DATA = Path(__file__).with_name("data")


def published_table(number: int) -> list[dict[str, int]]:
    """Return Table 2, 3 or 4, with one dict for each cell.

    >>> published_table(3)[2]
    {'n_c': 3, 'max_synapses': 40000, 'max_n_i': 44}
    """
    rows = csv.DictReader((DATA / f"table{number}.csv").read_text().splitlines())
    return [{name: int(x) for name, x in row.items() if name != "wiring"} for row in rows]
