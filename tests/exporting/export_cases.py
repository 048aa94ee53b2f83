"""The rules whose exports are run in the real simulators, and the input that they get there."""

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.exporting.export import export

DT, DURATION = 0.1, 400.0
REWARDS = [20.0, 120.0, 220.0, 320.0]


class Tagged(pj.Rule):
    """A user's spike rule, with variables, a filter of its own, and names that Brian2 reserves."""

    ms: float = pj.param(0.1)
    τ: float = pj.param(30.0, "ms", above=0)
    t: float = pj.param(0.4)

    def reads(self):
        return {"x_pre": Saturating(pj.pre.spike), "i": pj.TimeSince(pj.post.spike)}

    def keeps(self):
        return {'tag"""\n{0}': pj.Variable(self.τ, 0.2), "N": pj.Variable()}

    def on_pre(self, w, s):
        tag = getattr(s, 'tag"""\n{0}')
        # The branch that is not taken overflows while there has been no post spike.
        dw = jnp.where((s.i < 15) & (tag > self.t), -self.ms / jnp.exp(-s.i / 40), 0.01 * w**2)
        return {"w": dw, 'tag"""\n{0}': 0.3 * jnp.tanh(s.x_pre), "N": 1.0}

    def on_post(self, w, s):
        return self.ms * jax.nn.sigmoid(s.N / 10) * jax.nn.relu(s.x_pre - 0.1)


class Saturating(pj.SpikeFilter):
    def decay(self, state, elapsed):
        return state / (1 + state * elapsed / 15)

    def jump(self, state, x):
        return state + 0.6 * x * (1 - state)


class Consolidating(pj.Rule):
    """A user's rule that acts between spikes."""

    def reads(self):
        return dict(x=pj.Resonator(pj.pre.spike, 0.02), v=pj.post.v)

    def keeps(self):
        return dict(z=pj.Variable(start=0.5))

    def on_post(self, w, s):
        return 0.01 * s.x

    def continuous(self, w, s):
        return dict(w=(s.z - w) / 200 + 1e-6 * s.x * (s.v + 60), z=(w - s.z) / 500)


def pair(pairing="all"):
    return pj.PairSTDP(0.15, 0.09, 16.8, 33.7, pairing)


HARD, SOFT = pj.Clip(0.0, 2.0), pj.SoftBounds(0.0, 2.0, 0.4, 0.7)
TRIPLET = pj.TripletSTDP(0.02, 0.03, 0.04, 0.005, tau_y=125.0)
INHIBITORY = pj.InhibitorySTDP(0.05, 1.2)
DOPAMINE = pj.Modulate(pj.Trace(pj.Signal("reward.spike"), 50.0), 100.0, 0.02, 0.3)
NEST = dict(ties="ignore", dendritic_delay=1.0, learn_first=True)
CASES = {
    "brian2": {
        "pair": (pj.chain(pair(), HARD), {}),
        "soft": (pj.chain(pair("nearest"), SOFT), dict(ties="post_first", axonal_delay=1.5)),
        "adjacent": (pj.chain(pair("adjacent"), HARD), NEST),
        "triplet": (pj.chain(TRIPLET, pj.PowerLaw()), dict(axonal_delay=3.0, dendritic_delay=1.0)),
        "inhibitory": (INHIBITORY, dict(learn_first=True)),
        "own": (pj.chain(Tagged(), HARD), {}),
        "own_continuous": (Consolidating(), dict(dendritic_delay=0.5, learn_first=True)),
        "modulated": (pj.chain(pair(), DOPAMINE, pj.Decay(2e3), HARD), dict(ties="ignore")),
        "clopath": (pj.chain(pj.Clopath(a_ltd=2e-3, u_ref_squared=60.0), HARD), {}),
        "calcium": (pj.GraupnerBrunel(tau_rho=2e4), dict(axonal_delay=0.5)),
        "differential": (pj.DifferentialHebb(), {}),
        "bcm": (pj.BCM(), {}),
        "btsp": (pj.BTSP(tau_eligibility=100.0, tau_instructive=40.0, plateau_length=7.0), {}),
        "prediction": (pj.UrbanczikSenn(0.5), {}),
        "burst": (pj.BurstDependent(p0=0.2, tau_average=200.0, rate_min=14.0, rate_max=18.0), {}),
        "consolidation": (pj.Consolidation(0.01, tau_anchor=100.0, period=5.0), {}),
    },
    "nest": {
        "pair": (pj.chain(pair(), HARD), NEST),
        "soft": (pj.chain(pair(), SOFT), NEST),
        "power_law": (pj.chain(pair(), pj.PowerLaw(0.4, 2.0)), NEST),
        "nearest": (pj.chain(pair("nearest"), pj.SoftBounds(0.0, 2.0)), NEST),
        # This delay leaves no ties, after which NEST counts other spikes as neighbours.
        "adjacent": (pj.chain(pair("adjacent"), HARD), NEST | dict(dendritic_delay=1.1)),
        "triplet": (pj.chain(TRIPLET, HARD), NEST),
        "inhibitory": (pj.chain(INHIBITORY, pj.Clip(0.0, np.inf)), NEST),
        # These share their time constant after a post spike with "inhibitory".
        "pair_20": (pj.chain(pj.PairSTDP(0.15, 0.09, 16.8, 20.0), HARD), NEST),
        "triplet_20": (pj.chain(pj.replace(TRIPLET, tau_minus=20.0), HARD), NEST),
    },
}

