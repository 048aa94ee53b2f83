"""Claims C1 to C5: the untrained network, its synapses and its input."""

from functools import partial

import jax
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.clique_bars import figures
from plasticity_jax.papers.clique_bars.experiments import SETTLING
from plasticity_jax.papers.clique_bars.measures import ACTIVE, hopping
from plasticity_jax.papers.clique_bars.model import AUTHOR, FITTED, CliqueModel, advance
from plasticity_jax.papers.clique_bars.studies import observe
from plasticity_jax.papers.clique_bars.studies.observe import Setting, untrained, watch

_SETTLED = round(SETTLING / observe.EVERY)
_TEN_SECONDS = round(10_000 / observe.EVERY)
_PROBE = 100.0  # The time in ms from the start of a pulse to the comparison, and between pulses.


def _in_darkness(model: CliqueModel, seed: int) -> dict[str, np.ndarray]:
    records = watch(model, untrained(model, seed), observe.darkness(model))
    return {name: records[name] for name in ("activity", "inhibition", "step")}


def _row(setting: Setting, name: str, n: int) -> partial[pj.Claim]:
    """Start a claim about the dynamics, in which the fitted values of learning play no part."""
    return partial(setting.row(name, n), fitted=setting.fitted[:1])


def _fixed_point(setting: Setting, runs: list[dict[str, np.ndarray]]) -> pj.Claim:
    hops = [hopping(run["activity"][_SETTLED:_TEN_SECONDS]) for run in runs]
    steps = np.array([run["step"][_TEN_SECONDS - 1] for run in runs])
    held = np.array([x.switches == 0 and x.share == 1 for x in hops]) & (steps < 1e-6)
    return _row(setting, "C1", len(runs))(
        statement="Without short-term plasticity one clique wins for good",
        published="The system relaxes to a stable state",
        criterion="in every seed, from 2 to 10 s: one winner, no switch, last step in y below 1e-6",
        measured={"seeds that hold": held.sum(), "largest last step": steps.max()},
        passed=held.all(),
    )


def _transient(setting: Setting, runs: list[dict[str, np.ndarray]]) -> pj.Claim:
    switches, visited, share = np.array([hopping(run["activity"][_SETTLED:]) for run in runs]).T
    return _row(setting, "C2", len(runs))(
        statement="With it, activity hops from clique to clique",
        published="Transient states (Fig. 2)",
        criterion="in every seed, from 2 to 30 s without input: at least 20 switches, all 8 "
        "cliques visited, one winner for over 95% of the time",
        measured={
            "switches": pj.mean_sd(switches),
            "cliques visited": pj.mean_sd(visited),
            "time with one winner (%)": pj.mean_sd(100 * share),
        },
        passed=np.all((switches >= 20) & (visited == 8) & (share > 0.95)),
    )


def _one_time_scale(claim: pj.Claim, seeds: np.ndarray) -> pj.Claim:
    runs = [_in_darkness(pj.replace(AUTHOR, slowdown=1.0), seed) for seed in seeds]
    switches, _, share = np.array([hopping(run["activity"][_SETTLED:]) for run in runs]).T
    return claim.control(
        id="C2-one-reservoir",
        statement="With the one pair (u, φ) that the equations show, there are no transient states",
        criterion="author's values: no seed has 20 switches and one winner for 95% of the time",
        measured={
            "switches": pj.mean_sd(switches),
            "time with one winner (%)": pj.mean_sd(100 * share),
        },
        passed=not np.any((switches >= 20) & (share > 0.95)),
    )


@pj.precise
@pj.jit
def _clamped(model: CliqueModel) -> dict[str, list[pj.Array]]:
    """Return u and φ of the model's own synapses in each ms of 15 s at y = 1."""
    names = ("inhibitory", "excitatory")
    projections = {name: model.network().projections[name] for name in names}
    cells = pj.Clamp(model.cliques.n, {"rate": 1.0})
    network = pj.Network(dict(cells=cells), projections, model.dt)

    def first_neuron(view: pj.View) -> dict[str, list[pj.Array]]:
        return {k: [x[0] for x in observe.reservoir(view.state, k)] for k in names}

    return pj.simulate(network, 15_000.0, record=dict(all=first_neuron), every=1.0).records["all"]


def _depletion(setting: Setting, traces: dict[str, list[np.ndarray]]) -> pj.Claim:
    fast, slow = (np.prod(traces[name], axis=0) for name in ("inhibitory", "excitatory"))
    times = [1 + np.argmax(x < 0.5) for x in (fast, slow)]
    peak, end = min(fast.max(), slow.max()), max(fast[-1], slow[-1])
    return _row(setting, "C3", 1)(
        statement="Sustained firing empties the reservoir, at inhibitory synapses first",
        published="Full depletion, 5 times slower for excitation (Fig. 3)",
        criterion="with y held at 1, uφ peaks above 1 and ends below 1e-3, and the times to fall "
        "below 0.5 are in the ratio 5 ± 0.1",
        measured={"peak": peak, "after 15 s": end, "times to 0.5 (ms)": times},
        passed=peak > 1 and end < 1e-3 and abs(times[1] / times[0] - 5) <= 0.1,
        claimed=False,
        note="The ratio is a parameter, so this checks the library.",
    )


def _input(seeds: np.ndarray) -> pj.Claim:
    model, bars, drives = observe.frozen(FITTED), [], []
    for seed in seeds:
        seen = watch(
            model, untrained(model, seed), model.bars(), float(model.t_on + model.t_off), 6
        )
        bars.append(observe.bars_in(seen["pattern"], model.bars().masks()).sum(1).mean())
        drives.append(np.mean(seen["pattern"] @ seen["w"][0].T))
    return pj.Claim(
        id="C4",
        statement="An input holds one bar on average, and gives a drive of 0.5",
        published={"bars": 1, "ΔE": 0.5},
        criterion="both means within 5%",
        measured={"bars": pj.mean_sd(bars), "ΔE": pj.mean_sd(drives)},
        n=len(seeds),
        passed=abs(np.mean(bars) - 1) < 0.05 and abs(np.mean(drives) / 0.5 - 1) < 0.05,
        note="True by construction: it checks the stimulus and the initial weights.",
        claimed=False,
    )


