"""From an SWC file to a Jaxley cell: a bare one, or a spiking pyramidal cell.

Building a cell takes Jaxley seconds, and a sweep asks for the same one at every trace. So cells are
remembered, by the text of their file and not by its name alone: an edited file is read anew.
"""

import copy
import functools
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from plasticity_jax.dendrites import swc
from plasticity_jax.dendrites.branches import branches, geometry
from plasticity_jax.dendrites.cable import Cable, Values, building, import_extra
from plasticity_jax.dendrites.cell import JaxleyCell
from plasticity_jax.dendrites.tree import Tree
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.text import read_text
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array

if TYPE_CHECKING:
    import jaxley
    from jaxley.channels import Channel

EXAMPLE_SWC = Path(__file__).with_name("pyramidal.swc")
"""A generated pyramidal cell, with an apical dendrite of 900 µm."""

# Conductances are in S/cm², the resistivity in Ω cm and the capacitance in µF/cm², as in Jaxley.
PASSIVE = {
    "all": dict(Leak_gLeak=5e-5, axial_resistivity=100.0, capacitance=1.0),
    "soma": dict(Na_gNa=0.5, K_gK=0.04),
}
ACTIVE = {
    "apical": dict(Na_gNa=2e-3, K_gK=2e-3),
    "tuft": dict(CaL_gCaL=3e-3, Ks_gKm=7.5e-3),
}
_REST = -70.0  # mV
_GROUPS = {0: "undefined", 1: "soma", 2: "axon", 3: "basal", 4: "apical"}  # By SWC type.
_BUILD_LOCK = threading.Lock()


def read_swc(
    file: str | os.PathLike[str], *, resolution: float = 40.0, scale: float | None = None
) -> "jaxley.Cell":
    """Return the morphology of an SWC file as a `jaxley.Cell`, for channels of your own.

    It has the area and the input resistance that NEURON gives it, which Jaxley's own reader does
    not for every form of soma. Its groups are `soma`, `axon`, `basal` and `apical`, `undefined`
    for type 0, and `custom5` and so on for the others. All else is Jaxley's default.

    Args:
        resolution: About the greatest length of a compartment, in µm.
        scale: The file's unit in µm, such as 0.001 for nm. Without it the file is in µm, and is
            refused if no ordinary cell has its size.
    """
    shape = _shape(file, resolution, scale)
    with _BUILD_LOCK, building():
        return copy.deepcopy(_morphology(*shape))


def pyramidal(
    file: str | os.PathLike[str] = EXAMPLE_SWC,
    *,
    active: bool = False,
    resolution: float = 40.0,
    scale: float | None = None,
    channels: Values | None = None,
    **settings: Any,
) -> JaxleyCell:
    """Return a spiking cell with the morphology of an SWC file, at rest at -70 mV.

    The soma has Jaxley's `Na` and `K` channels, and all the rest a leak alone, the axon included.
    The densities are chosen to give sensible spikes, and are fitted to no recording. They are the
    cell's `channels`, so `pj.replace(cell, {"soma.Na_gNa": 0.4})` and `sweep` change them.

    Args:
        active: Add `Na` and `K` to the apical dendrite, which then carries the spike, and `CaL`
            and a slow potassium channel to its `tuft`, which then has calcium spikes. The tuft is
            the apical tree beyond half of its reach. The sites then offer `ca`.
        resolution: About the greatest length of a compartment, in µm.
        scale: The file's unit in µm, such as 0.001 for nm. See `read_swc`.
        channels: Values that add to the defaults, and replace those within their groups.
        settings: Other arguments of `JaxleyCell`. `distance` is 100 µm, if the cell reaches it.
    """
    shape = _shape(file, resolution, scale)
    with _BUILD_LOCK:
        cable = _cable(*shape, bool(active))
    given, members = channels or {}, cable.tree.members
    cable.check(given)
    values = {group: dict(named) for group, named in given.items()}
    for group, named in _defaults(active).items():
        # A default for the soma would otherwise win over what was asked for the whole cell.
        around = [x for other, x in given.items() if members(other)[members(group)].all()]
        if left := {k: x for k, x in named.items() if not any(k in own for own in around)}:
            values[group] = left | values.get(group, {})
    reach = JaxleyCell(cable, along=settings.get("along")).reach
    return JaxleyCell(cable, values, **{"distance": min(100.0, reach), **settings})


