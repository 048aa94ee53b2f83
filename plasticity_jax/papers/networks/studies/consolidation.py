"""Only an old memory survives a tetanus: Zenke, Agnes & Gerstner (2015), Nat Commun 6:6922.

Each weight is drawn towards its anchor, a slow variable with one stable value at 0 and one near
0.5. The anchor in turn follows the weight, over 20 minutes. A tetanus, here 10 s of fast firing,
drives the weights to their anchors, so only what the anchors have taken up survives it.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.plot import GREY

DEPARTURES = [
    "The paper's recurrent network of 5120 cells is not run. The rule, with its published values, "
    "is put on 80 inputs to one default ConductanceLIF, in a protocol made for this report. The "
    "quick form consolidates ten times as fast.",
]

_BLOCK = 30_000.0  # ms
_REHEARSED = np.arange(80) < 40
_TETANUS = 600.0  # pA; it makes the cell fire at about 120 Hz.


class _Memory(NamedTuple):
    """Mean weights are those of the rehearsed inputs, and of the others."""

    before: np.ndarray
    after: np.ndarray
    response: float  # Hz, to the pattern, after the tetanus.


def _network(rule: pj.Rule, pattern: float, current: float) -> pj.Network:
    """The pattern is shown for 1 s in every 5 s, and the current flows for 10 s of a block."""
    rates = pj.Schedule(
        np.array([0, 1000]), 2 + np.outer([pattern, 0.0], _REHEARSED), period=5000.0
    )
    pulse = pj.Schedule(np.array([0, 10_000]), np.array([current, 0]), period=_BLOCK)
    cell = pj.ConductanceLIF(current=pulse)
    link = pj.Projection("inputs", "cell", 0.3, pj.chain(rule, pj.Clip(0.0, 5.0)), site="exc")
    return pj.Network(dict(inputs=pj.Poisson(80, rates), cell=cell), dict(p=link), dt=1.0)


def _means(x: pj.Array) -> np.ndarray:
    return np.asarray(x).reshape(2, -1).mean(1)


def _block(network: pj.Network, state: pj.State) -> pj.Run:
    return pj.simulate(network, _BLOCK, state=state, record=["cell.spike", "p.anchor"], every=1e3)


def _rehearse(rule: pj.Rule, seed: int, blocks: int) -> tuple[np.ndarray, _Memory, _Memory]:
    """Return the weights and anchors after each block, and the memory after the first and last."""
    showing, tetanus = _network(rule, 38.0, 0.0), _network(rule, 0.0, _TETANUS)

    def tested(state: pj.State) -> _Memory:
        after = _block(tetanus, state).state
        response = float(_block(showing, after).records["cell.spike"][0, 0])
        return _Memory(_means(state.weights("p")), _means(after.weights("p")), response)

    first = run = _block(showing, showing.init(seed))
    course = []
    for block in range(blocks):
        run = _block(showing, run.state) if block else run
        course.append([_means(run.weights("p")), _means(np.asarray(run.records["p.anchor"])[-1])])
    return np.array(course), tested(first.state), tested(run.state)


def _summary(memories: list[_Memory], age: str) -> dict[str, object]:
    return {
        f"{age}, before": pj.mean_sd([x.before[0] for x in memories]),
        f"{age}, after": pj.mean_sd([x.after[0] for x in memories]),
        f"{age}, response (Hz)": pj.mean_sd([x.response for x in memories]),
    }


def _erased(memory: _Memory) -> bool:
    return memory.before[0] > 0.25 and memory.after[0] < 0.1


def _draw(figure: Figure, data: Any) -> None:
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    for kind, (name, style) in enumerate(dict(weight="-", anchor="--").items()):
        for group, inputs in enumerate(("Rehearsed", "Other")):
            means = np.asarray(data["course"])[:, :, kind, group].T
            lines = left.plot(data["time_min"], means, f"C{group}{style}", linewidth=0.7)
            lines[0].set_label(f"{inputs}: {name}")
    left.set(title="Rehearsal", xlabel="Time (min)", ylabel="Mean weight (nS)")
    for k, pairs in enumerate(data["tetanus"].values()):
        right.plot([k - 0.25, k + 0.25], np.transpose(pairs), "C0o-", linewidth=0.7, markersize=3)
    right.set_xticks(range(len(data["tetanus"])), list(data["tetanus"]))
    right.set(title="Before and after a tetanus")
    for axes in (left, right):
        axes.axhline(0.25, color=GREY, linewidth=0.6, zorder=0)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def study(settings: pj.Settings) -> pj.Findings:
    """Show a pattern for 30 s or for an hour, and then make the cell fire hard without it."""
    seeds, blocks = settings.seeds(5, quick=2), settings.pick(120, quick=12)
    rule = pj.Consolidation(tau_anchor=1e4 * blocks)  # A third of the rehearsal: 20 minutes.
    course, young, old = map(list, zip(*(_rehearse(rule, x, blocks) for x in seeds), strict=True))
    loose = [_rehearse(pj.replace(rule, tau_anchor=np.inf), seed, blocks)[2] for seed in seeds]
    claim = pj.Claim(
        id="consolidation",
        statement="A tetanus erases a memory of 30 s, and leaves one of an hour "
        "(Zenke et al. 2015)",
        published="weights consolidate at 0 or near 0.5, with a time constant of 20 minutes",
        criterion="in every seed, the rehearsed weights fall from above 0.25 to below 0.1 if "
        "young, and stay within 0.15 of 0.5 if old, with the others below 0.1",
        measured=_summary(young, "young") | _summary(old, "old"),
        n=len(seeds),
        passed=all(map(_erased, young))
        and all(abs(x.after[0] - 0.5) < 0.15 and x.after[1] < 0.1 for x in old),
        fitted=["a protocol made for this report, on one neuron"],
    )
    control = claim.control(
        id="consolidation-frozen",
        statement="With the anchors held at 0, the old memory is erased too",
        criterion="in every seed, the rehearsed weights fall from above 0.25 to below 0.1",
        measured=_summary(loose, "old"),
        passed=all(map(_erased, loose)),
    )
    groups = {"Young": young, "Old": old, "Old, no\nconsolidation": loose}
    data = dict(
        time_min=np.arange(1, blocks + 1) * _BLOCK / 6e4,
        course=np.array(course),
        tetanus={name: [[x.before[0], x.after[0]] for x in own] for name, own in groups.items()},
    )
    caption = "Mean weights of each seed. The grey line is the barrier between the two wells."
    return pj.Findings([claim, control], [pj.Figure("consolidation", caption, _draw, data)])
