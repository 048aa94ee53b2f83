"""The neuron as a reward-modulated combinatorial switch (Rvachev 2013).

`Classifier` learns your binary patterns and labels. `Learner` finds out by trial and error what
to do with the objects of your `Task`.
"""

from plasticity_jax.papers.combinatorial_switch.classifier import Classifier
from plasticity_jax.papers.combinatorial_switch.experiments import AppleStone, SparseClassifier
from plasticity_jax.papers.combinatorial_switch.learner import Learner
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.gated import GatedCount, GatedSet, GatedTally
from plasticity_jax.papers.combinatorial_switch.parts.neurons import (
    Branch,
    ClusterNeuron,
    Coincidence,
    GuessingNeuron,
    RampNeuron,
    TwoLayerNeuron,
)
from plasticity_jax.papers.combinatorial_switch.task import Task

__all__ = [
    "AppleStone",
    "Branch",
    "Classifier",
    "ClusterNeuron",
    "Clusters",
    "Coincidence",
    "GatedCount",
    "GatedSet",
    "GatedTally",
    "GuessingNeuron",
    "Learner",
    "RampNeuron",
    "SparseClassifier",
    "Task",
    "TwoLayerNeuron",
]
