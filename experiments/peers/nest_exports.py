"""Run exported rules in NEST: python nest_exports.py JOB RESULT."""

import json
import sys
from pathlib import Path
from typing import Any

import nest
import numpy as np
from nest_weights import population


def connect(job: dict[str, Any], name: str, *groups: Any, **options: Any) -> Any:
    """Load one exported module, and call its `connect`."""
    exec(job["sources"][name], module := {})
    return module["connect"](*groups, **options)


def shared(job: dict[str, Any], calls: list[tuple[str, dict[str, Any]]]) -> dict[str, Any] | str:
    """Put several exports onto the same cells. Return their weights, or else the refusal.

    The last also drives a neuron without a leak, whose voltage sums its input.
    """
    nest.ResetKernel()
    nest.resolution = job["dt"]
    pre, post = population(job["pre"], {}), population(job["post"], {})
    passive = nest.Create("iaf_psc_delta", params=dict(E_L=0.0, V_m=0.0, V_th=1e9, tau_m=1e9))
    try:
        made = [connect(job, name, pre, post, receptor_type=1, **x) for name, x in calls]
    except ValueError as error:
        return str(error)
    connect(job, calls[-1][0], pre, passive, **calls[-1][1])
    nest.Simulate(job["duration"])
    weights = [
        np.array(x.weight)[np.lexsort((x.source, x.target))].reshape(len(post), -1).tolist()
        for x in made
    ]
    return dict(weights=weights, v=passive.V_m)


def main(job_file: str, result_file: str) -> None:
    """Write the magnitudes of each case's final weights, as `[post][pre]`, and the scenes."""
    job, weights = json.loads(Path(job_file).read_text()), {}
    for name in job["sources"]:
        nest.ResetKernel()
        nest.resolution = job["dt"]
        pre, post = population(job["pre"], {}), population(job["post"], {})
        connect(job, name, pre, post, receptor_type=1)  # Input there does not make a parrot fire.
        nest.Simulate(job["duration"])
        weights[name] = [[abs(nest.GetConnections(i, j).weight) for i in pre] for j in post]
    scenes = {name: shared(job, calls) for name, calls in job["scenes"].items()}
    result = dict(version=nest.__version__, weights=weights, scenes=scenes)
    Path(result_file).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
