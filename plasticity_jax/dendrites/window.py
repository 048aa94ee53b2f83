"""The learning window at a place on a real dendrite."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.experiment import Experiment
from plasticity_jax.core.limits import flagged, legal
from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.dendrites.cell import JaxleyCell, as_values
from plasticity_jax.dendrites.models import ACTIVE, EXAMPLE_SWC, PASSIVE, pyramidal
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.precise import precise
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.network.projection import Projection
from plasticity_jax.neurons.sources import SpikeTimes
from plasticity_jax.rules.differential import DifferentialHebb
from plasticity_jax.signals.nmda import NMDA
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, Number, Seed

ONSET, DURATION = 50.0, 250.0  # ms
_LAGS = np.r_[-100:-40:2, -40:-6:1, -6:4:0.2, 4:41:2]  # The grid for finding the crossing.
_MOST_SPIKES = 5


class DendriticWindow(Experiment):
    """The change ∫ ĝ V' dt at an NMDA synapse `distance` µm along an apical dendrite.

    This is the rule of `nmda_window`, with a voltage that the cell itself produces. By default the
    dendrites are passive, and one spike is forced at the soma `lag` ms after the synapse's input.
    The synapse is too weak to move the voltage. `morphology` is an SWC file, by default a
    generated cell, and `scale` is its unit if that is not µm. This needs the extra `dendrites`.

    `active` multiplies the densities of the `apical` and `tuft` channels: 1 gives the active cell.
    `spikes` makes a burst, or none. `drive` adds a synaptic input at the site, at the time of the
    first spike, to set off a calcium or NMDA spike there.

    `amplitude` is the peak of the voltage at the site above rest, and `time_to_peak` its time.
    `crossing` is the lag at which depression gives way to the window's main lobe of potentiation,
    or NaN if there is none from -100 to 40 ms. `dw` is the change at `lag`, which may be an array.
    """

    morphology: str = eqx.field(default="", static=True, converter=str)
    distance: Number = param(100.0, "µm", at_least=0)
    lag: Number = param(10.0, "ms", at_least=-100, at_most=ONSET)
    active: Number = param(0.0, at_least=0)
    spikes: Number = param(1.0, at_least=0, at_most=_MOST_SPIKES)
    interval: Number = param(5.0, "ms", at_least=1, at_most=25)
    drive: Number = param(0.0, "nS", at_least=0)
    nmda_ratio: Number = param(1.0, at_least=0)
    nmda: NMDA = NMDA()
    channels: dict[str, dict[str, Number]] = eqx.field(
        default_factory=lambda: PASSIVE | ACTIVE, converter=as_values
    )
    resolution: float = option(40.0, "µm", above=0)
    dt: float = option(0.025, "ms", above=0, at_most=0.2)
    scale: float | None = option(None, "µm", above=0)

    outputs: ClassVar[dict[str, str]] = dict(
        amplitude="mV", crossing="ms", time_to_peak="ms", dw="mV"
    )

    def __check_init__(self) -> None:
        require(self.spikes % 1 == 0, "DendriticWindow.spikes must be a whole number.")
        require(np.ndim(self.distance) == 0, "distance must be one number. Sweep it for several.")

    def cell(self) -> JaxleyCell:
        """Return the cell, with its site `dend` at `distance`."""
        channels = {group: {**ACTIVE.get(group, {}), **x} for group, x in self.channels.items()}
        channels = {
            group: {k: self.active * x if k in ACTIVE.get(group, ()) else x for k, x in own.items()}
            for group, own in (ACTIVE | channels).items()
        }
        return pyramidal(
            self.morphology or EXAMPLE_SWC,
            active=True,
            resolution=self.resolution,
            scale=self.scale,
            channels=channels,
            distance=self.distance,
            nmda_ratio=self.nmda_ratio,
            nmda=self.nmda,
            max_step=self.dt,
        )

    @precise
    def __call__(self, seed: Seed = 0) -> dict[str, Number]:
        return _measure(self, self.cell())


@jax.jit
def _measure(window: DendriticWindow, cell: JaxleyCell) -> dict[str, Number]:
    dt, order = window.dt, np.arange(_MOST_SPIKES)
    onset, grid = round(ONSET / dt) * dt, np.unique(np.round(_LAGS / dt)) * dt
    lags = jnp.append(grid, window.lag)
    # Input reaches the cell one step after it is sent.
    burst = jnp.where(order < window.spikes, onset - dt + window.interval * order, jnp.inf)
    populations: dict[str, Neuron] = dict(
        cell=cell,
        inputs=SpikeTimes(len(lags), jnp.maximum(onset - lags, 0), np.arange(len(lags))),
        burst=SpikeTimes(1, burst),
        volley=SpikeTimes(1, np.array([onset - dt])),
    )
    # One synapse for each lag. Each transmits its only spike at weight 0, before it learns.
    projections = dict(
        probes=Projection("inputs", "cell", 0.0, DifferentialHebb(1.0, input=window.nmda)),
        force=Projection("burst", "cell", site="force", engine="clock"),
        drive=Projection("volley", "cell", window.drive, engine="clock"),
    )
    network = Network(populations, projections, dt)
    run = simulate(network, round(DURATION / dt) * dt, record="cell.dend.v")
    dw, v = run.weights("probes")[0], run.records["cell.dend.v"][round(onset / dt) - 1 :, 0]
    found = dict(
        amplitude=v.max() - v[0],
        crossing=_crossing(grid, dw[: len(grid)]),
        time_to_peak=v.argmax() * dt,
        dw=dw[len(grid) :].reshape(jnp.shape(window.lag)),
    )
    return {name: flagged(x, run.finite & legal(window, dt)) for name, x in found.items()}


def _crossing(lags: np.ndarray, dw: Array) -> Array:
    """Return the last change of sign before the window's peak."""
    order = np.arange(len(lags))
    k = jnp.where((dw < 0) & (order < dw.argmax()), order, -1).max()
    before, after = jnp.asarray(lags)[k], jnp.asarray(lags)[k + 1]
    crossing = before + (after - before) * dw[k] / (dw[k] - dw[k + 1])
    return jnp.where((k >= 0) & (dw.max() > 0), crossing, jnp.nan)
