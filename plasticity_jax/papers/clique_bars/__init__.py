"""Clique encoding and the bars problem (Varriale & Gros 2018)."""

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
