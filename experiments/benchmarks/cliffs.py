"""Draw networks from the public parts, and list those that take longest for the work they do.

python experiments/benchmarks/cliffs.py --seed 0 --count 40
python experiments/benchmarks/cliffs.py --options

The work of a run is its count of neuron steps and of synaptic events. Two plain networks give the
price of each, and a network's *cost* is its time over what its work would take at those prices.
With `--options`, each of a few options is timed by itself against the same network without it.
"""

import argparse
import dataclasses
import itertools
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import plasticity_jax as pj

DT, RATE, TOP = 0.1, 5.0, 0.02
SHORT, SECONDS = 100.0, 0.15  # A first run of so many ms tells how long one of so many s is.
STDP = pj.PairSTDP(1e-4, 1e-4)
REWARD = pj.Trace(pj.Signal("reward.spike"), 200.0)

# Each cell gets a current that makes it fire at some Hz. Weights are too small to change that.
CELLS = dict(
    conductance=lambda n, u: pj.ConductanceLIF(n, current=100 + u),
    current=lambda n, u: pj.CurrentLIF(n, current=375 + u),
    adex=lambda n, u: pj.AdEx(n, current=640 + 30 * u),
    izhikevich=lambda n, u: pj.Izhikevich(n, current=4 + u),
    receptor=lambda n, u: pj.CurrentLIF(n, current=375 + u, receptors=dict(a=pj.Receptor.alpha(2))),
)
RULES = dict(
    fixed=(),
    pair=(STDP,),
    nearest=(pj.PairSTDP(1e-4, 1e-4, pairing="nearest"),),
    triplet=(pj.TripletSTDP(1e-5, 1e-5, 1e-5, 1e-5),),
    inhibitory=(pj.InhibitorySTDP(1e-4),),
    soft=(STDP, pj.SoftBounds(0.0, TOP)),
    decay=(STDP, pj.Decay(1e5)),
    reward=(STDP, pj.Modulate(REWARD, gain=1e-3, baseline=0.3)),
    normalise=(STDP, pj.Normalise(None, period=200.0)),
    gated=(STDP, pj.Gate(pj.Schedule([0.0, 50.0], [1.0, 0.0], period=100.0))),
    clopath=(pj.Clopath(1e-6, 1e-6),),
    calcium=(pj.GraupnerBrunel(),),
)
LAYOUTS = dict(dense=pj.Dense(), sparse=pj.Connect(0.1), in_degree=pj.Connect(in_degree=40))
DELAYS = dict(none=None, one=1.5, each=stats.uniform(0.1, 8.0))
SYNAPSES = dict(
    spike=pj.pre.spike,
    depressing=pj.TsodyksMarkram(),
    release=pj.Release(pj.pre.spike, 0.5, per_spike=True),
    alpha=pj.Alpha(pj.pre.spike, 2.0),
)


@dataclasses.dataclass
class Drawn:
    """One network, by the names of its parts."""

    inputs: int = 1000
    cells: int = 1000
    cell: str = "conductance"
    layout: str = "sparse"
    rule: str = "pair"
    axonal: str = "none"
    dendritic: str = "none"
    synapse: str = "spike"
    rate: float = RATE

    def network(self) -> pj.Network:
        cells = CELLS[self.cell](self.cells, np.linspace(0, 1, self.cells))
        options: dict[str, Any] = dict(
            connectivity=LAYOUTS[self.layout],
            axonal_delay=DELAYS[self.axonal],
            dendritic_delay=DELAYS[self.dendritic],
            synapse=SYNAPSES[self.synapse],
        )
        options |= dict(site="a") if self.cell == "receptor" else {}
        if stages := RULES[self.rule]:
            options["rule"] = pj.chain(*stages, pj.Clip(0.0, TOP))
        populations = dict(inputs=pj.Poisson(self.inputs, self.rate), reward=pj.Poisson(1, 2.0))
        link = pj.Projection("inputs", "cells", TOP / 4, **options)
        return pj.Network(populations | dict(cells=cells), dict(p=link), DT)

    def __str__(self) -> str:
        changed = (x for x in vars(self).items() if x[1] != getattr(Drawn, x[0]))
        return ", ".join(f"{name} {value}" for name, value in changed)