def _defaults(active: bool) -> dict[str, dict[str, float]]:
    return PASSIVE | (ACTIVE if active else {})


def _shape(
    file: str | os.PathLike[str], resolution: float, scale: float | None
) -> tuple[str, str, float, float | None]:
    """Return all that decides a morphology, as the key under which it is built once."""
    require(0 < resolution < np.inf, f"resolution must be greater than 0 µm, got {resolution}.")
    require(scale is None or 0 < scale < np.inf, f"scale must be greater than 0, got {scale}.")
    require(isinstance(file, str | os.PathLike), f"An SWC file is given by its path, not {file!r}.")
    import_extra("jaxley")
    return read_text(file), str(file), float(resolution), scale and float(scale)


def _slow_potassium() -> "Channel":
    """Return the channel that ends a calcium spike: Jaxley's `Km`, but closed at rest."""

    class Ks(import_extra("jaxley.channels").Km):
        @staticmethod
        def p_gate(v: Array, taumax: Array) -> tuple[Array, Array]:
            return jax.nn.sigmoid((v + 20) / 6), taumax

    channel = Ks()
    channel.channel_params["Ks_taumax"] = 40.0
    return channel


def _at_rest(channel: Any) -> "Channel":
    """Start a channel's gates where they settle at the resting potential."""
    gates = jax.jit(lambda: channel.init_state({}, _REST, channel.channel_params, 0.0))()
    channel.channel_states |= {name: float(x) for name, x in gates.items()}
    return channel


@functools.lru_cache(8)
def _morphology(text: str, name: str, resolution: float, scale: float | None) -> "jaxley.Cell":
    jx, parts = import_extra("jaxley"), branches(swc.points(text, name, scale), resolution)
    counts = [x.compartments for x in parts]
    blank = {count: jx.Branch(ncomp=count) for count in set(counts)}
    cell = jx.Cell([blank[k] for k in counts], [x.parent for x in parts], [x.xyzr for x in parts])
    shapes = [geometry(x) for x in parts]
    for key in shapes[0]:
        cell.nodes[key] = np.concatenate([shape[key] for shape in shapes])
    types = np.repeat([x.type for x in parts], counts)
    for kind in np.unique(types):
        group = _GROUPS.get(kind, f"custom{kind}")
        cell.select(nodes=np.flatnonzero(types == kind)).add_to_group(group)
    return cell


@functools.lru_cache(8)
def _cable(text: str, name: str, resolution: float, scale: float | None, active: bool) -> Cable:
    kinds = import_extra("jaxley.channels")
    with building():
        cell = copy.deepcopy(_morphology(text, name, resolution, scale))
        cell.insert(kinds.Leak())
        group = functools.partial(getattr, cell)  # Jaxley offers each group as an attribute.
        spiking = [group("soma")]
        if active:
            if "apical" not in cell.group_names:
                raise InputError(f"{name} has no apical dendrite (type 4) to make active.")
            tree = Tree(cell)
            apical = np.where(tree.members("apical"), tree.distances, 0)
            cell.select(nodes=np.flatnonzero(apical > apical.max() / 2)).add_to_group("tuft")
            spiking.append(group("apical"))
            cell.insert(import_extra("jaxley.pumps").CaPump())
            group("tuft").insert(_at_rest(kinds.CaL()))
            group("tuft").insert(_at_rest(_slow_potassium()))
            cell.set("CaCon_i", 1e-4)
        for part in spiking:
            part.insert(_at_rest(kinds.Na()))
            part.insert(_at_rest(kinds.K()))
        # The cell holds the defaults too, so they outlast a `replace` of all of its `channels`.
        for label, named in _defaults(active).items():
            part = cell if label == "all" else group(label)
            for key, value in named.items():
                part.set(key, value)
        cell.set("Leak_eLeak", _REST)
        cell.set("v", _REST)
    return Cable(cell)
