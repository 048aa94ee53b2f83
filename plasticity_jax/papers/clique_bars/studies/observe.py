"""What the studies share: the three settings, and recordings of a running network."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Claim, Probe, State, View, jit, precise, replace, simulate
from plasticity_jax.papers.clique_bars.model import (
    AUTHOR,
    CEILING,
    FITTED,
    CliqueModel,
    Trained,
    start,
)
from plasticity_jax.papers.clique_bars.parts.depletion import Reservoir
from plasticity_jax.papers.clique_bars.parts.patterns import RandomBars

EVERY = 10.0  # ms between samples.
DURATION = 30_000.0  # ms in one recording.

FITTED_DYNAMICS = ("fitted: w, w_link, z, tau_x, u_max, tau_u, tau_phi",)
FITTED_ALL = (
    *FITTED_DYNAMICS,
    "fitted: tau_v, tau_decay, v_ina, v_act, t_on, t_off, presentations",
)
SCALING = (*FITTED_ALL, "departure: bias, at 1.25 times the predicted value (fitted)")


class Setting(NamedTuple):
    """A preset, the suffix of its claims, and its fitted values and departures."""

    label: str
    suffix: str
    model: CliqueModel
    fitted: tuple[str, ...]

    def row(self, name: str, n: int, counted: str = "-author") -> partial[Claim]:
        """Start this setting's row of a claim. It goes under the row with the suffix `counted`."""
        under = None if self.suffix == counted else name + counted
        return partial(Claim, id=name + self.suffix, variant_of=under, n=n, fitted=self.fitted)


FITTED_VALUES = Setting("Poster's rule, fitted values", "", FITTED, FITTED_ALL)
WITH_CEILING = Setting(
    "With ceiling", "-ceiling", CEILING, (*FITTED_ALL, "departure: v_max = 0.25")
)
AUTHORS_VALUES = Setting("Author's values", "-author", AUTHOR, ())


def frozen(model: CliqueModel) -> CliqueModel:
    """Turn learning off."""
    return replace(model, tau_v=np.inf, tau_decay=np.inf)


def without_depletion(model: CliqueModel) -> CliqueModel:
    """Hold u and φ at 1."""
    return replace(model, u_max=1.0, tau_phi=np.inf)


def without_c(model: CliqueModel) -> CliqueModel:
    """Hold c at 1, by putting both targets out of reach. A ceiling keeps the weights finite."""
    return replace(model, v_ina=1e12, v_act=1e12, v_max=1e6)


def recovered(runs: list[Trained]) -> np.ndarray:
    """Return the number of patterns that each run recovered."""
    return np.array([run.score.recovered for run in runs])


def darkness(model: CliqueModel) -> RandomBars:
    """Return a stimulus in which every pattern is blank."""
    return replace(model.bars(), mean_bars=0.0)


def untrained(model: CliqueModel, seed: int) -> State:
    """Return the initial state on the bars problem."""
    return start(model, np.uint32(seed), model.bars())


def reservoir(state: State, projection: str) -> Reservoir:
    """Return u and φ of each neuron's synapses in a projection."""
    synapse = state.projections[projection].synapse
    return jax.tree.leaves(synapse, is_leaf=lambda x: isinstance(x, Reservoir))[0]


@precise
@jit
def _watch(
    model: CliqueModel, state: State, stimulus: RandomBars
) -> tuple[State, dict[str, Array]]:
    def sample(view: View) -> dict[str, Array]:
        u, phi = reservoir(view.state, "inhibitory")
        return dict(
            activity=model.cliques.means(view["cells.rate"]),
            inhibition=model.cliques.means(u * phi),
            step=jnp.abs(view["cells.change"]).max(),
            pattern=view["retina.pattern"],
            w=view["sensory.w"],
        )

    def update(view: View) -> Array:
        """Sum |dw / w| of this step over all synapses. It is a product of one factor a side."""
        rate = view["sensory.slope"] * view["sensory.c"] / model.tau_v - 1 / model.tau_decay
        return model.dt * jnp.abs(rate).sum() * view["sensory.input"].sum()

    record = dict(all=sample, update=Probe(update, reduce="sum"))
    run = simulate(model.network(0, stimulus), DURATION, state=state, record=record, every=EVERY)
    return run.state, run.records["all"] | dict(update=run.records["update"])


def watch(
    model: CliqueModel, state: State, stimulus: RandomBars, every: float = EVERY, spans: int = 1
) -> dict[str, np.ndarray]:
    """Run for `spans` times 30 s, and sample at the end of every `every` ms.

    Returns each clique's mean `activity` and `inhibition` (its u·φ), the largest `step` of any
    rate, the latest `pattern`, the sensory weights `w`, and their `update`: |dw / w|, summed over
    the synapses and over the steps since the last sample.
    """
    stride, parts = round(every / EVERY), []
    for _ in range(spans):
        state, records = _watch(model, state, stimulus)
        part = {k: np.asarray(x)[stride - 1 :: stride].copy() for k, x in records.items()}
        parts.append(part | dict(update=np.asarray(records["update"]).reshape(-1, stride).sum(1)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def bars_in(patterns: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Say which bars each pattern holds, as `[pattern, bar]`."""
    return patterns @ masks.T == masks.sum(1)