# Several exports onto the same cells. In Brian2, `pre` and `post` list further variables of the
# neurons, and the clocks have other steps. In NEST, each case has its arguments of `connect`.
CLASHES = ["w", "w_sent", "p_a_plus", "s_visited", "tmp_1", "tmp_elapsed", "in_post_v"]
SCENES = {
    "brian2": {
        "the target has a w": dict(cases=["pair", "inhibitory", "own_continuous"], post=["w"]),
        "the source has a w": dict(cases=["pair", "own_continuous"], pre=["w"]),
        "both have the rule's names": dict(
            cases=["pair", "own", "own_continuous"], pre=CLASHES, post=CLASHES
        ),
        "a finer default clock": dict(cases=["pair", "own_continuous"], default_dt=0.02),
        "a coarser default clock": dict(cases=["pair", "own_continuous"], default_dt=1.0),
        "a coarser source": dict(cases=["pair", "soft"], pre_dt=0.5),
        "a coarser target": dict(cases=["pair", "triplet"], post_dt=0.5),
        "another step": dict(cases=["own_continuous"], pre_dt=0.5, post_dt=0.5),
        "steps that do not meet": dict(cases=["pair"], pre_dt=0.25),
        "a delay between steps": dict(cases=["soft"], pre_dt=1.0),
    },
    "nest": {
        "excitation, then inhibition": [("pair_20", {}), ("triplet_20", {}), ("inhibitory", {})],
        "inhibition, then excitation": [("inhibitory", {}), ("pair_20", {})],
        "one export twice": [("inhibitory", {}), ("inhibitory", dict(weight=0.5))],
        "a weight with NEST's sign": [("inhibitory", dict(weight=-0.5, Wmax=-300.0))],
        "others made inhibitory": [
            (name, dict(sign=-1, weight=0.5))
            for name in ("pair", "soft", "nearest", "adjacent", "triplet")
        ],
        "two values of tau_minus": [("pair", {}), ("inhibitory", {})],
        "two values, the other way round": [("inhibitory", {}), ("triplet", {})],
        "an inhibitory power law": [("power_law", dict(sign=-1))],
    },
}


def trains():
    """Trains of 60 Hz on a grid of 0.5 ms, so that there are ties."""
    rng, grid = np.random.default_rng(0), np.arange(10.0, DURATION - 20.0, 0.5)
    pre, post = ([grid[rng.random(len(grid)) < 0.03].tolist() for _ in range(n)] for n in (4, 3))
    # NEST updates a weight at pre spikes only, and its nearest-spike models assume one at 0 ms.
    return dict(pre=[[5.0, *train, DURATION - 10.0] for train in pre], post=post)


def sources(peer):
    return {name: export(rule, peer, **x) for name, (rule, x) in CASES[peer].items()}
