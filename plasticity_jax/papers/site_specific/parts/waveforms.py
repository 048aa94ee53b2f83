"""The voltages, currents and impulses that drive a cell."""

from collections.abc import Callable

import jax.numpy as jnp

from plasticity_jax import Array, Compartment, Module, Number, param

Waveform = Callable[[Array], Number]
"""A voltage in mV, as a function of the time in ms."""

STEEP = dict(peak=70.0, rise=0.5, decay=3.0)
"""A stand-in for the back-propagating spike, 210 µm from the soma."""

SHALLOW = dict(peak=50.0, rise=35.0, decay=40.0)
"""A stand-in for the dendritic spike at 860 µm. Its rise is fitted to the paper's -20 ms."""

NEAR, FAR = 210.0, 860.0


def spike_at(distance: float) -> dict[str, float]:
    """Interpolate the spike's shape geometrically between the two sites, by distance in µm."""
    share = (distance - NEAR) / (FAR - NEAR)
    return {name: STEEP[name] * (SHALLOW[name] / STEEP[name]) ** share for name in STEEP}


class Shifted(Module):
    """A waveform that starts `by` ms later."""

    waveform: Waveform
    by: Number = param(0.0, "ms")

    def __call__(self, t: Array) -> Number:
        return self.waveform(t - self.by)


class Flanks(Module):
    """A spike with independent flanks: half a cosine up to the peak, then an exponential.

    In a difference of exponentials, both time constants shape the rising flank.
    """

    time_to_peak: Number = param(10.0, "ms", above=0)
    fall: Number = param(40.0, "ms", above=0)
    peak: Number = param(50.0, "mV")
    rest: Number = param(-70.0, "mV")

    def __call__(self, t: Array) -> Number:
        up = (1 - jnp.cos(jnp.pi * jnp.clip(t / self.time_to_peak, 0, 1))) / 2
        down = jnp.exp(-jnp.maximum(t - self.time_to_peak, 0) / self.fall)
        return self.rest + self.peak * up * down


class Impulse(Module):
    """A unit impulse at `time`, shared between the two nearest steps so that any lag is exact."""

    time: Number = param(0.0, "ms")
    dt: Number = param(0.1, "ms", above=0)

    def __call__(self, t: Array) -> Number:
        return jnp.maximum(1 - jnp.abs(t - self.time) / self.dt, 0)


class DrivingCurrent(Module):
    """The current (pA) that makes a compartment follow a waveform while its synapse is silent."""

    waveform: Waveform
    cell: Compartment
    dt: Number = param(0.01, "ms", above=0)

    def __call__(self, t: Array) -> Number:
        early, late = self.waveform(t - self.dt / 2), self.waveform(t + self.dt / 2)
        leak = ((early + late) / 2 - self.cell.v_rest) * 1e3 / self.cell.resistance
        return self.cell.capacitance * (late - early) / self.dt + leak
