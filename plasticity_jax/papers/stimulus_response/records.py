"""What a network has learned, and what a presentation or a test returns."""

from typing import NamedTuple

import numpy as np

from plasticity_jax import Array

Values = np.ndarray | Array
"""An array from a direct call, or a traced one."""


class Memory(NamedTuple):
    """What a network has learned. Sheet 0 is the stimulus, and the last is the response.

    Attributes:
        w: The input weights in mV/ms, as `[sheet, neuron, slot]`.
        tree: The round in which each neuron was consolidated, or 0, as `[sheet, neuron]`.
        rounds: The number of rounds so far.
    """

    w: Values
    tree: Values
    rounds: Values


class Round(NamedTuple):
    """What happened while one tree grew.

    Attributes:
        enabled: The neurons that could learn, as `[sheet, neuron]`.
        onset: The time of each neuron's first spike in ms, or -1, as `[sheet, neuron]`.
        time: The duration in ms.
    """

    enabled: Values
    onset: Values
    time: Values


class Lesson(NamedTuple):
    """The outcome of one presentation.

    Attributes:
        memory: The memory after it.
        missing: The response pixels that were not linked to the stimulus, as `[row, column]`.
        rounds: The number of rounds that it took.
        time: The duration of all rounds together, in ms.
        stalled: Whether it was abandoned, because a round timed out and linked nothing.
        first: The first round.
    """

    memory: Memory
    missing: Values
    rounds: Values
    time: Values
    stalled: Values
    first: Round


class Recall(NamedTuple):
    """The outcome of one test.

    Attributes:
        response: The response neurons that fired, as `[row, column]`.
        latency: The time of their first spike in ms, and infinity for the others.
        onset: The time of each neuron's first spike in ms, or -1, as `[sheet, neuron]`.
    """

    response: Values
    latency: Values
    onset: Values
