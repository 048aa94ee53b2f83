"""Targets that the tests share with the processes that they start."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj


class Leak(pj.Module):
    tau: float = pj.param(10.0, "ms", above=0)
    low: float = pj.param(0.0)
    high: float = pj.param(1.0)

    def __check_init__(self):
        if not isinstance(self.high - self.low, jax.Array) and self.low > self.high:
            raise pj.InputError("Leak.low must not exceed Leak.high.")


class Decay(pj.Experiment):
    """Its `duration` is declared as a number, but sets the length of a loop."""

    leak: Leak = Leak()
    start: float = pj.param(1.0, "nS")
    duration: float = pj.param(4.0, "ms")
    n: int = pj.option(2, at_least=1)
    flip: bool = pj.option(False)

    outputs = {"w": "nS", "total": "nS"}
    dims = {"w": ("synapse",)}

    def __call__(self, seed):
        w = jnp.full(self.n, -self.start if self.flip else self.start) + seed
        step = lambda w, _: (w * jnp.exp(-1 / self.leak.tau), None)  # noqa: E731
        w = jax.lax.scan(step, w, length=int(self.duration))[0]
        return {"w": w, "total": w.sum()}


def _pause(seed):
    time.sleep(0.03)
    return np.int32(seed)


def slow(gain, seed):
    """Take 30 ms a run, and hardly any CPU time."""
    seed = jax.pure_callback(_pause, jax.ShapeDtypeStruct((), np.int32), seed.astype(np.int32))
    return {"w": jnp.sin(gain * (seed + jnp.arange(3)))}


class Slow(pj.Experiment):
    gain: float = pj.param(1.0)

    def __call__(self, seed):
        return {"w": slow(self.gain, seed)["w"].sum()}


SLOW_GRID = dict(gain=[0.5, 1.5, 2.5], seeds=60)


def window(lag, tau, side):
    """The sweep that the stored fixtures hold."""
    return {"dw": (1 if side == "post" else -1) * lag / tau}


WINDOW_GRID = dict(lag=[1.0, 2.0, 3.0], tau=4.0, side=["post", "pre"], units={"lag": "ms"})


def delayed_pair(noise=False):
    """A pre spike at 8 ms that arrives at 13 ms, and a post spike at 20 ms."""
    from plasticity_jax.engines.network import Network
    from plasticity_jax.network.projection import Projection
    from plasticity_jax.neurons.sources import Poisson, SpikeTimes
    from plasticity_jax.rules.stdp import PairSTDP

    cells = dict(a=SpikeTimes(1, times=[8.0]), b=SpikeTimes(1, times=[20.0]))
    links = dict(ab=Projection("a", "b", 0.5, PairSTDP(), axonal_delay=5.0))
    if noise:
        cells["c"] = Poisson(20, 200.0)
        links["cb"] = Projection("c", "b", 0.5, PairSTDP(), axonal_delay=3.0)
    return Network(cells, links)


class Rewarded(pj.Experiment):
    """What the release's stores hold: delays, `Modulate` and `Clopath` in a network."""

    spikes: pj.Rule = pj.chain(pj.PairSTDP(), pj.Modulate(tau=50.0))
    voltage: pj.Rule = pj.Clopath()

    def __call__(self, seed):
        network = pj.Network(
            dict(
                a=pj.Poisson(3, 150.0),
                b=pj.AdEx.preset("clopath", current=1500.0),
                reward=pj.Clamp(1, {"rate": 0.01}),
            ),
            dict(
                spikes=pj.Projection("a", "b", 0.5, self.spikes, axonal_delay=2.0),
                voltage=pj.Projection("a", "b", 0.5, self.voltage, dendritic_delay=1.0),
            ),
        )
        run = pj.simulate(network, 60.0, seed)
        return {name: run.weights(name)[0] for name in network.projections}


REWARDED_GRID = dict(a_plus=[0.01, 0.02], a_ltp=[8e-5, 2e-4], seeds=2)


def in_python(lag, side):
    """Not compiled, so a store knows it by a hash of its code."""
    return {"dw": np.array([float(lag), len(side)]), "late": float(lag) > 1}


PYTHON_GRID = dict(lag=[1.0, 2.0, 3.0], side=["post", "pre"], units={"lag": "ms"})


def valley(x, seed):
    """The search that the stored fixtures hold. Its arithmetic rounds alike everywhere."""
    return {"depth": abs(x - 1) + seed}


VALLEY = dict(free=dict(x=(-3, 3)), seeds=1, held_out=2, generations=2, population=4)
