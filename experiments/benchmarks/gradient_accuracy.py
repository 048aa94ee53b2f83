"""Compare the surrogate gradient of a mean rate with a wide finite difference.

    python experiments/benchmarks/gradient_accuracy.py [CASE ...]

Each case scales one parameter. Slopes are in Hz for a change of 100%, and the difference is taken
between 85% and 115%. Each figure is the mean over the seeds, with its standard error. The
gradient's is over the seeds that were not refused for running away, whose number is shown.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF

SEEDS, WIDE, DURATION = 8, 0.15, 2000.0
Build = Callable[[pj.Number, pj.Seed], pj.Network]


def driven(cell: pj.Neuron, dt: float = 0.5) -> Build:
    """One cell with 40 Poisson inputs of 40 Hz, whose weight is the parameter."""
    cells = dict(inputs=pj.Poisson(40, 40.0), cells=cell)
    return lambda w, _: pj.Network(cells, dict(p=pj.Projection("inputs", "cells", w)), dt)


def song(ratio: pj.Number, seed: pj.Seed) -> pj.Network:
    """STDP onto one cell, ten times as fast as published. The parameter is its depression."""
    model = pj.replace(pj.Song(a_plus=1e-3, dt=0.5), depression_ratio=ratio, surrogate=2.0)
    return model.network(seed)


def vogels(name: str, width: float = 2.0, **settings: float) -> Build:
    """A recurrent network with inhibitory plasticity."""
    model = pj.replace(pj.Vogels(n_cells=200, p=0.1, dt=0.5), surrogate=width, **settings)
    return lambda x, seed: pj.replace(model, {name: x}).network(seed)


def excitatory(w: float) -> Build:
    """Forty cells that excite each other. The parameter is the weight of their Poisson input."""
    cells = dict(inputs=pj.Poisson(200, 10.0), cells=pj.ConductanceLIF(40, surrogate=2.0))
    loop = pj.Projection("cells", "cells", w, connectivity=pj.Connect(p=0.25), axonal_delay=1.0)

    def build(x: pj.Number, _: pj.Seed) -> pj.Network:
        drive = pj.Projection("inputs", "cells", x, connectivity=pj.Connect(p=0.5))
        return pj.Network(cells, dict(p=drive, r=loop), 0.5)

    return build


def izhikevich(preset: str, width: float = 2.0) -> Build:
    """One cell of a type, at the author's step."""
    return driven(pj.Izhikevich.preset(preset, surrogate=width), dt=1.0)


CASES: dict[str, tuple[Build, tuple[float, ...]]] = {
    "ConductanceLIF": (driven(pj.ConductanceLIF(surrogate=2.0)), (0.22, 0.3, 0.8)),
    "CurrentLIF": (driven(pj.CurrentLIF(surrogate=2.0)), (0.7, 1.0, 2.0)),
    "AdEx": (driven(pj.AdEx(surrogate=2.0)), (1.5, 2.0, 4.0)),
    "Izhikevich, regular": (izhikevich("regular_spiking"), (2.0, 4.0, 10.0)),
    "Izhikevich, fast": (izhikevich("fast_spiking"), (2.0, 4.0, 10.0)),
    "Izhikevich, chattering": (izhikevich("chattering"), (2.0, 4.0, 10.0)),
    "Izhikevich, chattering, wide": (izhikevich("chattering", 20.0), (2.0, 4.0, 10.0)),
    "BugmannLIF": (driven(BugmannLIF(surrogate=0.5)), (0.32, 0.4, 0.6)),
    "SpikeResponse": (driven(SpikeResponse(surrogate=2.0)), (2.5, 3.0, 4.0)),
    "Song, depression": (song, (1.05,)),
    "Vogels, current": (vogels("current"), (200.0,)),
    "Vogels, learning rate": (vogels("eta", w0=3.0), (0.3,)),
    "Vogels, current, narrow": (vogels("current", 0.7), (200.0,)),
    "Vogels, learning rate, narrow": (vogels("eta", 0.7, w0=3.0), (0.3,)),
    "Excitatory loop": (excitatory(1.0), (0.3,)),
    "Excitatory loop, strong": (excitatory(2.0), (0.3,)),
    "Vogels, weak synapses, learning rate": (vogels("eta", w0=1.0, w_exc=0.3, w_inh=3.0), (0.03,)),
}


def compare(name: str) -> None:
    """Print a row for each value of a case's parameter."""
    build, values = CASES[name]

    def rate(x: pj.Number, seed: pj.Seed) -> jax.Array:
        network = build(x, seed)
        record = "cells.spike" if "cells" in network.populations else "cell.spike"
        run = pj.simulate(network, DURATION, seed, record=record, every=DURATION)
        return run.records[record].mean() * 1e3 / DURATION

    linear = jax.jit(lambda x, seed: jax.jvp(lambda x: rate(x, seed), (x,), (x,)))
    for x in values:
        scaled = x * np.array([1, 1 - WIDE, 1 + WIDE])
        at, low, high = np.array(
            [[linear(y, seed) for seed in range(SEEDS)] for y in scaled], float
        )
        kept, wide = at[np.isfinite(at[:, 1]), 1], (high[:, 0] - low[:, 0]) / (2 * WIDE)
        ratio = f"{kept.mean() / wide.mean():.2g}" if kept.size else "-"
        row = name, f"{x:g}", f"{at[:, 0].mean():.1f}", shown(kept), shown(wide), ratio, kept.size
        print("|", " | ".join(map(str, row)), "|", flush=True)


def shown(values: np.ndarray) -> str:
    """A mean with its standard error."""
    if values.size < 2:
        return f"{values[0]:.3g}" if values.size else "-"
    return f"{values.mean():.3g} ± {values.std(ddof=1) / values.size**0.5:.2g}"


if __name__ == "__main__":
    print("| Case | Parameter | Rate (Hz) | Gradient | Difference | Ratio | Not refused |")
    for name in sys.argv[1:] or CASES:
        compare(name)
