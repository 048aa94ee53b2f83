"""One neuron with a thousand plastic inputs, after Song, Miller & Abbott (2000)."""

from typing import ClassVar

import plasticity_jax as pj
from plasticity_jax import Number, option, param
from plasticity_jax.network.projection import ENGINES
from plasticity_jax.workloads.draws import uniform


class Song(pj.Experiment):
    """Competitive STDP: the weights of Poisson inputs to one cell split into weak and strong.

    This is the common form of the model, without inhibitory inputs. The leak is 1 nS, so weights
    are in units of the leak. Outputs are the cell's mean rate, the mean weight as a share of
    `w_max`, and the shares of weights in the lowest and the highest tenth of their range.

    Args:
        a_plus: The largest potentiation by one pair of spikes.
        depression_ratio: The largest depression, as a multiple of `a_plus`. Above 1, an input
            that has no bearing on the cell's spikes weakens, which makes the inputs compete.
        tau: The time constant of both sides of the window.
    """

    duration: float = option(100_000.0, "ms", above=0)
    depression_ratio: Number = param(1.05, at_least=0)
    input_rate: Number = param(15.0, "Hz", at_least=0)
    a_plus: Number = param(1e-4, "nS", at_least=0)
    tau: Number = param(20.0, "ms", above=0)
    w_max: Number = param(0.01, "nS", above=0)
    n_inputs: int = option(1000, at_least=1)
    cell: pj.ConductanceLIF = pj.ConductanceLIF(
        capacitance=10.0,
        g_leak=1.0,
        v_rest=-74.0,
        v_threshold=-54.0,
        v_start=-60.0,
        refractory=0.0,
        decay="euler",
    )
    dt: float = option(0.1, "ms", above=0)
    engine: str = option("auto", choices=ENGINES)

    outputs: ClassVar[dict[str, str]] = dict(rate="Hz", w_mean="", w_low="", w_high="")

    def network(self, seed: pj.Seed = 0) -> pj.Network:
        """Build the network, with initial weights drawn uniformly for this seed."""
        what = f"Song with n_inputs={self.n_inputs}"
        pj.require_room(128 * self.n_inputs, what, "Use fewer inputs.")
        w = uniform(seed, (1, self.n_inputs), 0.0, self.w_max)
        stdp = pj.PairSTDP(self.a_plus, self.depression_ratio * self.a_plus, self.tau, self.tau)
        return pj.Network(
            dict(inputs=pj.Poisson(self.n_inputs, self.input_rate), cell=self.cell),
            dict(
                plastic=pj.Projection("inputs", "cell", w, pj.chain(stdp, pj.Clip(0.0, self.w_max)))
            ),
            self.dt,
            self.engine,
        )

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, Number]:
        network = self.network(seed)
        run = pj.simulate(network, self.duration, seed, record="cell.spike", every=self.duration)
        w = run.weights("plastic") / self.w_max
        return dict(
            rate=run.records["cell.spike"].sum() * 1e3 / self.duration,
            w_mean=w.mean(),
            w_low=(w < 0.1).mean(),
            w_high=(w > 0.9).mean(),
        )
