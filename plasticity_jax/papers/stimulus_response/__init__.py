"""One-shot stimulus-response learning in sheets of spiking neurons (Bugmann 2011).

Sheets of neurons lie between a stimulus and a response, each fed by a patch of the one before. At
first no synapse has a weight. The terms, in the order in which things happen:

    head           a free neuron of the top hidden sheet that can reach the response
    pull           a signal from the head that lets the cone of free neurons below it learn
    push           the stimulus driving those neurons to learn and fire, sheet after sheet
    pruning        each neuron keeps one output, which thins the cone to a tree
    consolidated   a neuron of such a tree. It is no longer free, and its weights are frozen
    round          all of the above, for one head
    presentation   as many rounds as it takes to link every pixel of the response
"""

from plasticity_jax.papers.stimulus_response.bitmaps import glyph
from plasticity_jax.papers.stimulus_response.model import REPAIRED, StimulusResponse
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF
from plasticity_jax.papers.stimulus_response.parts.receptive_fields import Stack, receptive_fields
from plasticity_jax.papers.stimulus_response.parts.resource import Redistribution
from plasticity_jax.papers.stimulus_response.records import Lesson, Memory, Recall
from plasticity_jax.papers.stimulus_response.sheets import Procedure

__all__ = [
    "REPAIRED",
    "BugmannLIF",
    "Lesson",
    "Memory",
    "Procedure",
    "Recall",
    "Redistribution",
    "Stack",
    "StimulusResponse",
    "glyph",
    "receptive_fields",
]
