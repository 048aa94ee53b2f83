"""The contract of an engine: what the time loop needs in order to run one projection."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, Generic, Protocol, TypeVar

from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.link import Link, Offer
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.support.spikes import SpikeList
from plasticity_jax.support.types import Array, PyTree

Work = TypeVar("Work")
Shown = Mapping[str, Callable[[], Array]]
"""Signals by name, each computed only if a recording asks for it."""


class Port(Protocol):
    """The view that one projection has of the rest of the network, within a step."""

    inbox: Array  # Where the targets' input adds up. An engine replaces it to transmit.
    token: Array  # See `support.spikes.each_spike`.

    @property
    def offer(self) -> Offer:
        """The signals of all populations."""
        ...

    def spikes(self, population: str) -> SpikeList:
        """List the neurons of a population that spiked in this step."""
        ...


class Engine(abc.ABC, Generic[Work]):
    """Runs one projection, on a pytree of its own design: its *work*.

    `start` and `settled` translate between that and the `ProjectionState` which all engines share.
    What is `lasting` is stored under `State.engine`, so that a split run rounds as an unbroken
    one. Raise `version` when its meaning changes: stored values of another version are passed over.
    """

    version: ClassVar[int] = 1

    def __init__(self, link: Link) -> None:
        self.link = link

    @abc.abstractmethod
    def start(self, state: ProjectionState, step: Array) -> Work:
        """Return the work that stands for a state after `step` steps."""

    @abc.abstractmethod
    def step(self, work: Work, port: Port, tick: Tick) -> tuple[Work, Shown]:
        """Transmit and learn for one step. Also return the rule's signals, and `out`."""

    @abc.abstractmethod
    def settled(self, work: Work, step: Array) -> ProjectionState:
        """Return the state that the work stands for after `step` steps."""

    def lines(self, work: Work) -> dict[str, Array]:
        """Return the signals in transit. Only a run that is split over devices asks."""
        raise NotImplementedError

    def with_lines(self, work: Work, lines: dict[str, Array], step: Array, changed: int) -> Work:
        """Put them back after `step` steps. The source's last `changed` steps may be new."""
        raise NotImplementedError

    def lasting(self, work: Work) -> PyTree:
        """Return the part of the work that `start` cannot rebuild bit for bit."""
        return ()

    def depends_on(self, state: ProjectionState) -> PyTree:
        """Return the arrays of the state and the model whose change outdates what is lasting."""
        return ()

    def resumed(self, work: Work, lasting: PyTree) -> Work:
        """Put back what `lasting` returned."""
        return work
