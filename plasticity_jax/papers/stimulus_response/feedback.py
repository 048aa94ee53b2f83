"""The pull as a signal that travels through the sheets, and a stimulus that can be masked.

The paper enables its cone directly, before the stimulus. Sections 4.2 and 7 ask what happens if
the network's own activity does that, and how long the stimulus must then last.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.episodes import LONGEST, by_sheet, episode_key
from plasticity_jax.papers.stimulus_response.model import StimulusResponse
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF
from plasticity_jax.papers.stimulus_response.records import Memory, Values
from plasticity_jax.papers.stimulus_response.sheets import by_slot, pull

RELAY_DELAY = 2.0  # ms for each sheet (section 7).
ORIGINS = ("instruction", "response", "any")


class Trial(NamedTuple):
    """The outcome of one showing of a stimulus."""

    memory: Memory
    enabled: Values  # [sheet, neuron]: when the pull arrived in ms, or -1.
    onset: Values  # [sheet, neuron]: the time of the first spike in ms, or -1.
    time: Values  # Until a new head fired, or the timeout.


class _Masked(BugmannLIF):
    """Falls silent at the time `stop`."""

    stop: pj.Number = pj.param(np.inf, "ms", at_least=0)

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        new, shown = super().step(state, inputs, tick), tick.time < self.stop
        onset = jnp.where(shown, new["onset"], state["onset"])
        return new | dict(spike=new["spike"] & shown, onset=onset)


class _Relay(pj.Neuron):
    """Fires once, at its first input or at once if `primed`, and is `enabled` from then on."""

    allowed: pj.Array | bool = True
    primed: pj.Array | bool = False

    sites: ClassVar[tuple[str, ...]] = ("soma",)

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return dict(spike=np.zeros(self.n, bool), onset=-np.ones(self.n))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        spike = self.allowed & (self.primed | (inputs["soma"] > 0)) & (state["onset"] < 0)
        return dict(spike=spike, onset=jnp.where(spike, tick.time, state["onset"]))

    def signals(self, state: pj.NeuronState) -> dict[str, pj.Array]:
        return super().signals(state) | dict(enabled=state["onset"] >= 0)


def show(
    model: StimulusResponse,
    memory: Memory,
    stimulus: ArrayLike,
    response: ArrayLike,
    origin: str,
    *,
    persistence: float = np.inf,
    seed: pj.Seed = 0,
) -> Trial:
    """Show a stimulus for `persistence` ms, let one tree grow until a new head fires, and prune.

    The `origin` of the pull is the `instruction`, which enables the best head's cone from the
    start; the `response`, whose spikes send the pull down that cone; or `any` active neuron, which
    pulls on all its free inputs, and they on theirs. A new head is wired to the `response`.
    """
    pj.require(origin in ORIGINS, f"origin must be one of {', '.join(ORIGINS)}, not {origin!r}.")
    shown, wanted = (np.ravel(np.asarray(x, bool)) for x in (stimulus, response))
    switches = origin == "instruction", origin == "any"
    return _show(model, memory, shown, wanted, *switches, float(persistence), pj.random_key(seed))


@pj.precise
@pj.jit
def _show(
    model: StimulusResponse,
    memory: Memory,
    stimulus: np.ndarray,
    response: np.ndarray,
    instructed: bool,
    recursive: bool,
    persistence: float,
    seed: pj.Array,
) -> Trial:
    """Run the sheets beside a population `pull`, which has one relay for each of their neurons.

    A neuron learns once its relay has fired. A relay is set off from the sheet above, by a neuron
    there that may `call`, or by another relay. `allowed` marks those that can fire at all. All
    three origins differ only in these masks, and so share one compilation.
    """
    fields, (sheets, n), number = model.fields, memory.tree.shape, memory.rounds + 1
    sheet, free = np.arange(sheets).repeat(n), memory.tree[1:-1] == 0
    allowed = jnp.where(recursive, free, pull(fields, free, response, model.procedure) > 0)
    allowed = jnp.pad(allowed, ((1, 1), (0, 0))).ravel()
    plain = model.network(memory.w, stimulus, allowed.reshape(sheets, n))
    cells = _Masked(**vars(plain.populations["cells"]), stop=jnp.where(sheet, np.inf, persistence))
    above = np.concatenate([fields.sources + (k + 1) % sheets * n for k in range(sheets)])
    down = partial(
        pj.Projection,
        target="pull",
        connectivity=pj.FanIn(above, np.tile(np.asarray(fields.mask), (sheets, 1))),
        axonal_delay=RELAY_DELAY - model.dt,
    )
    calling = recursive | (sheet[above] == sheets - 1)
    feedback = dict(call=down("cells", w=jnp.where(calling, 1.0, 0.0)), relay=down("pull", w=1.0))
    populations: dict[str, pj.Neuron] = dict(
        cells=cells, pull=_Relay(sheets * n, allowed, instructed)
    )
    network = pj.Network(populations, plain.projections | feedback, model.dt)
    heads, steps = allowed & (sheet == sheets - 2), jnp.round(model.timeout / model.dt)

    def over(view: pj.View) -> pj.Array:
        return (view.state.step >= steps) | (view["cells.fired"] & heads).any()

    end = pj.simulate(network, LONGEST, episode_key(seed, number), until=over).state
    (w, onset), enabled = by_sheet(end, sheets), end.populations["pull"]["onset"].reshape(sheets, n)
    # Consolidation takes back the outputs of the heads that do not survive.
    outputs = by_slot(fields, enabled[-2] >= 0) & response[:, None]
    grown = Memory(w.at[-1].set(jnp.where(outputs, model.w0, w[-1])), memory.tree, number)
    after = model.consolidate(grown, stimulus, (enabled[1:-1] >= 0) * 1.0, onset >= 0, number)
    return Trial(after, enabled, onset, (end.step - 1) * model.dt)
