"""Negative controls: the model with one ingredient taken away must learn no bar."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import plasticity_jax as pj
from plasticity_jax.papers.clique_bars.measures import score
from plasticity_jax.papers.clique_bars.model import FITTED, CliqueModel, fields_of
from plasticity_jax.papers.clique_bars.parts.patterns import RandomBars
from plasticity_jax.papers.clique_bars.pulses import present
from plasticity_jax.papers.clique_bars.studies import observe


def _permutation(key: jax.Array, n: int) -> jax.Array:
    """Return a random order of `n` items: the ranks of `n` random numbers."""
    draws = jax.random.bits(key, (n,), np.uint32)
    return (draws[:, None] > draws).sum(1, dtype=np.int32)


class _ScrambledBars(RandomBars):
    """Bars whose pixels are permuted if `scrambled` is 1: as much light, and no structure."""

    scrambled: pj.Number = pj.param(0.0)

    def draw(self, key: jax.Array) -> jax.Array:
        pattern = super().draw(key)
        order = _permutation(jax.random.fold_in(key, 1), self.n)
        return jnp.where(self.scrambled, pattern[order], pattern)


class _FalseGate(pj.Filter):
    """What the rule sees in place of the rate's slope: another neuron's, or a constant.

    The state says whose slope each neuron gets. If `shuffled`, it is drawn anew every `period`.
    """

    period: pj.Number = pj.param(unit="ms")
    shuffled: pj.Number = pj.param()
    constant: pj.Number = pj.param()

    def init(self, x: pj.Array, tick: pj.Tick) -> np.ndarray:
        return np.arange(len(x), dtype=np.int32)

    def step(self, state: pj.Array, x: pj.Array, tick: pj.Tick) -> tuple[pj.Array, pj.Array]:
        due = (tick.step % tick.steps(self.period) == 0) & (self.shuffled != 0)
        order = lax.cond(due, lambda: _permutation(tick.key, len(x)), lambda: state)
        return order, jnp.where(self.constant != 0, self.constant, x[order])


class Lesion(pj.Module):
    """The model with lesions. Each is switched on by a number, so all share one compilation.

    Args:
        constant_gate: If not 0, the rule sees this in place of the rate's slope (per ms).
        shuffled_gate: If 1, the rule sees another neuron's slope, drawn for each presentation.
        scrambled: If 1, the pixels of each pattern are permuted.
        afferent_scale: If 0, the sensory input reaches the rule and not the neurons.
    """

    model: CliqueModel = FITTED
    constant_gate: pj.Number = pj.param(0.0)
    shuffled_gate: pj.Number = pj.param(0.0)
    scrambled: pj.Number = pj.param(0.0)
    afferent_scale: pj.Number = pj.param(1.0)

    def network(self) -> pj.Network:
        """Build the network with its lesions."""
        model = self.model
        timing = dict(t_on=model.t_on, t_off=model.t_off)
        bars = _ScrambledBars(model.bars().side, scrambled=self.scrambled, **timing)
        period = model.t_on + model.t_off
        gate = _FalseGate(pj.post.slope, period, self.shuffled_gate, self.constant_gate)
        return pj.replace(model.network(0, bars), slope=gate, afferent_scale=self.afferent_scale)


@pj.precise
@pj.jit
def train_lesioned(lesion: Lesion, state: pj.State) -> pj.State:
    """Train from the initial state of the intact model."""
    network = lesion.network()
    first = network.init(state.seed).edit({"sensory.w": state.weights("sensory")})
    return present(network, first, lesion.model.presentations)[0]


LESIONS = {
    "no-learning": ("learning is off", Lesion(observe.frozen(FITTED))),
    "constant-gate": ("ẏ is replaced by 0.005 per ms", Lesion(constant_gate=0.005)),
    "shuffled-gate": ("ẏ is permuted over the neurons", Lesion(shuffled_gate=1)),
    "no-c": ("c is 1", Lesion(observe.without_c(FITTED))),
    "no-stp": ("there is no short-term plasticity", Lesion(observe.without_depletion(FITTED))),
    "no-steering": ("ΔE does not reach the neurons", Lesion(afferent_scale=0)),
    "scrambled": ("the pixels of each pattern are permuted", Lesion(scrambled=1)),
}


def controls(settings: pj.Settings) -> pj.Findings:
    """Train with each lesion in turn."""
    seeds, masks, claims = settings.seeds(8, quick=1), FITTED.bars().masks(), []
    length = settings.pick(FITTED.presentations, 4000)
    for name, (fault, lesion) in LESIONS.items():
        lesion = pj.replace(lesion, presentations=length)
        ends = [train_lesioned(lesion, observe.untrained(FITTED, seed)) for seed in seeds]
        fields = [fields_of(FITTED, end) for end in ends]
        scores = [score(x, masks) for x in fields]
        recovered = [x.recovered for x in scores]
        claims.append(
            pj.Claim(
                id=f"C11-{name}",
                kind="control",
                statement=f"No bar is learned if {fault}",
                criterion="finite weights and 0 bars recovered, in every seed",
                measured={
                    "bars recovered": pj.mean_sd(recovered),
                    "mutual maxima of R": pj.mean_sd([x.mutual for x in scores]),
                },
                n=len(seeds),
                passed=np.isfinite(np.array(fields)).all() and max(recovered) == 0,
                fitted=observe.FITTED_ALL,
                variant_of="C11-poster",
            )
        )
    return pj.Findings(claims)
