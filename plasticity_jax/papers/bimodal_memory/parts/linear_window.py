"""Multiplicative STDP whose windows are straight lines."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax import Array, Number, Rule, Signals, Source, TimeSince, param, post, pre


class LinearWindowSTDP(Rule):
    """Each spike pairs with the latest spike of the other side, through a triangular window.

        dw = +a_plus (1 - w) max(0, 1 - lag / t_plus)     at a post spike, lag ms after a pre spike
        dw = -a_minus w max(0, 1 - lag / t_minus)         at a pre spike, lag ms after a post spike

    It reads the time since the last spike of each side. A weight that starts between 0 and 1 stays
    there. For an inhibitory synapse, w is the magnitude: connect it to a site that subtracts.

    The paper leaves a lag of 0 undefined. With `ties="ignore"`, simultaneous spikes do not pair
    with each other, and each pairs with the other side's spike before. The paper gives no values:
    the defaults are those of the excitatory synapses of `OneDelay`.

    >>> import plasticity_jax as pj
    >>> rule = LinearWindowSTDP(a_plus=0.1)
    >>> round(float(pj.induce(rule, pj.pairing(lag=4.0, n=1), w0=0.5, ties="ignore")), 6)
    0.03
    """

    a_plus: Number = param(1.5e-4, at_least=0, at_most=1)
    a_minus: Number = param(7e-5, at_least=0, at_most=1)
    t_plus: Number = param(10.0, "ms", above=0)
    t_minus: Number = param(25.0, "ms", above=0)

    reference: ClassVar[str] = "Mouraud & Paugam-Moisy (2006), ESANN, 611-616"

    def reads(self) -> dict[str, Source]:
        return dict(since_pre=TimeSince(pre.spike), since_post=TimeSince(post.spike))

    def on_pre(self, w: Array, s: Signals) -> Number:
        return -self.a_minus * w * _window(s.since_post, self.t_minus)

    def on_post(self, w: Array, s: Signals) -> Number:
        return self.a_plus * (1 - w) * _window(s.since_pre, self.t_plus)


def _window(lag: Array, width: Number) -> Array:
    return jnp.maximum(1 - lag * (1 / width), 0)
