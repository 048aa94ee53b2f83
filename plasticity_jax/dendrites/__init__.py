"""Plasticity on real dendrites. Jaxley, the extra `dendrites`, is imported when a cell is built."""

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
