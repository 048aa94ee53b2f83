"""SWC files against NEURON's reading of them: see experiments/peers/neuron_shapes.py."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse

import plasticity_jax as pj
from plasticity_jax import dendrites
from plasticity_jax.dendrites import swc
from plasticity_jax.dendrites.branches import branches, geometry

STORED = json.loads(Path(__file__).with_name("neuron_shapes.json").read_text())
FORMS = STORED["forms"]
GROUPS = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}
THREE_POINTS = (
    "1 1 0 0 0 8 -1;2 1 -8 0 0 8 1;3 1 8 0 0 8 1;4 4 0 8 0 1 1;5 4 0 158 0 1 4;"
    "6 3 0 -8 0 .6 1;7 3 0 -88 0 .6 6"
).replace(";", "\n")
FORKS_AT_ONCE = "1 1 0 0 0 8 -1\n2 4 0 8 0 .5 1\n3 4 70 8 0 .5 2\n4 4 -70 8 0 .5 2"


def measure(text, origin=(0, 0, 0), scale=None):
    """Return the areas in µm², and the input resistance in MΩ at the point `origin`."""
    parts = branches(swc.points(text, "cell.swc", scale), 40.0)
    shapes = [geometry(x) for x in parts]
    own = {key: np.concatenate([x[key] for x in shapes]) for key in shapes[0]}
    counts = np.array([x.compartments for x in parts])
    types, size = np.repeat([x.type for x in parts], counts), counts.sum()
    # Node k is a compartment, size + k its far end, and the last node the start of the first.
    last, k, nodes = counts.cumsum() - 1, np.arange(size), 2 * size + 1
    before = k - 1
    before[last - counts + 1] = np.r_[last, size][[x.parent for x in parts]]
    g = 1 / np.r_[own["resistive_load_out"], own["resistive_load_in"]]  # In µS, at 100 Ω cm.
    links = sparse.coo_array((g, (np.r_[k, k], size + np.r_[k, before])), (nodes, nodes))
    leak = np.diag(np.pad(5e-7 * own["area"], (0, size + 1)))
    matrix = sparse.csgraph.laplacian(links.toarray(), symmetrized=True) + leak
    places = np.full((nodes, 3), np.inf)
    places[:size] = np.where(types == 1, [own[x] for x in "xyz"], np.inf).T
    places[size + last], places[-1] = [x.xyzr[-1, :3] for x in parts], parts[0].xyzr[0, :3]
    soma = np.linalg.norm(places - origin, axis=1).argmin()
    resistance = np.linalg.solve(matrix, np.arange(nodes) == soma)[soma]
    return {GROUPS[x]: own["area"][types == x].sum() for x in set(types)}, resistance


def agrees(text, expected, origin):
    areas, resistance = measure(text, origin)
    assert areas == pytest.approx(expected["areas"], rel=1e-4)
    assert resistance == pytest.approx(expected["resistance"], rel=5e-3)


def written(rows):
    return "\n".join(" ".join(f"{x:.10g}" for x in row) for row in rows)


def renumbered(rows, numbers):
    rows = rows.copy()
    rows[:, 0], rows[:, 6] = numbers, np.r_[numbers, -1][np.maximum(rows[:, 6] - 1, -1).astype(int)]
    return rows


def traced_from(rows, row):
    """Return the same tree with another root."""
    rows, parent = rows.copy(), -1
    while row >= 0:
        following = int(rows[row, 6]) - 1
        rows[row, 6], parent, row = parent, row + 1, following
    return rows


@pytest.mark.parametrize("name", FORMS)
def test_each_form_agrees_with_neuron_however_it_is_numbered(name):
    rows, rng = np.loadtxt(FORMS[name]["lines"]), np.random.default_rng(0)
    count = len(rows)
    for same in (
        rows,
        renumbered(rows, np.arange(count)),
        renumbered(rows, 7 + 10 * np.arange(count)),
        renumbered(rows, np.arange(count, 0, -1))[::-1],
        rng.permutation(renumbered(rows, rng.permutation(3 * count)[:count])),
        *(traced_from(rows, row) for row in range(1, count)),
    ):
        agrees(written(same), FORMS[name], list(rows[0, 2:5]))


def test_the_bundled_cell_agrees_with_neuron():
    agrees(dendrites.EXAMPLE_SWC.read_text(), STORED["bundled"], (0, -10, 0))


def test_closed_forms():
    """Sealed cylinders on a sphere, given 5 pA."""
    areas, resistance = measure(THREE_POINTS)
    assert areas["soma"] == pytest.approx(4 * np.pi * 8**2)
    assert 5e-3 * resistance == pytest.approx(4.90, abs=0.005)
    assert 5e-3 * measure(FORKS_AT_ONCE)[1] == pytest.approx(8.05, abs=0.005)
    for sphere in ("1 1 0 0 0 8 -1", "1 1 0 0 0 8 -1\n2 1 0 0 0 8 1\n3 1 0 0 0 8 1"):
        assert measure(sphere)[0] == pytest.approx(dict(soma=4 * np.pi * 8**2))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(" ", ", "),
        lambda text: text.replace(" ", ";").replace(".", "0,"),
        lambda text: text.replace(" ", "\t").replace(".", ","),
        lambda text: "Cell 12\n\nn,type,x,y,z,radius,parent\n" + text.replace("\n", "\n,,,\n"),
        lambda text: text.replace("\n", " 0 0 1 # More columns.\n"),
        lambda text: text.replace("8 -1", "8 0"),
    ],
)
def test_a_file_as_people_save_it(saved):
    assert measure(saved(THREE_POINTS)) == measure(THREE_POINTS)


@pytest.mark.parametrize(("unit", "scale"), [(1000, 0.001), (125, 0.008), (0.001, 1000)])
def test_another_unit_is_refused_until_it_is_given(unit, scale):
    text = written(np.loadtxt(THREE_POINTS.splitlines()) * [1, 1, unit, unit, unit, unit, 1])
    with pytest.raises(pj.InputError, match=r"not look like a cell in µm.*scale=0\.001 for nm"):
        measure(text)
    assert measure(text, scale=scale)[1] == pytest.approx(measure(THREE_POINTS)[1])


def test_a_wrong_scale_is_refused_before_anything_is_built():
    with pytest.raises(pj.InputError, match="over 50,000 compartments"):
        measure(THREE_POINTS, scale=1e6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no points"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 1", "line 2 needs seven numbers"),
        ("1 1 0 0 0 5 -1\n2 4 0 x 0 1 1", "seven numbers"),
        ("1 1 0 0 0 5 -1\n2.5 4 0 9 0 1 1", "whole numbers"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 1 7", "parent that is not in the file"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 0 1", "point 2 needs"),
        ("1 1 0 0 0 5 -1\n2 4 0 nan 0 1 1", "point 2 needs"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 1 1\n2 4 0 9 9 1 1", "same number"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 1 1\n3 4 0 9 9 1 -1", "2 roots"),
        ("1 1 0 0 0 5 -1\n2 4 0 9 0 1 3\n3 4 0 9 9 1 2", "own ancestors"),
        ("1 3 0 0 0 5 -1\n2 4 0 9 0 1 1", "no soma"),
    ],
)
def test_broken_files(text, message):
    with pytest.raises(pj.InputError, match=f"cell.swc is not a usable SWC file.*{message}"):
        measure(text)


def test_a_short_soma_rests_and_has_neurons_resistance_in_float32(tmp_path, unoptimised):
    """The whole way, from a file in nm and UTF-16 to Jaxley's solver."""
    pytest.importorskip("jaxley")
    form = FORMS["chain of points 1 um apart"]
    text = written(np.loadtxt(form["lines"]) * [1, 1, 1e3, 1e3, 1e3, 1e3, 1])
    (file := tmp_path / "cell.swc").write_text(text, "utf-16")
    passive = {"all": dict(Na_gNa=0.0, K_gK=0.0)}
    cell = dendrites.pyramidal(file, scale=0.001, channels=passive)

    @jax.jit
    def settled(current):
        params, none = cell.cell.parameters(cell.channels), np.zeros(cell.cell.size)

        def step(_, states):
            return cell.cell.step(states, params, none, none, current, 0.025)

        return jax.lax.fori_loop(0, 8000, step, cell.cell.start(cell.channels))["v"]

    with jax.enable_x64(False):
        np.testing.assert_allclose(settled(0.0), -70, atol=0.01)
        v = settled(5.0)[cell.at(0)]
    assert v + 70 == pytest.approx(5e-3 * form["resistance"], rel=5e-3)
    bare = dendrites.read_swc(file, scale=0.001).nodes
    assert bare.area[bare.basal].sum() == pytest.approx(form["areas"]["basal"], rel=1e-4)
