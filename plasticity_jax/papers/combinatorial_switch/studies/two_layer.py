"""Section 2.2: electrical against mechanical memory in the two-layer pyramidal neuron.

The task is to fire at 40 Hz or more just when some branch has four active inputs, a coincidence.
The drive is linear in the weights that are varied. So each set of patterns is simulated once, for
its two `components`, and every setting of the weights follows from those.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.model import shown
from plasticity_jax.papers.combinatorial_switch.parts.neurons import Branch, TwoLayerNeuron

BRANCHES, COINCIDENT, CRITERION_HZ, ALPHA = 37, 4, 40.0, 1.7
X0, GAMMA = np.linspace(0, 50, 201), np.linspace(0, 40, 161)
_BEST = {1.0: [63, 100, 100], 2.5: [64, 86, 86]}  # The caption of Fig. 9.
_LINEAR_SLOPE = 0.3342


def branch_patterns(seed: int, slots: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return 7000 patterns of active inputs per branch, and which of them hold a coincidence.

    Each other input picks a branch with room or, with `slots`, one of three places on a branch.
    """
    rng = np.random.default_rng(seed)
    grid = np.meshgrid(np.arange(30, 61, 5), np.tile([0, 0, 0, 0, 0, 1, 2, 3, 4, 5], 100))
    n_e, coincidences = (x.ravel() for x in grid)
    counts = COINCIDENT * (np.arange(BRANCHES) < coincidences[:, None])
    while len(rows := np.flatnonzero(counts.sum(1) < n_e)):
        branches = rng.integers(BRANCHES, size=len(rows))
        place = rng.integers(COINCIDENT - 1, size=len(rows)) if slots else COINCIDENT - 2
        counts[rows, branches] += counts[rows, branches] <= place
    return counts, coincidences > 0


def respond(
    counts: np.ndarray | pj.Array, branch: Branch, cell: TwoLayerNeuron
) -> dict[str, pj.Array]:
    """Show one pattern in each trial, and return the cell's drive and rate."""
    dendrites = pj.Projection("inputs", "cell", synapse=branch, instant=True)
    network = pj.Network(dict(inputs=shown(counts), cell=cell), dict(branches=dendrites), dt=1.0)
    record = dict(drive="cell.drive", rate="cell.rate")
    return pj.simulate(network, len(counts), record=record).records


@pj.precise
@pj.jit
def components(counts: np.ndarray) -> pj.Array:
    """Return the summed s(n) and the summed H(n - 4). Every drive is a weighted sum of the two."""
    branch = Branch(
        pj.pre.spike, alpha=np.array([[1.0], [0.0]]), gamma_global=np.array([[0.0], [1.0]])
    )
    return respond(counts, branch, TwoLayerNeuron(2))["drive"].T


def rates(
    parts: pj.Array,
    alpha: pj.Number,
    x0: pj.Number = 0.0,
    local: pj.Number = 0.0,
    remote: pj.Number = 0.0,
) -> pj.Array:
    """Return the rate for each pattern, given its `components` and the two mechanical weights."""
    return TwoLayerNeuron(x0=x0).rate(alpha * parts[0] + (alpha * local + remote) * parts[1])


@pj.precise
@pj.jit
def _measure(parts: pj.Array, positive: np.ndarray, alpha: pj.Number) -> dict[str, pj.Array]:
    def correct(**varied: pj.Number) -> pj.Array:
        return jnp.sum((rates(parts, alpha, **varied) >= CRITERION_HZ) == positive, 1)

    return {
        "electrical": correct(x0=X0[:, None]),
        "local": correct(local=GAMMA[:, None]),
        "global": correct(remote=GAMMA[:, None]),
        "peak": rates(parts, alpha).max(),
    }


@pj.precise
@pj.jit
def _curves(
    n: np.ndarray, x: np.ndarray, parts: pj.Array, alphas: np.ndarray
) -> tuple[pj.Array, pj.Array, pj.Array]:
    s = jnp.stack([Branch(pj.pre.spike, alpha=1.0, efficacy=e)(n) for e in figures.EFFICACIES])
    return s, TwoLayerNeuron().rate(x), rates(parts, alphas[:, None])


