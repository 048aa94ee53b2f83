"""The paper's neuron, synapse and rule, and one such neuron with inputs of its own."""

import functools

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF
from plasticity_jax.papers.stimulus_response.parts.resource import Redistribution

AXONAL_DELAY = 1.0  # ms
LONGEST_UPDATE_DELAY = 8.0  # ms
SLOTS = 25  # The inputs of one neuron: a patch of 5 x 5.
DURATION = 1000.0  # ms
_FIXED = pj.chain()


class Physiology(pj.Module):
    """The parameters of neuron, synapse and rule. The defaults are the paper's (Fig. 8).

    `update_delay` counts from the emission of a spike, so 2 ms is the peak of its current.

    Args:
        p: The probability that a synapse releases at a spike.
        w0: The paper's W0, the total weight that a neuron shares out among its inputs.
        eta: The fraction of the unclaimed weight that an input spike obtains.
        tau_rec: The recovery time of a synapse. Equal to `tau_m`, it makes the potential that an
            input causes independent of its rate, so that a neuron counts its active inputs.
        tau_alpha: The time from a spike's arrival to the peak of its current.
        beta: A spike resets the potential to this fraction of `v_threshold`.
        input_rate: The rate of a bright pixel.
        sustained_rate: The rate at which any other neuron goes on firing after its first spike.
    """

    p: pj.Number = pj.param(1.0, at_least=0, at_most=1)
    update_delay: pj.Number = pj.param(
        2.0, "ms", at_least=AXONAL_DELAY, at_most=LONGEST_UPDATE_DELAY
    )
    w0: pj.Number = pj.param(8.0, "mV/ms", above=0)
    eta: pj.Number = pj.param(0.8, at_least=0, at_most=1)
    tau_m: pj.Number = pj.param(50.0, "ms", above=0)
    tau_rec: pj.Number = pj.param(50.0, "ms", above=0)
    tau_alpha: pj.Number = pj.param(1.0, "ms", above=0)
    v_threshold: pj.Number = pj.param(15.0, "mV", above=0)
    beta: pj.Number = pj.param(0.91, at_least=0, at_most=1)
    refractory: pj.Number = pj.param(2.0, "ms", at_least=0)
    input_rate: pj.Number = pj.param(100.0, "Hz", at_least=0)
    sustained_rate: pj.Number = pj.param(100.0, "Hz", at_least=0)
    dt: float = pj.option(1.0, "ms", above=0, at_most=AXONAL_DELAY)

    def __check_init__(self) -> None:
        steps = AXONAL_DELAY / self.dt
        pj.require(
            abs(steps - round(steps)) < 1e-6, f"dt must divide 1 ms, and {self.dt:g} does not."
        )
        for name in ("input_rate", "sustained_rate"):
            pj.require(
                getattr(self, name) * self.refractory <= 1e3,
                f"{name} cannot exceed one spike in each refractory period.",
            )

    def neurons(self, n: int, rate: pj.Number, start: pj.Number = np.inf) -> BugmannLIF:
        """Return `n` neurons that keep firing at `rate` from their first spike or from `start`."""
        return BugmannLIF(n, self.tau_m, self.v_threshold, self.beta, self.refractory, rate, start)

    def rule(self) -> Redistribution:
        """Return the learning rule. It acts in the neurons that the population `pull` enables."""
        delay, most = self.update_delay - AXONAL_DELAY, LONGEST_UPDATE_DELAY - AXONAL_DELAY
        return Redistribution(
            self.w0, self.eta, delay, pj.syn.release, pj.Signal("pull.enabled"), most
        )

    def synapses(
        self,
        source: str,
        target: str,
        w: pj.Number,
        layout: pj.Connectivity,
        rule: pj.Rule = _FIXED,
    ) -> pj.Projection:
        """Return unreliable, depressing synapses with alpha currents."""
        current = pj.Alpha(
            pj.BalancedDepression(pj.Release(pj.pre.spike, self.p), self.tau_rec), self.tau_alpha
        )
        # Input reaches its target in the next step, which accounts for dt of the axonal delay.
        delay = AXONAL_DELAY - self.dt or None
        return pj.Projection(
            source, target, w, rule, layout, synapse=current, axonal_delay=delay, learn_first=True
        )


@pj.precise
@functools.partial(pj.jit, static_argnames="trials")
def _run(
    cell: Physiology,
    w: np.ndarray,
    start: np.ndarray,
    end: tuple[float, bool],
    seed: pj.Seed,
    trials: int,
    learn: bool,
) -> dict[str, pj.Array]:
    """Run all trials as one network, in which each is a neuron with inputs of its own."""

    def until(view: pj.View) -> pj.Array:
        duration, at_spike = end
        return (view.state.step * cell.dt >= duration) | at_spike & view["cell.fired"]

    own_inputs = pj.FanIn(sources=np.arange(trials * SLOTS).reshape(trials, SLOTS))
    network = pj.Network(
        dict(
            inputs=cell.neurons(trials * SLOTS, cell.input_rate, jnp.tile(start, trials)),
            cell=cell.neurons(trials, cell.sustained_rate),
            pull=pj.Clamp(1, dict(enabled=jnp.asarray(learn, float))),
        ),
        dict(synapses=cell.synapses("inputs", "cell", w, own_inputs, rule=cell.rule())),
        cell.dt,
    )
    record = dict(v="cell.v", spike="cell.spike", current="cell.soma.input", w="synapses.w")
    run = pj.simulate(network, DURATION, seed, record=record, until=until)
    return run.records | dict(onset=run.state.populations["cell"]["onset"])


def stimulate(
    cell: Physiology,
    start: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    learn: bool = False,
    duration: float = DURATION,
    to_first_spike: bool = False,
    trials: int = 50,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """Drive one neuron with up to 25 inputs, which begin to fire at the times `start` (ms).

    Returns `v`, `spike`, `current` and `w` by step and trial, and each trial's `latency`, which is
    infinite without a spike. `to_first_spike` ends the run once every trial has had one.
    """
    m = np.size(start)
    pj.require(m <= SLOTS and duration <= DURATION, f"At most {SLOTS} inputs and {DURATION:g} ms.")
    starts, weights = np.full(SLOTS, np.inf), np.zeros((trials, SLOTS))
    starts[:m], weights[:, :m] = start, w
    end = float(duration), to_first_spike
    found = _run(cell, weights, starts, end, np.uint32(seed), trials, learn)
    onset, steps = np.asarray(found.pop("onset")), round(duration / cell.dt)
    records = {name: np.asarray(x)[:steps] for name, x in found.items()}
    return records | dict(w=records["w"][..., :m], latency=np.where(onset < 0, np.inf, onset))
