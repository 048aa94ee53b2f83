"""A bimodal associative memory with top-down modulation (Mouraud & Paugam-Moisy 2006).

Two perceptive modules each see a bitmap, with one pyramidal cell for each pixel. Both drive an
associative module, which feeds back to their apical dendrites: that is the top-down input. `Model`
is the paper's network. `Memory` adds what it takes for one bitmap to recall its partner.

To read the source, start with `schedule.py` for the terms and `model.py` for the network.
"""

from plasticity_jax.papers.bimodal_memory.experiments import Bimodal, Recall
from plasticity_jax.papers.bimodal_memory.memory import Memory
from plasticity_jax.papers.bimodal_memory.model import Model, OneDelay
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, glyphs, read_pairs
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.parts.linear_window import LinearWindowSTDP
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse, TwoSitePyramidal

__all__ = [
    "Bimodal",
    "LinearWindowSTDP",
    "Memory",
    "Model",
    "OneDelay",
    "Pairs",
    "Recall",
    "SpikeResponse",
    "TwoSitePyramidal",
    "glyphs",
    "read_pairs",
    "template_correlation",
]
