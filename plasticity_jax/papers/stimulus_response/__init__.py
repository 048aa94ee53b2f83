"""One-shot stimulus-response learning in sheets of spiking neurons (Bugmann 2011)."""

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
