"""Let the real NEURON read cells of many forms, and store their areas and input resistances.

    bash experiments/peers/setup_peers.sh neuron
    .peers/neuron/bin/python experiments/peers/neuron_shapes.py [FILE.swc ...]

With files, it prints their numbers and stores nothing. Nothing here imports plasticity_jax.
"""

import json
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import neuron
from neuron import h

ROOT = Path(__file__).resolve().parents[2]
SEGMENT, LEAK, RESISTIVITY = 1.0, 5e-5, 100.0  # µm, S/cm², Ω cm
GROUPS = dict(soma="soma", axon="axon", dend="basal", apic="apical")

Point = tuple[float, ...]
"""Type, x, y, z, radius and parent. The points of a cell are numbered from 1."""


class Cell:
    """Import3d puts its lists of sections here."""


def with_stems(soma: list[Point], apical: int, basal: int) -> list[Point]:
    """Add a forked apical dendrite and a basal one, which leave from these points of the soma."""
    n = len(soma)
    return [
        *soma,
        *[(4, 0, 14, 0, 1.5, apical), (4, 0, 160, 0, 1, n + 1)],
        *[(4, 90, 300, 0, 0.4, n + 2), (4, -60, 250, 30, 0.3, n + 2)],
        *[(3, 0, -14, 0, 0.8, basal), (3, 10, -120, 0, 0.4, n + 5)],
    ]


def three_points(x: float, y: float, z: float) -> list[Point]:
    """Return NeuroMorpho's soma: a centre, and a point on either side of it."""
    return [SPHERE, (1, -x, -y, -z, 8, 1), (1, x, y, z, 8, 1)]


def chain(radii: list[float], step: float) -> list[Point]:
    """Return a soma of cones along the y axis."""
    return [(1, 0, step * (k - len(radii) // 2), 0, r, k or -1) for k, r in enumerate(radii)]


SPHERE = (1, 0, 0, 0, 8, -1)
CHAIN = chain([3, 7, 8, 6, 2], 4)
CONTOUR = [(1, 8 * math.cos(k / 2), 8 * math.sin(k / 2), 0, 1, k or -1) for k in range(13)]
STEM = [SPHERE, (3, 0, -8, 0, 1, 1), (3, 0, -60, 0, 1, 2)]
# A stem that forks is not listed second: there, and only there, NEURON adds a tube inside the soma.
FORK = [(4, 0, 8, 0, 0.5, 1), (4, 70, 8, 0, 0.5, 4), (4, -70, 8, 0, 0.5, 4)]
FORMS: dict[str, list[Point]] = {
    "one point": with_stems([SPHERE], 1, 1),
    "three points along x": with_stems(three_points(8, 0, 0), 1, 1),
    "three points along y": with_stems(three_points(0, 8, 0), 1, 1),
    "three points along z": with_stems(three_points(0, 0, 8), 1, 1),
    "three points, stems on the outer": with_stems(three_points(0, 8, 0), 3, 2),
    "three points, not a sphere": with_stems(three_points(0, 5, 0), 1, 1),
    "three points in a chain": with_stems(chain([8, 8, 8], 8), 2, 2),
    "two points": with_stems(chain([7, 5], 10), 2, 1),
    "chain, stems on its ends": with_stems(CHAIN, 5, 1),
    "chain, stems within": with_stems(CHAIN, 4, 2),
    "chain, stems on one end": with_stems(CHAIN, 5, 5),
    "chain of points 1 um apart": with_stems(chain([8, 8, 8, 8], 1), 4, 1),
    "chain from its middle": with_stems(
        [SPHERE, (1, 0, 4, 0, 6, 1), (1, 0, 8, 0, 2, 2), (1, 0, -4, 0, 7, 1), (1, 0, -8, 0, 3, 4)],
        3,
        1,
    ),
    "soma that forks": with_stems([*CHAIN, (1, 7, 0, 0, 3, 3)], 3, 6),
    "contour": with_stems(CONTOUR, 4, 10),
    "contour, stems on its start": with_stems(CONTOUR, 1, 1),
    "soma alone": CHAIN,
    "stem that forks at once": [*STEM, *FORK],
    "stem of one point": [*STEM, (4, 0, 50, 0, 1, 1)],
    "axon from a stem": [*STEM, *FORK[:2], (2, 5, 8, 5, 0.4, 4), (2, 5, 8, 200, 0.3, 6)],
    "type changes in a branch": [*STEM, (2, 0, -90, 0, 0.3, 3), (2, 0, -400, 0, 0.3, 4)],
    "type changes at a tip": [*STEM, (4, 0, -100, 0, 0.3, 3)],
    "one long cone": [*STEM, (3, 0, -1500, 0, 0.2, 3)],
    "repeated point in a branch": [*STEM, (3, 0, -60, 0, 0.4, 3), (3, 0, -200, 0, 0.4, 4)],
    "repeated points at a fork": [
        *STEM,
        *[(3, 0, -60, 0, 0.5, 3), (3, 50, -99, 0, 0.5, 4)],
        *[(3, 0, -60, 0, 0.3, 3), (3, -50, -99, 0, 0.3, 6)],
    ],
    "repeated fork": [
        *STEM,
        *[(3, 0, -60, 0, 1, 3), (3, 50, -99, 0, 0.5, 4), (3, 0, -99, 0, 0.5, 4)],
        (3, -50, -99, 0, 0.3, 3),
    ],
    "repeated tip": [*STEM, (3, 0, -60, 0, 1, 3), (3, 0, -99, 0, 1, 3)],
    "stem at the centre": [SPHERE, (3, 0, 0, 0, 1, 1), (3, 0, -90, 0, 1, 2)],
}


def measure(file: Path) -> dict[str, Any]:
    """Return the area of each group in µm², and the input resistance in MΩ.

    The resistance is that at the first point of the file, which is in the soma.
    """
    reader = h.Import3d_SWC_read()
    cell: Any = Cell()
    reader.input(str(file))
    h.Import3d_GUI(reader, False).instantiate(cell)
    for section in h.allsec():
        section.nseg, section.Ra = int(section.L / SEGMENT) + 1, RESISTIVITY
        section.insert("pas")
        section.g_pas = LEAK
    areas = {
        ours: round(sum(x.area() for section in getattr(cell, theirs) for x in section), 3)
        for theirs, ours in GROUPS.items()
        if hasattr(cell, theirs)
    }
    h.finitialize()
    impedance = h.Impedance()
    impedance.loc(0, sec=cell.soma[0])
    impedance.compute(0)
    found = dict(areas=areas, resistance=round(impedance.input(0, sec=cell.soma[0]), 3))
    for section in list(h.allsec()):
        h.delete_section(sec=section)
    return found


def main() -> None:
    """Measure the given files, or else the forms and the bundled cell."""
    for library in ("stdrun.hoc", "import3d.hoc"):
        h.load_file(library)
    if sys.argv[1:]:
        print(json.dumps({file: measure(Path(file)) for file in sys.argv[1:]}))
        return
    forms = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, points in FORMS.items():
            lines = [" ".join(f"{x:g}" for x in (k, *point)) for k, point in enumerate(points, 1)]
            (file := Path(folder, "cell.swc")).write_text("\n".join(lines) + "\n")
            forms[name] = dict(lines=lines) | measure(file)
    bundled = measure(ROOT / "plasticity_jax/dendrites/pyramidal.swc")
    stored = dict(neuron=neuron.__version__, bundled=bundled, forms=forms)
    (ROOT / "tests/dendrites/neuron_shapes.json").write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    main()
