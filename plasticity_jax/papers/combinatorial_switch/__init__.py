"""The neuron as a reward-modulated combinatorial switch (Rvachev 2013).

`Classifier` learns your binary patterns and labels. `Learner` finds out by trial and error what
to do with the objects of your `Task`.

A cluster is a few synapses that lie together on a dendrite and share one weight. It is excited when
all its inputs are on, so it detects one combination of them. A neuron's drive is the summed weight
of its excited clusters. Time plays no part: one step of a simulation is one trial.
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