def draw(rng: np.random.Generator) -> Drawn:
    """Half of the delays and synapses are the plain ones."""

    def one_of(parts: Mapping[str, Any], plain: float = 0.0) -> str:
        return next(iter(parts)) if rng.random() < plain else str(rng.choice(list(parts)))

    inputs, cells = (int(x) for x in np.exp(rng.uniform(np.log(50), np.log(1500), 2)))
    parts = one_of(CELLS), one_of(LAYOUTS), one_of(RULES)
    return Drawn(inputs, cells, *parts, *(one_of(x, 0.5) for x in (DELAYS, DELAYS, SYNAPSES)))


class Timing(NamedTuple):
    """The CPU seconds, neuron steps and synaptic events of a run, and its engine."""

    seconds: float
    steps: float
    events: float
    engine: str


def timed(drawn: Drawn) -> Timing:
    """Time a direct call, without what it costs to begin one."""
    network = drawn.network()
    state, names = network.init(), ["inputs.spike", "cells.spike"]

    def run(duration: float) -> tuple[float, pj.Run]:
        start = time.process_time()
        found = pj.simulate(network, duration, state=state, record=names, every=SHORT)
        return time.process_time() - start, found

    brief = min(run(SHORT)[0] for _ in range(3))
    duration = SHORT * min(max(round(SECONDS / brief), 3), 50)
    seconds, found = min((run(duration) for _ in range(3)), key=lambda x: x[0])
    synapses, share = np.size(found.weights("p")), 1 - SHORT / duration
    pre, post = (float(found.records[x].sum(0).mean()) for x in names)  # Spikes of one neuron.
    events = synapses * (pre + post * (drawn.rule != "fixed"))
    steps = (drawn.inputs + drawn.cells) * duration / DT
    jax.clear_caches()
    return Timing(seconds - brief, steps * share, events * share, network.engines()["p"].name)


def options_alone(n: int, layout: str) -> dict[str, float]:
    """Return the time with each option, over that without. Weights are too small to matter."""
    stdp, clip = pj.PairSTDP(1e-7, 1e-7), pj.Clip(0.0, 2e-5)
    changes = dict(
        plain={},
        one_delay=dict(axonal_delay=DELAYS["one"]),
        period=dict(rule=pj.chain(stdp, pj.Normalise(None, period=500.0), clip)),
        alpha=dict(synapse=SYNAPSES["alpha"]),
        axonal_each=dict(axonal_delay=DELAYS["each"]),
        dendritic_each=dict(dendritic_delay=DELAYS["each"]),
    )
    cells = dict(inputs=pj.Poisson(n, RATE), cells=CELLS["conductance"](n, np.linspace(0, 1, n)))
    plain: dict[str, Any] = dict(rule=pj.chain(stdp, clip), connectivity=LAYOUTS[layout])
    links = {k: pj.Projection("inputs", "cells", 1e-5, **plain | x) for k, x in changes.items()}
    networks = {name: pj.Network(cells, dict(p=link), DT) for name, link in links.items()}
    states, best = {k: x.init() for k, x in networks.items()}, dict.fromkeys(networks, np.inf)
    for _, name in itertools.product(range(4), networks):
        start = time.process_time()
        pj.simulate(networks[name], 2e6 / n, state=states[name])
        best[name] = min(best[name], time.process_time() - start)
    return {name: round(x / best["plain"], 2) for name, x in best.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time random networks against their work.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--options", action="store_true", help="time single options instead")
    options = parser.parse_args()
    if options.options:
        for n, layout in itertools.product((100, 1000), ("sparse", "dense")):
            print(n, layout, options_alone(n, layout), flush=True)
        return
    plain = [timed(Drawn(rate=x)) for x in (1.0, 200.0)]
    prices = np.linalg.solve([[x.steps, x.events] for x in plain], [x.seconds for x in plain])
    print("{:.2f} ns for a neuron step, and {:.2f} ns for a synaptic event".format(*prices * 1e9))
    rng, costs = np.random.default_rng(options.seed), []
    for drawn in (draw(rng) for _ in range(options.count)):
        x = timed(drawn)
        costs.append((x.seconds / (prices @ [x.steps, x.events]), x.engine, str(drawn)))
    for cost, engine, parts in sorted(costs, reverse=True):
        print(f"{cost:7.1f}  {engine}  {parts}")
    print(f"Median {np.median([x[0] for x in costs]):.1f}, worst {max(costs)[0]:.1f}")


if __name__ == "__main__":
    main()
