"""Time NEST's benchmark with 100 million synapses on one core and on two, here and in NEST.

python experiments/benchmarks/cores.py --out FILE [--nest]

Times are of the wall clock, so nothing else may run. Each case has processes of its own.
"""

import argparse
import json
import os
import resource
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
WARM_UP = 50.0  # ms. The first run compiles, and lets the network leave its initial state.
REPEATS = 5  # Of the same call, for us. NEST cannot go back to a state, and runs once.


def ours(job: dict[str, Any]) -> dict[str, float]:
    import jax

    if job["processes"] > 1:
        here = f"127.0.0.1:{job['port']}"
        jax.distributed.initialize(
            here, job["processes"], job["rank"], coordinator_bind_address=here
        )
    jax.config.update("jax_num_cpu_devices", job["cores"] // job["processes"])
    from networks import hpc

    import plasticity_jax as pj

    network = hpc.network(job["cells"], job["inputs"], devices=jax.devices("cpu"))
    state = pj.simulate(network, WARM_UP, record=pj.SpikeLog("cells"), progress=False).state
    options: dict[str, Any] = dict(state=state, record=pj.SpikeLog("cells"), progress=False)
    times = []

    def call() -> int:
        start = time.perf_counter()
        spikes = pj.simulate(network, job["duration"], **options).records["cells.spike"]
        times.append(time.perf_counter() - start)
        return int(spikes.count)

    spikes = [call() for _ in range(REPEATS)]
    return dict(seconds=min(times), slowest=max(times), spikes=spikes[0])


def in_nest(job: dict[str, Any]) -> dict[str, float]:
    import nest
    from networks import hpc_nest

    nest.local_num_threads = job["cores"]
    cells, recorder = hpc_nest.network(job["cells"], job["inputs"]), nest.Create("spike_recorder")
    nest.Connect(cells, recorder)
    with nest.RunManager():
        nest.Run(WARM_UP)
        start, before = time.perf_counter(), recorder.n_events
        nest.Run(job["duration"])
        seconds = time.perf_counter() - start
        return dict(seconds=seconds, slowest=seconds, spikes=recorder.n_events - before)


def case(tool: str, cores: int, processes: int, **job: Any) -> dict[str, float]:
    """Run one case. Memory is that of the largest process at its peak, building included."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        job |= dict(tool=tool, cores=cores, processes=processes, port=free.getsockname()[1])
    python = sys.executable if tool == "ours" else HERE.parents[1] / ".peers/nest/bin/python"
    commands = (
        [python, __file__, "--job", json.dumps(job | dict(rank=k))] for k in range(processes)
    )
    settings = os.environ | dict(PYNEST_QUIET="1")
    running = [subprocess.Popen(x, stdout=subprocess.PIPE, env=settings) for x in commands]
    found = [json.loads(x.communicate()[0].splitlines()[-1]) for x in running]
    row = dict(
        duration_ms=job["duration"],
        seconds_per_second=max(x["seconds"] for x in found) / job["duration"] * 1e3,
        slowest=max(x["slowest"] for x in found) / job["duration"] * 1e3,
        rate_hz=found[0]["spikes"] / job["cells"] / job["duration"] * 1e3,
        bytes_per_synapse=max(x["peak"] for x in found) / (job["cells"] * job["inputs"]),
    )
    print(tool, cores, processes, row, file=sys.stderr)
    return dict(tool=tool, cores=cores, processes=processes) | row  # pyright: ignore[reportReturnType]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="the JSON file to write")
    parser.add_argument("--nest", action="store_true", help="add NEST")
    parser.add_argument("--cells", type=int, default=11_250)
    parser.add_argument("--inputs", type=int, default=9000)
    parser.add_argument("--duration", type=float, default=200.0)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if job := options.job:
        found = (ours if job["tool"] == "ours" else in_nest)(job)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps(found | dict(peak=peak * (1 if sys.platform == "darwin" else 1024))))
        return
    size = dict(cells=options.cells, inputs=options.inputs)
    rows = [case("ours", *x, duration=options.duration, **size) for x in ((1, 1), (2, 1), (2, 2))]
    if options.nest:
        rows += [case("nest", x, 1, duration=options.duration, **size) for x in (1, 2)]
    if options.out:
        options.out.write_text(json.dumps(dict(format=1, **size, cases=rows), indent=1) + "\n")


if __name__ == "__main__":
    main()
