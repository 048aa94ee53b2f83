"""`Network`: a blueprint with the methods that need the engines."""

from typing import NamedTuple

from plasticity_jax.engines import gradient, placement
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.start import first_state, precision_for, shared_part, survey
from plasticity_jax.engines.stepper import Circuit, Stepper
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.carry_over import carry_over, check_clock
from plasticity_jax.network.state import State
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.precision import Precision
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Seed


class EngineChoice(NamedTuple):
    """The engine that a projection runs on, and why."""

    name: str
    reason: str


class Network(Blueprint):
    """Named populations, the projections between them, and the step `dt` in ms.

    One step does this, in order:

    1. Every population steps, on the input that was sent to it in the step before.
    2. Every projection moves its signals through its delays and filters.
    3. It transmits, and applies `on_pre` and `on_post` in the order of its tie convention.
    4. It applies the rule's `continuous`, `advance` and `update` hooks.

    `engine="clock"` puts every projection on the reference engine, and `"event"` refuses any that
    would need it.

    The network draws the synapses of each `Connect`, and weights and delays that are given as
    distributions, from `wiring_seed` and the projection's name. `projections` holds the result.

    With several `devices`, such as `jax.devices("cpu")`, `simulate` divides the synapses among
    them. With one, it runs there.

    Args:
        populations: A `Neuron` under each name. Stimuli, clamps and rewards are populations too.
        projections: A `Projection` under each name. No name may have a dot, or be used twice.
        dt: The step, in ms. Spike times and delays are rounded to it.
    """

    def init(self, seed: Seed = 0, precision: Precision | None = None) -> State:
        """Return the state before step 0, after checking every signal, shape and index.

        It is in float64 unless `precision` is "float32". All that goes on from it follows that.
        """
        return precisions.call(precisions.chosen(precision), first_state, self, seed)

    def step(self, state: State) -> State:
        """Advance one step. `simulate` is the fast loop around this; write your own if you like."""
        check_clock(state, self.dt)
        require(len(self.devices) < 2, "Network.step cannot be split over devices. Use simulate.")
        return precisions.call(precision_for(self, state, None), _step, self, state)

    def engines(self) -> dict[str, EngineChoice]:
        """Say which engine each projection gets, and why: an `EngineChoice` under its name.

        Nothing is run. Look here first if a network is slow: the reason names what keeps a
        projection on the clock.
        """
        with precisions.using_precision(precisions.chosen(None)):
            network = precisions.converted(self)
            verdicts = survey(network, shared_part(network)).choices
        found = placement.explained(network, verdicts)
        return {name: EngineChoice(*x) for name, x in found.items()}

    def adopt(self, state: State, precision: Precision | None = None) -> State:
        """Carry a state over from a network that differs from this one, in its rules or wiring.

        The clock, the seed, what was learnt and what is in transit are kept. Synapses are matched
        by their two neurons. A warning names whatever starts afresh, or is dropped in transit.
        The state keeps its precision, unless another is given.
        """
        check_clock(state, self.dt)

        def carried(network: Network, state: State) -> State:
            return carry_over(precisions.readable(state), first_state(network, state.seed))

        wanted = precisions.chosen(precision or precision_for(self, state, None))
        return precisions.call(wanted, carried, self, state)


def _step(network: Network, state: State) -> State:
    """Take one step on the engines that suit a loop which the library does not see.

    Only what acts at spikes alone is event-driven here, so that the rest has a gradient.
    """
    circuit, engines = Circuit(network), {}
    for name, x in circuit.choices(state).items():
        simple = x.simple and not placement.accelerator()
        engines[name] = x.engine if simple else Clock(circuit.links[name])
    links = {
        k: x._replace(w=circuit.links[k].admissible(x.w)) for k, x in state.projections.items()
    }
    stepper = Stepper(circuit, engines, state, forward_only=False)
    new = stepper.settled(stepper.step(stepper.start(state._replace(projections=links)))[0])
    return gradient.holding_spikes(network, new)