def two_layer(settings: pj.Settings) -> pj.Findings:
    """Draw Figs 5, 6 and 9, and check the numbers that go with them."""
    n, x, alphas = np.linspace(0, 8, 401), np.linspace(0, 70, 141), np.linspace(0.5, 3, 11)
    runs: dict[float, list] = {alpha: [] for alpha in (ALPHA, *_BEST)}
    samples = [branch_patterns(seed) for seed in settings.seeds(20, quick=2)]
    parts = [components(counts) for counts, _ in samples]
    for alpha, found in runs.items():
        found += [_measure(own, x[1], alpha) for own, x in zip(parts, samples, strict=True)]
    others = [branch_patterns(seed, slots=True) for seed in settings.seeds(5, quick=1)]
    slotted = np.array([_measure(components(c), y, ALPHA)["local"] / len(y) for c, y in others])
    s, g, spread = map(np.asarray, _curves(n, x, parts[0], alphas))
    measured = {a: {k: np.array([r[k] for r in x]) for k in x[0]} for a, x in runs.items()}
    for own in measured.values():
        own |= {k: 100 * own[k] / len(samples[0][1]) for k in figures.MEMORIES}
    memory = s - _LINEAR_SLOPE * np.outer(figures.EFFICACIES, n)
    branch = dict(n=n, s=s, linear=_LINEAR_SLOPE * n, memory=memory, x_mV=x, rate_Hz=g)
    comparison = dict(
        alpha=alphas,
        rate_Hz=dict(mean=spread.mean(1), min=spread.min(1), max=spread.max(1)),
        x0_mV=X0,
        gamma_mV=GAMMA,
        percent={k: measured[ALPHA][k].mean(0) for k in figures.MEMORIES},
    )
    drawn = [
        pj.Figure(
            "fig5_6",
            "Figs 5 and 6: the branch function at three synaptic efficacies, the output function, "
            "and the branch's excess over its linear part beside the step that idealises it.",
            figures.branch_curves,
            branch,
            (9.0, 3.0),
        ),
        pj.Figure(
            "fig9",
            "Fig. 9: mean and range of the electrical neuron's rate over one set of 7000 patterns, "
            "and how well each kind of memory detects a coincidence at α = 1.7.",
            figures.memories,
            comparison,
            (8.0, 3.4),
        ),
    ]
    return pj.Findings([_efficacy(n, memory), *_claims(measured), _slots(100 * slotted)], drawn)


def _slots(percent: np.ndarray) -> pj.Claim:
    lowest = percent[:, GAMMA >= 6].min(1)
    return pj.Claim(
        id="mechanical-slots",
        kind="control",
        statement="If inputs pick among three places on each branch, γ′ = 6 mV falls short",
        criterion="at most 90% at some weight from 6 mV up",
        measured={"lowest, local (%)": pj.mean_sd(lowest)},
        n=len(lowest),
        passed=lowest.mean() <= 90,
        variant_of="mechanical",
    )


def _efficacy(n: np.ndarray, memory: np.ndarray) -> pj.Claim:
    onset, height = n[np.gradient(memory, axis=1).argmax(1)], memory[:, n.searchsorted(6)]
    return pj.Claim(
        id="branch-efficacy",
        statement="Stronger synapses raise a branch's nonlinear part and lower its threshold",
        published="Fig. 6, no numbers",
        criterion="over efficacies 0.75, 1, 1.25, the steepest point falls and C(6) rises",
        measured={"steepest at n": onset, "C(6)": height},
        n=len(memory),
        passed=np.all(np.diff(onset) < 0) and np.all(np.diff(height) > 0),
    )


def _claims(measured: dict[float, dict[str, np.ndarray]]) -> list[pj.Claim]:
    own = measured[ALPHA]
    electrical, plain = own["electrical"].max(1), own["electrical"][:, 0]
    local, remote = own["local"][:, GAMMA >= 6].min(1), own["global"][:, GAMMA >= 11].min(1)
    best = {a: [measured[a][k].max(1).mean() for k in figures.MEMORIES] for a in _BEST}
    claim = partial(pj.Claim, n=len(plain))
    return [
        claim(
            id="electrical",
            statement="A purely electrical neuron detects coincidences poorly",
            published="64% at best (Fig. 9b)",
            criterion="the best accuracy over x0 lies from 62 to 66%",
            measured={"best (%)": pj.mean_sd(electrical)},
            passed=62 <= electrical.mean() <= 66,
        ),
        mechanical := claim(
            id="mechanical",
            statement="Either mechanical memory detects them well",
            published="above 90% for γ′ ≥ 6 and γ″ ≥ 11 mV (Fig. 9b)",
            criterion="both above 90% from those weights up to 40 mV",
            measured={
                "lowest, local (%)": pj.mean_sd(local),
                "lowest, global (%)": pj.mean_sd(remote),
            },
            passed=min(local.mean(), remote.mean()) > 90,
        ),
        claim(
            id="sub40",
            statement="At α = 1.7 the electrical neuron stays under 40 Hz",
            published="under 40 Hz (Fig. 9a)",
            criterion="the highest rate over all patterns is under 40 Hz",
            measured={"highest rate (Hz)": pj.mean_sd(own["peak"])},
            passed=own["peak"].max() < CRITERION_HZ,
        ),
        claim(
            id="alpha",
            statement="The best accuracy of the electrical, local and global neuron at other α",
            published={f"α = {a} (%)": x for a, x in _BEST.items()},
            criterion="each within 2 points",
            measured={f"α = {a} (%)": x for a, x in best.items()},
            passed=all(np.abs(np.subtract(best[a], x)).max() <= 2 for a, x in _BEST.items()),
        ),
        mechanical.control(
            id="two-layer-no-memory",
            statement="With x0 and both mechanical weights at 0, the neuron is at chance",
            criterion="within 2 of 50%",
            measured={"correct (%)": pj.mean_sd(plain)},
            passed=abs(plain.mean() - 50) <= 2,
        ),
    ]
