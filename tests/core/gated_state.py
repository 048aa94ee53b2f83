"""The network of the state in fixtures/, and the program that wrote it.

It was run at commit eb4dba3, whose states (format 2) hold neither notes nor the mean of a gate. It
saves the state after 25 ms, in the middle of a period, and the weights and sources 35 ms later.
The gates are constant, so that their mean is what that version read in a period's last step.
"""

from pathlib import Path

import jax
import numpy as np

import plasticity_jax as pj

STATE, LATER = (Path(__file__).parent / "fixtures" / f"gated_{x}.npz" for x in ("state", "later"))


def network():
    rng = np.random.default_rng(0)
    graph = pj.Sparse(*np.nonzero(rng.random((20, 4)) < 0.7), 20, 4)
    level = pj.Gate(pj.LowPass(pj.Signal("phase.on"), 5.0))
    rules = dict(
        scaled=pj.chain(pj.PairSTDP(0.1, 0.1), pj.Normalise(30.0, period=10.0), level),
        rewired=pj.chain(pj.Rewire(5.0, 1.0, 30.0, grow=30.0, period=10.0), pj.Gate(0.5)),
    )
    populations = dict(
        inputs=pj.SpikeTimes(20, rng.permutation(120) * 0.5, rng.integers(20, size=120)),
        cells=pj.ConductanceLIF(4, current=300.0),
        phase=pj.Clamp(1, dict(on=0.25)),
    )
    links = {
        name: pj.Projection("inputs", "cells", 3.0, rule, graph, axonal_delay=2.0)
        for name, rule in rules.items()
    }
    return pj.Network(populations, links, dt=0.5)


def outcome(state):
    end = pj.simulate(network(), 35.0, state=state).state
    return {name: end.read(name) for name in ("scaled.w", "rewired.w", "rewired.source")}


if __name__ == "__main__":
    with jax.enable_x64():
        state = pj.simulate(network(), 25.0).state
        pj.save_state(STATE, state, network())
        np.savez(LATER, **outcome(state))
