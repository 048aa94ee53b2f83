"""What a weighted spike does to its target."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from plasticity_jax.core.module import Module, option, param
from plasticity_jax.form.linear import mean_decay
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import Array, Number, Truth


class Receptor(Module):
    """A current or a conductance that spikes start. It goes in a neuron's `receptors`.

    A neuron that has no such field gets them from `WithReceptors`.

    A spike gives a response whose peak is `scale` times its weight, and responses add up. That
    happens after the weight, once for each neuron, so plastic synapses stay event-driven.

    Under the name `ampa`, its signals are `ampa.g` for a conductance or `ampa.i` for a current,
    both before `scale` and any block, and with a rise `ampa.x`, the part that is yet to come.

    An NMDA gate that saturates belongs to the source, and is no receptor: its weighted sum visits
    all synapses in each step. `experiments/benchmarks/networks/wang.py` has one.

    Args:
        tau: The time constant of the decay. With None, v itself jumps by the weight.
        tau_rise: That of the rise, for a difference of two exponentials. It may equal `tau`.
        reversal: Makes it a conductance, with the current g (reversal - v).
        scale: A factor on the weight, such as -1 for an inhibitory current.
        magnesium: Divides the conductance by 1 + exp(-0.062 v) magnesium / 3.57, the block of
            Jahr & Stevens (1990), J Neurosci 10:3178.
        site: Where its projections land. By default that has the receptor's own name. Receptors
            at one site all get the same spikes, with the same weight.
    """

    tau: Number | None = param(None, "ms", above=0)
    tau_rise: Number | None = param(None, "ms", above=0)
    _: dataclasses.KW_ONLY
    reversal: Number | None = param(None, "mV")
    scale: Number = param(1.0)
    magnesium: Number | None = param(None, "mM", at_least=0)
    site: str | None = option(None)

    @classmethod
    def alpha(cls, tau: Number, **others: Any) -> Self:
        """Build the alpha function, (t / tau) exp(1 - t / tau)."""
        return cls(tau, tau, **others)

    @classmethod
    def nmda(cls, **changes: Number | str | None) -> Self:
        """Build an NMDA conductance: 2 ms up, 100 ms down, towards 0 mV, in 1 mM magnesium."""
        return dataclasses.replace(cls(100.0, 2.0, reversal=0.0, magnesium=1.0), **changes)

    def __check_init__(self) -> None:
        if self.tau is None and not (self.tau_rise is None and self.reversal is None):
            raise InputError("A Receptor with a tau_rise or a reversal needs a tau.")
        if self.magnesium is not None and self.reversal is None:
            raise InputError("Magnesium blocks a conductance: give the Receptor a reversal.")

    def requirements(self, dt: float) -> dict[str, Truth]:
        message = "The scale of a conductance cannot be negative. Its reversal gives the sign."
        return {} if self.reversal is None else {message: self.scale >= 0}

    def variables(self, name: str) -> tuple[str, ...]:
        """Name its variables. A spike adds to the first, and the last is the response."""
        response = f"{name}.i" if self.reversal is None else f"{name}.g"
        if self.tau_rise is not None:
            return f"{name}.x", response
        return () if self.tau is None else (response,)

    def rates(self, name: str, values: dict[str, Array]) -> dict[str, Array]:
        """Return the derivatives of its variables."""
        if self.tau is None:
            return {}
        *rising, response = self.variables(name)
        decay = values[response] * (-1 / self.tau)
        if self.tau_rise is None:
            return {response: decay}
        # The response peaks after `peak` rise times. There its gain and its decay cancel.
        peak = 1 / mean_decay(jnp.log(self.tau / self.tau_rise))
        x = values[rising[0]]
        return {
            rising[0]: x * (-1 / self.tau_rise),
            response: x * (jnp.exp(peak) / self.tau) + decay,
        }

    def conductance(self, name: str, values: dict[str, Array]) -> Number:
        """Return the conductance that is open, which is 0 for a current."""
        if self.reversal is None:
            return 0.0
        g = self.scale * values[f"{name}.g"]
        if self.magnesium is None:
            return g
        return g / (1 + self.magnesium / 3.57 * jnp.exp(-0.062 * values["v"]))

    def current(self, name: str, values: dict[str, Array]) -> Number:
        """Return the current that it injects."""
        if self.reversal is not None:
            return self.conductance(name, values) * (self.reversal - values["v"])
        return 0.0 if self.tau is None else self.scale * values[f"{name}.i"]


def conductance_sites(receptors: dict[str, Receptor]) -> list[str]:
    """List the sites of those receptors that have a reversal potential."""
    return [x.site or name for name, x in receptors.items() if x.reversal is not None]


def check_receptors(owner: str, receptors: object) -> None:
    """Refuse anything but receptors under their names."""
    if not isinstance(receptors, dict):
        raise InputError(f"{owner}.receptors is a dict, as in dict(exc=Receptor(5.0)).")
    for name, x in receptors.items():
        if not isinstance(x, Receptor):
            raise InputError(f"{owner}.receptors[{name!r}] must be a Receptor, got {x!r}.")
