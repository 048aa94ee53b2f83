"""Short-term plasticity of a rate, with a reservoir that sustained firing empties."""

from typing import NamedTuple

import jax.numpy as jnp

from plasticity_jax import Array, Filter, Number, Tick, param


class Reservoir(NamedTuple):
    """The release factor `u`, from 1 to `u_max`, and the share `phi` of vesicles that is left."""

    u: Array
    phi: Array


class FullDepletion(Filter):
    """A rate y between 0 and 1, times a factor u·φ that first rises and then falls to 0.

        output = y u φ
        tau_u u' = 1 + (u_max - 1) y - u
        tau_phi φ' = 1 - u y / u_max - φ

    Unlike in the Tsodyks-Markram model, a neuron that keeps y = 1 ends up transmitting nothing.
    The output uses u and φ from before the Euler step. With `u_max=1` and an infinite `tau_phi`
    the filter passes y on unchanged.

    >>> import plasticity_jax as pj
    >>> synapse = FullDepletion(pj.pre.rate, u_max=4.0, tau_u=30.0, tau_phi=60.0)
    >>> cells = {"cell": pj.Clamp(1, {"rate": 1.0})}
    >>> network = pj.Network(cells, {"loop": pj.Projection("cell", "cell", synapse=synapse)}, 1.0)
    >>> out = pj.simulate(network, 1000.0, record="loop.out").records["loop.out"]
    >>> round(float(out.max()), 1), round(float(out[-1, 0]), 3)
    (2.3, 0.0)

    Reference: Varriale & Gros (2018), Clique encoding in recurrent neural networks (poster).
    """

    u_max: Number = param(2.0, at_least=1)
    tau_u: Number = param(20.0, "ms", above=0)
    tau_phi: Number = param(250.0, "ms", above=0)

    def init(self, x: Array, tick: Tick) -> Reservoir:
        return Reservoir(jnp.ones_like(x), jnp.ones_like(x))

    def step(self, state: Reservoir, x: Array, tick: Tick) -> tuple[Reservoir, Array]:
        (u, phi), y = state, x
        du = (1 + (self.u_max - 1) * y - u) * (tick.dt / self.tau_u)
        dphi = (1 - u * y * (1 / self.u_max) - phi) * (tick.dt / self.tau_phi)
        return Reservoir(u + du, phi + dphi), y * u * phi
