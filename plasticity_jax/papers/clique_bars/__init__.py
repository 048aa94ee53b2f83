"""Clique encoding and the bars problem (Varriale & Gros 2018).

A clique is a group of neurons that excite each other and inhibit all the rest, so one clique wins.
Its synapses then run down, and another takes over. A pattern that is shown at such a moment helps
to choose the next winner, and that clique's synapses from the lit pixels grow. In the bars problem
the patterns are random unions of rows and columns, and each bar should end up with a clique of its
own.

`FITTED`, `CEILING` and `AUTHOR` are three sets of values for `CliqueModel`.
"""

from plasticity_jax.papers.clique_bars.experiments import Bars, Hops
from plasticity_jax.papers.clique_bars.model import AUTHOR, CEILING, FITTED, CliqueModel, Trained
from plasticity_jax.papers.clique_bars.parts.cliques import Cliques
from plasticity_jax.papers.clique_bars.parts.depletion import FullDepletion
from plasticity_jax.papers.clique_bars.parts.patterns import Patterns, RandomBars
from plasticity_jax.papers.clique_bars.parts.sigmoid import Sigmoid
from plasticity_jax.papers.clique_bars.parts.transition import TransitionGated
from plasticity_jax.papers.clique_bars.scaling import for_overlap, scaled

__all__ = [
    "AUTHOR",
    "CEILING",
    "FITTED",
    "Bars",
    "CliqueModel",
    "Cliques",
    "FullDepletion",
    "Hops",
    "Patterns",
    "RandomBars",
    "Sigmoid",
    "Trained",
    "TransitionGated",
    "for_overlap",
    "scaled",
]
