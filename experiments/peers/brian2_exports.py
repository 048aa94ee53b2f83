"""Run exported rules in Brian2: python brian2_exports.py JOB RESULT."""

import json
import sys
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np

CELL = """v = (-55 + 25 * sin(t / (7 * ms) + i)) * mV : volt
          rate = 10 + 8 * cos(t / (11 * ms) + i) : 1
          reward_spike = rewards(t) : 1"""


def cells(job: dict[str, Any], side: str, scene: dict[str, Any]) -> Any:
    """Return neurons that fire the given trains, with a voltage, a rate, and a sum of input."""
    dt = scene.get(f"{side}_dt", job["dt"])
    steps, tables = round(job["duration"] / dt), {}
    for name, trains in dict(raster=job[side], rewards=[job["rewards"]]).items():
        table = np.zeros((steps, len(trains)))
        for k, train in enumerate(trains):
            table[np.rint(np.array(train) / dt).astype(int), k] = 1
        tables[name] = b2.TimedArray(table.squeeze(), dt * b2.ms)
    own = [*(f"total{k}" for k in range(len(job["sources"]))), *scene.get(side, [])]
    model = "\n".join([CELL, *(f"{name} : 1" for name in own)])
    options = dict(threshold="raster(t, i) > 0", namespace=tables, dt=dt * b2.ms)
    return b2.NeuronGroup(len(job[side]), model, **options)


def run(job: dict[str, Any], scene: dict[str, Any]) -> dict[str, Any] | str:
    """Put a scene's exports onto the same cells. Return what they did, or else the refusal."""
    if job["mode"] == "cpp_standalone":
        b2.device.reinit()
        b2.set_device(job["mode"], directory=None)
    b2.defaultclock.dt = scene.get("default_dt", job["dt"]) * b2.ms
    pre, post, links = cells(job, "pre", scene), cells(job, "post", scene), {}
    for k, name in enumerate(scene["cases"]):
        exec(job["sources"][name], module := {})
        try:
            links[name] = module["connect"](pre, post, f"total{k}_post += w_sent")
        except ValueError as error:
            return str(error)
    b2.Network(pre, post, *links.values()).run(job["duration"] * b2.ms, namespace=post.namespace)
    weights = {name: x.w[:].reshape(len(pre), len(post)).T.tolist() for name, x in links.items()}
    received = {name: getattr(post, f"total{k}")[:].tolist() for k, name in enumerate(links)}
    groups = dict(pre=pre, post=post)
    own = [getattr(x, name)[:] for side, x in groups.items() for name in scene.get(side, [])]
    return dict(weights=weights, received=received, neurons_untouched=not any(map(np.any, own)))


def main(job_file: str, result_file: str) -> None:
    """Write each case's final weights, as `[post][pre]`, what each target received, and scenes."""
    job = json.loads(Path(job_file).read_text())
    if job["mode"] != "cpp_standalone":
        b2.prefs.codegen.target = job["mode"]
    plain = run(job, dict(cases=job["sources"]))
    assert isinstance(plain, dict), plain
    scenes = {name: run(job, scene) for name, scene in job["scenes"].items()}
    Path(result_file).write_text(json.dumps(plain | dict(version=b2.__version__, scenes=scenes)))


if __name__ == "__main__":
    main(*sys.argv[1:])
