"""Measure what the manual says of real cells: agreement with NEURON, convergence in dt, and cost.

    python experiments/dendrites.py [FILE.swc NEURON.json]

The second file comes from experiments/peers/neuron_voltages.py. By default, both are those that
ship with the project.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import plasticity_jax as pj
from plasticity_jax import dendrites

STORED = Path(__file__).resolve().parents[1] / "tests/dendrites/neuron_voltages.json"


def against_neuron(
    stored: dict[str, Any], name: str, cell: dendrites.JaxleyCell, dt: float = 0.025
) -> dict[str, float]:
    """Run one of NEURON's cases, and return the largest differences over its four places."""
    case, distances = stored["cases"][name], cell.reach * np.array(stored["places"])
    cell = pj.replace(cell, distance=distances[-1], max_step=dt)
    # What is sent in one step acts over the next, and the state after step k is that of (k + 1) dt.
    onsets = np.full(max(len(x["pulses"]) for x in stored["cases"].values()), np.inf)
    onsets[: len(case["pulses"])] = case["pulses"]  # Padded, so that all cases compile once.
    pulses = np.add.outer(onsets, np.arange(round(2 / dt)) * dt).ravel()
    times = dict(pulses=pulses, exc=[case["exc"][0]], gaba=[case["gaba"][0]])
    sources = {k: pj.SpikeTimes(1, np.maximum(np.subtract(x, dt), 0)) for k, x in times.items()}
    links = dict(
        electrode=pj.Projection("pulses", "cell", case["current"], site="current"),
        distal=pj.Projection("exc", "cell", case["exc"][1]),
        somatic=pj.Projection(
            "gaba", "cell", case["gaba"][1], site="gaba", compartments=cell.at(0)
        ),
    )
    network = pj.Network(sources | dict(cell=cell), links, dt, engine="clock")
    records = pj.simulate(network, stored["duration"], record=["cell.exc.v", "cell.spike"]).records
    path = np.unique(cell.at(np.linspace(0, cell.reach, 2000)))
    path = path[cell.distances[path].argsort()]
    shares = np.array([np.interp(distances, cell.distances[path], x) for x in np.eye(len(path))])
    v, every = (
        (np.asarray(records["cell.exc.v"])[:, 0, path] @ shares).T,
        round(stored["every"] / dt),
    )
    spikes, theirs = dt * (1 + np.flatnonzero(records["cell.spike"])), np.array(case["spikes"])
    peaks = np.array(case["peaks"])
    return dict(
        rms=np.sqrt(np.mean((v[:, every - 1 :: every] - case["v"]) ** 2, axis=1)).max(),
        peak_percent=100 * np.abs((v.max(1) - peaks) / (peaks + 70)).max(),
        first_spike=abs(spikes[0] - theirs[0]) if len(spikes) and len(theirs) else 0.0,
        extra_spikes=len(spikes) - len(theirs),
    )


def cost(cell: dendrites.JaxleyCell) -> dict[str, float]:
    """Return the CPU time of a step in µs: of the cell alone, and with 1,000 plastic synapses."""
    networks, steps = {"bare": pj.Network(dict(cell=cell), dt=0.025)}, 8000
    for rule in (pj.PairSTDP(), pj.Clopath(), pj.DifferentialHebb(1e-5)):
        plastic = pj.chain(rule, pj.Clip(0.0, 1.0))
        link = pj.Projection(
            "inputs", "cell", 0.1, plastic, site="exc", compartments=cell.place(1000)
        )
        cells = dict(inputs=pj.Poisson(1000, 10.0), cell=cell)
        networks[type(rule).__name__] = pj.Network(cells, dict(synapses=link), 0.025)
    best = dict.fromkeys(networks, np.inf)
    for _ in range(6):  # The first round compiles.
        for name, network in networks.items():
            start = time.process_time()
            jax.block_until_ready(pj.simulate(network, steps * 0.025, precision="float32").state)
            best[name] = min(best[name], 1e6 * (time.process_time() - start) / steps)
    return best


def show(label: str, found: dict[str, Any]) -> None:
    """Print one line of results."""
    print(f"{label}:", ", ".join(f"{name} {float(x):.3g}" for name, x in found.items()), flush=True)


def main() -> None:
    """Print every figure."""
    file, reference = sys.argv[1:] or (dendrites.EXAMPLE_SWC, STORED)
    stored = json.loads(Path(reference).read_text())
    for name, case in stored["cases"].items():
        cell = dendrites.pyramidal(file, active=case["active"])
        show(f"{name}, {cell.cell}", against_neuron(stored, name, cell))
    for distance in (50, 300, 700, 890):
        show(f"{distance} µm", dendrites.DendriticWindow(file, distance)())
    for dt in (0.1, 0.05, 0.025, 0.0125, 0.00625):
        show(f"300 µm, dt {dt}", dendrites.DendriticWindow(file, 300, dt=dt)())
    show("µs a step", cost(dendrites.pyramidal(file)))


if __name__ == "__main__":
    main()
