"""Plasticity on real dendrites. Jaxley, the extra `dendrites`, is imported when a cell is built.

A morphology becomes a neuron in four steps. `swc` reads the traced points. `branches` cuts them
into branches and compartments, of which `models` makes a Jaxley cell, with channels. `cable` turns
any Jaxley cell into pure functions, with its shape in a `tree`. `cell` adds synapses, and is the
`Neuron` that a network holds. `window` is an experiment on it, and `pictures` draws the results.

A *compartment* is a piece of membrane with one voltage, a *branch* a row of them without a fork,
and a *group* a named set of compartments, such as `apical`.
"""

from plasticity_jax.dendrites.cell import JaxleyCell
from plasticity_jax.dendrites.models import EXAMPLE_SWC, pyramidal, read_swc
from plasticity_jax.dendrites.pictures import plot_cell, plot_window
from plasticity_jax.dendrites.window import DendriticWindow

__all__ = [
    "EXAMPLE_SWC",
    "DendriticWindow",
    "JaxleyCell",
    "plot_cell",
    "plot_window",
    "pyramidal",
    "read_swc",
]
