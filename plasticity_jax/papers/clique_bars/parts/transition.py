"""Learning that is gated by transitions of the postsynaptic rate."""

from typing import ClassVar

import jax.numpy as jnp

import plasticity_jax as pj


class _Headroom(pj.Filter):
    """The factor c, from (rate, drive). As a filter it is computed per neuron, not per synapse."""

    gain: pj.Number = pj.param()
    v_ina: pj.Number = pj.param()
    v_act: pj.Number = pj.param()

    def step(
        self, state: tuple[()], x: tuple[pj.Array, pj.Array], tick: pj.Tick
    ) -> tuple[tuple[()], pj.Array]:
        rate, drive = x
        target = self.v_ina + rate * (self.v_act - self.v_ina)
        return state, jnp.tanh(self.gain * (target - drive))


class TransitionGated(pj.Rule):
    """An active input's weight grows while the postsynaptic rate rises, up to a target drive.

        w' = (slope c / tau_v - 1 / tau_decay) input w
        c = tanh(gain (v_ina + rate (v_act - v_ina) - drive))

    Args:
        tau_v: The inverse of the learning rate, a pure number.
        tau_decay: The time constant of the decay, which acts only while the input is on.
        v_ina: The drive at which c changes sign in a silent neuron.
        v_act: The same in a fully active one.
        gain: How sharply c changes sign.
        input: The presynaptic activity.
        rate: The postsynaptic rate, between 0 and 1.
        slope: Its derivative per ms. For a neuron that offers none, use `Derivative(post.rate)`.
        drive: The summed input through these synapses.

    The poster prints no values: the defaults are fitted to its bars problem. c limits the summed
    drive only, so long training concentrates the weights on few inputs unless a `Clip` follows.

    >>> import plasticity_jax as pj
    >>> rising = pj.Clamp(1, {"rate": 0.5, "slope": 0.01})
    >>> plastic = pj.Projection("pixel", "cell", 0.1, TransitionGated(), synapse=pj.pre.rate)
    >>> cells = {"pixel": pj.Clamp(1, {"rate": 1.0}), "cell": rising}
    >>> run = pj.simulate(pj.Network(cells, {"plastic": plastic}, dt=1.0), 100.0)
    >>> round(float(run.weights("plastic")[0, 0]), 4)
    0.1069
    """

    tau_v: pj.Number = pj.param(15.0, above=0)
    tau_decay: pj.Number = pj.param(4e5, "ms", above=0)
    v_ina: pj.Number = pj.param(0.8)
    v_act: pj.Number = pj.param(1.1)
    gain: pj.Number = pj.param(10.0, above=0)
    input: pj.Source = pj.pre.rate
    rate: pj.Source = pj.post.rate
    slope: pj.Source = pj.post.slope
    drive: pj.Source = pj.site.input

    reference: ClassVar[str] = (
        "Varriale & Gros (2018), Clique encoding in recurrent neural networks (poster)"
    )

    def reads(self) -> dict[str, pj.Source]:
        c = _Headroom((self.rate, self.drive), self.gain, self.v_ina, self.v_act)
        return dict(input=self.input, slope=self.slope, c=c)

    def continuous(self, w: pj.Array, s: pj.Signals) -> pj.Array:
        return (s.slope * s.c * (1 / self.tau_v) - 1 / self.tau_decay) * s.input * w

    def idle(self, s: pj.Signals) -> pj.Array:
        """Nothing changes without input."""
        return jnp.all(s.input == 0)


class _Dark(pj.Filter):
    """1 for each input that is off while some other is on."""

    def step(self, state: tuple[()], x: pj.Array, tick: pj.Tick) -> tuple[tuple[()], pj.Array]:
        return state, ((x == 0) & jnp.any(x != 0)).astype(x.dtype)


class DarkFade(pj.Rule):
    """While a pattern is shown and the target's rate rises, the weights from dark inputs shrink.

        w' = -amount rate max(slope, 0) dark w

    It is not in the poster, whose rule changes only the weights from lit inputs. There, a clique
    that wins for two similar patterns keeps the pixels of both, and goes on winning for both.

    Args:
        amount: A rise of the rate from 0 to 1 multiplies a weight by exp(-amount / 2).

    The signals are those of `TransitionGated`.
    """

    amount: pj.Number = pj.param(0.125, at_least=0)
    input: pj.Source = pj.pre.rate
    rate: pj.Source = pj.post.rate
    slope: pj.Source = pj.post.slope

    def reads(self) -> dict[str, pj.Source]:
        return dict(dark=_Dark(self.input), rate=self.rate, slope=self.slope)

    def continuous(self, w: pj.Array, s: pj.Signals) -> pj.Array:
        return jnp.asarray(-self.amount * s.rate * jnp.maximum(s.slope, 0) * s.dark * w)

    def idle(self, s: pj.Signals) -> pj.Array:
        """Nothing changes without a pattern."""
        return jnp.all(s.dark == 0)