def _probes(model: CliqueModel, seed: int, count: int) -> np.ndarray:
    """Return, for each pulse, the winner's inhibitory u·φ and whether the pulse had an effect.

    Every 100 ms the run forks: one copy stays in darkness, and the other is shown one bar. The
    pulse had an effect if the two then differ in their active cliques. Only the dark copy goes on,
    so no probe disturbs the next.
    """
    # The retina draws a pattern at step 0. Starting at step 1 makes it show the one in its state.
    t_on = model.t_on + model.dt
    once = pj.replace(observe.frozen(model), t_on=t_on, t_off=_PROBE - model.t_on, presentations=1)
    once, dark = jax.device_put((once, observe.darkness(once)))
    masks, rows = model.bars().masks().astype(float), []

    def after(state: pj.State, pattern: np.ndarray) -> pj.State:
        retina = state.populations["retina"] | dict(pattern=pattern)
        state = state._replace(step=np.int32(1), populations=state.populations | {"retina": retina})
        return advance(once, state, dark)[0]

    def active(state: pj.State) -> np.ndarray:
        return model.cliques.means(np.asarray(state.populations["cells"]["rate"])) > ACTIVE

    state, rng = untrained(model, seed), np.random.default_rng(seed)
    for number in range(-round(SETTLING / _PROBE), count):
        undisturbed, winner = after(state, np.zeros_like(masks[0])), active(state)
        if number >= 0 and winner.sum() == 1:
            u_and_phi = [np.asarray(x) for x in observe.reservoir(state, "inhibitory")]
            inhibition = model.cliques.means(np.prod(u_and_phi, 0))
            changed = (active(after(state, rng.choice(masks))) != active(undisturbed)).any()
            rows.append((inhibition[winner][0], changed))
        state = undisturbed
    return np.array(rows).reshape(-1, 2)


def _gating(setting: Setting, seeds: np.ndarray, count: int) -> pj.Claim:
    runs = [_probes(setting.model, seed, count).T for seed in seeds]
    strong = [100 * changed[level > 0.5].mean() for level, changed in runs]
    weak = [100 * changed[level < 0.25].mean() for level, changed in runs]
    return _row(setting, "C5", len(seeds))(
        statement="Input changes the dynamics only once inhibition is depleted",
        published="Stated, without a figure",
        criterion="one pulse of one bar changes the active cliques 100 ms later in under 5% of "
        "probes while the winner's inhibitory uφ is above 0.5, and in over 40% while below 0.25",
        measured={"above 0.5 (%)": pj.mean_sd(strong), "below 0.25 (%)": pj.mean_sd(weak)},
        passed=np.mean(strong) < 5 and np.mean(weak) > 40,
    )


def dynamics(settings: pj.Settings) -> pj.Findings:
    """Check the untrained network, with the fitted and with the author's values."""
    seeds, claims = settings.seeds(12, quick=2), []
    for setting in (observe.FITTED_VALUES, observe.AUTHORS_VALUES):
        model = setting.model
        still = [_in_darkness(observe.without_depletion(model), seed) for seed in seeds]
        moving = [_in_darkness(model, seed) for seed in seeds]
        traces = jax.device_get(_clamped(model))
        claims += [_fixed_point(setting, still), hops := _transient(setting, moving)]
        claims += [_depletion(setting, traces), _gating(setting, seeds, settings.pick(280, 80))]

    # The control and the figures use the last setting, the author's.
    claims += [_input(seeds), _one_time_scale(hops, seeds)]
    claims.sort(key=lambda claim: claim.id)
    return pj.Findings(claims, _figures(still[0], moving[0], traces))


def _figures(
    still: dict[str, np.ndarray], moving: dict[str, np.ndarray], traces: dict[str, list[np.ndarray]]
) -> list[pj.Figure]:
    cliques, samples = FITTED.cliques, slice(_TEN_SECONDS)
    links = np.argwhere(np.triu(cliques.matrix(np.array([[1], [1], [0]]))))
    activity = dict(
        time_s=np.arange(1, _TEN_SECONDS + 1) * observe.EVERY / 1e3,
        without_depletion=still["activity"][samples],
        with_depletion=moving["activity"][samples],
        inhibition=moving["inhibition"][samples],
    )
    depletion = {"time_s": np.arange(1, 4001, 5) / 1e3}
    for name, (u, phi) in traces.items():
        depletion |= {f"{name}_u": u[:4000:5], f"{name}_phi": phi[:4000:5]}
    return [
        pj.Figure(
            "network",
            "The excitatory synapses: 8 cliques of 7 neurons, with one link between every two "
            "cliques (the poster's Fig. 1). All other pairs inhibit each other.",
            figures.network,
            dict(clique=np.arange(cliques.n) // cliques.size, links=links),
            (4.6, 4.6),
        ),
        pj.Figure(
            "hopping",
            "Activity without input, one colour for each clique (the poster's Fig. 2; author's "
            "values, first seed). A new clique takes over when the winner's inhibition is spent.",
            figures.hopping,
            activity,
            (7.0, 5.0),
        ),
        pj.Figure(
            "depletion",
            "Full depletion with the rate held at 1 (the poster's Fig. 3; author's values).",
            figures.depletion,
            depletion,
            (7.0, 2.8),
        ),
    ]
