"""Every family of rule and synapse is event-driven, and gives the clock's whole state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.models import DT, N_POST, N_PRE, assert_close, given, network, shared

import plasticity_jax as pj
from plasticity_jax.form.by_target import acts_by_target

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
TIGHT = pj.Clip(0.44, 0.56)
STDP = pj.PairSTDP(0.03, 0.035, 11.0, 17.0)
REWARDED = pj.Modulate(tau=12.0, gain=0.1, baseline=1.0)
CLOPATH = pj.Clopath(a_ltd=1e-3, a_ltp=1e-4, tau_x=9.0)


class Tagged(pj.Rule):
    """A user's rule: both spike hooks read and write a tag, which the voltage cashes in."""

    rate: float = pj.param(1e-3)

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, 10.0), v=pj.site.v)

    def keeps(self):
        return dict(tag=pj.Variable(tau=30.0), uses=pj.Variable(start=1.0))

    def on_pre(self, w, s):
        return dict(w=-0.01 * s.tag / s.uses, uses=1.0)

    def on_post(self, w, s):
        return dict(tag=s.x * (1 - s.tag))

    def products(self, s):
        return dict(tag=self.rate * (s.v + 55))


class Polynomial(pj.Rule):
    """Its vector belongs to the rule as a whole, although it is as long as a row of weights."""

    theta: np.ndarray = pj.param()

    def reads(self):
        return dict(y=pj.Trace(pj.post.spike, 20.0))

    def on_pre(self, w, s):
        return (
            self.theta[0] + self.theta[1] * s.y + jnp.interp(w, jnp.arange(N_PRE) / 9, self.theta)
        )


class Released(pj.Rule):
    def reads(self):
        return dict(out=pj.syn.out, z=pj.Trace(pj.syn.release, 15.0))

    def on_pre(self, w, s):
        return 0.02 * s.out - 0.01 * s.z


class OfOutput(pj.Rule):
    def reads(self):
        return dict(out=pj.syn.out)

    def on_post(self, w, s):
        return 0.02 * s.out


class Consolidating(pj.Rule):
    def keeps(self):
        return dict(z=pj.Variable(tau=500.0, start=0.5))

    def continuous(self, w, s):
        return dict(w=0.01 * (s.z - w), z=0.02 * w * (1 - w) * (w - s.z))


class Arithmetic(pj.Rule):
    def reads(self):
        x = pj.Trace(pj.pre.spike, 9.0) - 0.5 * pj.Trace(pj.pre.spike, 2.0, nearest=True)
        y = pj.Trace(pj.post.spike, 7.0)
        return dict(x=x, drive=x * (pj.site.v + 55) / 1e3, y=y * pj.LowPass(pj.site.v, 3.0))

    def on_pre(self, w, s):
        return 1e-4 * s.y * s.x

    def on_post(self, w, s):
        return 0.01 * s.x

    def continuous(self, w, s):
        return s.drive + 1e-6 * s.y * w


class OwnGate(pj.Rule):
    def reads(self):
        return dict(v=pj.site.v)

    def reshape(self, dw, w, s):
        return dw * (s.v > -60)


class ByVoltage(pj.Rule):
    """Spikes read the voltages at both ends: as they are, filtered, and within arithmetic."""

    tau: float = pj.param(6.0)

    def reads(self):
        v, slope = pj.site.v, pj.Derivative(pj.site.v)
        u = pj.LowPass(v, self.tau) - pj.Trace(v, 2.0) / 4
        return dict(v=v, u=u, slope=slope, far=pj.MidStep(pj.pre["soma.v"]), spike=pj.post.spike)

    def on_pre(self, w, s):
        return 1e-3 * (s.v + 55) + 1e-3 * s.u * w + 0.01 * s.spike

    def on_post(self, w, s):
        return 1e-3 * s.slope + 2e-4 * (s.far + 55)


class Late(pj.Rule):
    lag: float = pj.param(1.0)

    def reads(self):
        return dict(v=pj.Delay(pj.site.v, self.lag))

    def on_pre(self, w, s):
        return 1e-3 * (s.v + 55)


def delays(rng, shape, most=12):
    return rng.integers(0, most, shape) * DT


def calcium(readout):
    return pj.GraupnerBrunel(tau_rho=2e4, delay=3.0, max_delay=3.0, readout=readout)


def case(*stages, **options):
    def build(rng, shape):
        drawn = {k: x(rng, shape) if callable(x) else x for k, x in options.items()}
        rules = [x if isinstance(x, pj.Rule) else x(rng, shape) for x in stages]
        return dict(rule=pj.chain(*rules), **drawn)

    return build


def facilitating(rng, shape):
    return pj.TsodyksMarkram(use=rng.uniform(0.1, 0.6, shape), tau_rec=40.0, tau_fac=20.0)


EVENT = {
    "modulate": ("sparse", case(STDP, REWARDED, TIGHT)),
    "modulate by target": (
        "dense",
        case(STDP, pj.Modulate(pj.site.v, 20.0, 0.005, -55.0), TIGHT, ties="ignore"),
    ),
    "clopath": ("shuffled", case(CLOPATH, TIGHT, dendritic_delay=1.0)),
    "clopath with a period": (
        "sparse",
        case(
            CLOPATH, pj.Normalise(None, period=20.0, subtractive=True), TIGHT, axonal_delay=delays
        ),
    ),
    "clopath in rows": (
        "by target",
        case(CLOPATH, pj.Normalise(None, period=20.0, subtractive=True), TIGHT),
    ),
    "scaled in rows": (
        "by target",
        case(
            STDP,
            lambda rng, _: pj.Normalise(pj.per_target(rng.uniform(1.5, 2, N_POST)), "l2", 7.0),
            lambda rng, shape: pj.Clip(0.4, rng.uniform(0.55, 0.6, shape)),
        ),
    ),
    "differential": ("dense", case(STDP, pj.DifferentialHebb(), TIGHT)),
    "differential alone": ("shuffled", case(pj.DifferentialHebb(2e-4), pj.Clip(0.42, 0.58))),
    "two products": ("sparse", case(CLOPATH, pj.DifferentialHebb(), learn_first=True)),
    "decay": ("shuffled", case(STDP, pj.Decay(80.0, 0.3), TIGHT, ties="post_first")),
    "modulate and decay": (
        "sparse",
        case(STDP, REWARDED, pj.Decay(80.0), TIGHT, axonal_delay=delays),
    ),
    "calcium": ("sparse", case(calcium("efficacy"), TIGHT, learn_first=True)),
    "calcium population": ("dense", case(calcium("population"), TIGHT)),
    "both delays": (
        "shuffled",
        case(pj.TripletSTDP(0.01), TIGHT, axonal_delay=delays, dendritic_delay=delays),
    ),
    "both delays, dense": (
        "dense",
        case(
            pj.PairSTDP(pairing="adjacent"),
            REWARDED,
            axonal_delay=lambda rng, _: delays(rng, N_PRE),
            dendritic_delay=lambda rng, _: delays(rng, (N_POST, 1)),
            ties="ignore",
        ),
    ),
    "voltages behind delays": (
        "shuffled",
        case(ByVoltage(), axonal_delay=delays, dendritic_delay=delays, ties="post_first"),
    ),
    "voltages behind delays, dense": (
        "dense",
        case(
            ByVoltage(),
            pj.Normalise(6.0, period=5.0),
            axonal_delay=lambda rng, _: delays(rng, (N_POST, 1)),
            dendritic_delay=lambda rng, _: delays(rng, N_PRE),
        ),
    ),
    "dendritic delays": ("dense", case(STDP, TIGHT, dendritic_delay=delays)),
    "decay by synapse, gated": (
        "sparse",
        case(
            STDP,
            lambda rng, shape: pj.Decay(rng.uniform(40, 90, shape), 0.3),
            OwnGate(),
            TIGHT,
        ),
    ),
    "arithmetic": ("shuffled", case(Arithmetic(), TIGHT, axonal_delay=delays, ties="post_first")),
    "short term": ("sparse", case(STDP, synapse=facilitating, axonal_delay=delays)),
    "release": (
        "dense",
        case(Released(), synapse=pj.TsodyksMarkram(pj.Release(pj.pre.spike, 0.4, per_spike=True))),
    ),
    "nmda": (
        "shuffled",
        case(STDP, pj.Normalise(6.0, period=5.0), synapse=pj.NMDA(), axonal_delay=1.0),
    ),
    "alpha": (
        "dense",
        case(
            STDP, synapse=pj.Alpha(pj.TsodyksMarkram(), 2.0), dendritic_delay=2.0, ties="post_first"
        ),
    ),
    "alpha with delays": (
        "dense",
        case(
            STDP,
            pj.Normalise(6.0, period=5.0),
            synapse=pj.Alpha(pj.pre.spike, 2.0),
            axonal_delay=delays,
        ),
    ),
    "nmda with delays": (
        "sparse",
        case(STDP, synapse=pj.NMDA(), axonal_delay=delays, ties="post_first", learn_first=True),
    ),
    "alpha behind dendritic delays": (
        "dense",
        case(
            STDP,
            pj.Normalise(6.0, period=5.0),
            synapse=pj.Alpha(pj.TsodyksMarkram(), 2.0),
            dendritic_delay=lambda rng, shape: 1.0 + delays(rng, shape),
            ties="post_first",
        ),
    ),
    "trace behind both delays": (
        "shuffled",
        case(
            STDP, synapse=pj.Trace(pj.pre.spike, 4.0), axonal_delay=delays, dendritic_delay=delays
        ),
    ),
    "trace": (
        "sparse",
        case(STDP, TIGHT, synapse=pj.Trace(pj.pre.spike, 4.0), learn_first=True, ties="ignore"),
    ),
    "own rule": ("sparse", case(Tagged(), TIGHT)),
    "own vector": ("dense", case(Polynomial(np.linspace(1e-3, -2e-3, N_PRE)))),
    "by neuron": (
        "sparse",
        case(
            lambda rng, shape: pj.PairSTDP(
                pj.per_source(rng.uniform(0, 0.05, N_PRE)), tau_minus=rng.uniform(5, 30, shape)
            ),
            lambda rng, _: pj.Modulate(gain=pj.per_target(rng.normal(0, 0.01, N_POST))),
            lambda rng, _: pj.Clip(0.4, pj.per_target(rng.uniform(0.55, 0.6, N_POST))),
        ),
    ),
}
CLOCKED = {
    "takes a comparison of x": case(CLOPATH, pj.SoftBounds(0.4, 0.6), axonal_delay=delays),
    "Consolidating.continuous has the term w * w": case(STDP, Consolidating(), TIGHT),
    "Late reads v, which differs": case(Late(), dendritic_delay=delays),
    "unless per_spike is set": case(STDP, synapse=pj.Release(pj.pre.spike, 0.4)),
    "the rule reads that": case(OfOutput(), synapse=pj.Alpha(pj.pre.spike, 2.0)),
    "while their weights change": case(STDP, pj.Decay(80.0), synapse=pj.NMDA()),
}


def check(model):
    """Hold a run to the clock, and a split run that is looked at in every step to the whole one."""
    stages = model.projections["p"].rule.stages
    record = ["p.w", "p.out", *(["p.drive"] if Arithmetic in map(type, stages) else [])]
    fast = pj.simulate(model, 300.0, record=record, every=10.0)
    clock = pj.simulate(pj.replace(model, engine="clock"), 300.0, record=record, every=10.0)
    assert_close(fast.records, clock.records, 1e-9)
    assert_close(shared(fast.state), shared(clock.state), 1e-9)
    assert np.ptp(clock.state.populations["b"]["received"]) > 0.1
    if stages:
        assert abs(clock.weights("p") - model.init().weights("p")).max() > 0.01


@pytest.mark.parametrize("name", EVENT)
def test_event_driven_and_equal_to_the_clock(name):
    model = network(EVENT[name][1], EVENT[name][0])
    assert model.engines()["p"].name == "event", model.engines()
    check(model)


@pytest.mark.parametrize("name", ["own rule", "both delays", "differential"])
def test_spikes_of_any_size(name):
    check(network(EVENT[name][1], EVENT[name][0], seed=1, sizes=True))


@pytest.mark.parametrize("reason", CLOCKED)
def test_what_has_no_exact_form_stays_on_the_clock_and_says_why(reason):
    model = network(CLOCKED[reason], "sparse")
    assert model.engines()["p"].name == "clock" and reason in model.engines()["p"].reason
    check(model)


@pytest.mark.parametrize(
    ("layout", "build"),
    [
        *map(EVENT.get, ["modulate", "clopath with a period", "calcium", "short term"]),
        *map(EVENT.get, ["alpha behind dendritic delays", "voltages behind delays"]),
        ("sparse", case(STDP, Consolidating(), TIGHT)),
    ],
)
def test_in_float32_a_split_run_is_the_whole_one_and_near_the_clock(layout, build):
    with pj.using_precision("float32"):
        model = network(build, layout)
        half, whole = pj.simulate(model, 77.0).state, pj.simulate(model, 154.0).state
        split = pj.simulate(model, 77.0, state=half).state
        jax.tree.map(np.testing.assert_array_equal, split, whole)
        clock = pj.simulate(pj.replace(model, engine="clock"), 77.0, state=half)
        np.testing.assert_allclose(whole.weights("p"), clock.weights("p"), atol=2e-5)

        # An edit must not be overwritten by what the engine remembers.
        edited = half.edit({"p.w": 0.5})
        runs = [
            pj.simulate(pj.replace(model, engine=x), 77.0, state=edited) for x in ("auto", "clock")
        ]
        np.testing.assert_allclose(runs[0].weights("p"), runs[1].weights("p"), atol=2e-5)


@pytest.mark.parametrize("ties", ["pre_first", "post_first"])
def test_a_large_matrix_behind_dendritic_delays_goes_on_with_another_time_constant(ties):
    """Its traces are kept for each target, and must take over whatever the synapses hold."""
    rng, n = np.random.default_rng(3), 512
    late = dict(dendritic_delay=delays(rng, (n, n), 30), ties=ties)
    link = pj.Projection("a", "b", 0.5, STDP, **late)
    cells = dict(a=given(rng, n, steps=60), b=given(rng, n, sizes=True, steps=60))
    model, ends = pj.Network(cells, dict(p=link), DT), []
    for engine in ("event", "clock"):
        first = pj.replace(model, engine=engine)
        half = pj.simulate(first, 20.0).state
        ends.append(pj.simulate(pj.replace(first, tau_minus=4.0), 20.0, state=half).state)
    assert any("residue" in key for key in ends[0].engine["p"])
    assert_close(*map(shared, ends), 1e-9)


def test_a_new_option_does_not_act_on_the_steps_before_it():
    class Drift(pj.Rule):
        sign: int = pj.option(1)

        def advance(self, state, w, s, elapsed):
            return state, self.sign * 1e-3 * elapsed

        def overshoot(self, state, w, s, elapsed):
            return 0.0

    links = dict(p=pj.Projection("a", "a", 0.5, Drift()))
    model = pj.Network(dict(a=pj.ConductanceLIF(2)), links, DT, "event")
    risen = pj.simulate(model, 30.0).state
    fallen = pj.simulate(pj.replace(model, sign=-1), 10.0, state=risen)
    np.testing.assert_allclose(fallen.weights("p"), 0.52, atol=1e-12)


def test_long_rows_of_many_neurons_in_float32():
    """Blocks are long here, and each low-pass filter takes the short cut for its speed."""
    with pj.using_precision("float32"):
        rng = np.random.default_rng(2)
        rule = pj.chain(pj.replace(CLOPATH, tau_plus=400.0), pj.Clip(0.2, 0.8))
        projection = pj.Projection("a", "b", 0.5, rule, pj.Sparse.random(5, 300, 0.7))
        model = pj.Network(dict(a=given(rng, 5), b=given(rng, 300)), dict(p=projection), DT)
        fast, clock = (pj.simulate(pj.replace(model, engine=x), 200.0) for x in ("event", "clock"))
    assert_close(fast.state.populations, clock.state.populations, 1e-4)
    assert_close(fast.weights("p"), clock.weights("p"), 2e-5)
    assert np.ptp(fast.weights("p")) > 0.3


def test_a_hook_that_mixes_synapses_stays_on_the_clock():
    class Competing(pj.Rule):
        def on_post(self, w, s):
            return 0.1 * (w - w.mean())

    assert "combines" in network(case(Competing()), "dense").engines()["p"].reason


UPDATES = {
    "its target's mean": (True, lambda w, s, x, tick: -x.from_post(x.to_post(w) / x.in_degree(w))),
    "the mean of all": (False, lambda w, s, x, tick: -w.mean()),
    "the mean of the sums": (False, lambda w, s, x, tick: -x.to_post(w).mean() * w),
    "their number": (False, lambda w, s, x, tick: -w / w.size),
    "the time": (False, lambda w, s, x, tick: -w / tick.time),
}


@pytest.mark.parametrize("uses", UPDATES)
def test_an_update_goes_target_by_target_only_if_it_uses_no_more(uses):
    class Periodic(pj.Rule):
        def update(self, state, *given):
            return state, UPDATES[uses][1](*given)

    assert acts_by_target(Periodic(), (40,)) == UPDATES[uses][0]


def test_so_does_normalise():
    stages = pj.Normalise(np.ones(40), "l2"), pj.Normalise(None, subtractive=True)
    assert all(acts_by_target(x, (40,)) for x in stages)


WRONG = {
    r"Wrong uses s.xx.*Did you mean 'x'": lambda w, s: s.xx,
    r"Wrong.continuous changes 'tag', which keeps": lambda w, s: dict(tag=s.x),
    r"Wrong.continuous: the change of w has shape \(2, \d+\)": lambda w, s: w * np.ones((2, 1)),
    r"Wrong.continuous must give a number": lambda w, s: None,
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_equation_is_pointed_at(message):
    class Wrong(pj.Rule):
        def reads(self):
            return dict(x=pj.Trace(pj.pre.spike, 5.0))

        def continuous(self, w, s):
            return WRONG[message](w, s)

    with pytest.raises(pj.InputError, match=message):
        pj.simulate(network(case(Wrong()), "sparse"), 1.0)


def test_a_subclass_that_builds_on_a_hook_which_its_base_lacks_is_refused():
    class Halved(pj.Clopath):
        def advance(self, state, w, s, elapsed):
            return state, super().advance(state, w, s, elapsed)[1] / 2

    with pytest.raises(pj.InputError, match="Override continuous"):
        pj.simulate(network(case(Halved()), "sparse"), 50.0)


def test_a_gate_that_is_nan_for_a_moment_is_not_lost_in_rows():
    """No spike comes before the restart, which passes over the targets whose gate stayed 0."""
    v = np.full((400, N_POST), -60.0)
    v[5, 0] = np.nan
    model = network(
        case(pj.DifferentialHebb(input=pj.Trace(pj.pre.spike, 2.0)), TIGHT), "by target"
    )
    silent = {"a.spikes": np.zeros((400, N_PRE), bool), "b.v": v}
    with pytest.raises(pj.DivergenceError, match=r"p\.w"):
        pj.simulate(pj.replace(model, silent), 50.0)


def test_one_delay_on_many_neurons_split_and_swept():
    """From 32 neurons on, delayed spikes are kept as lists, which a split run takes along."""
    late = dict(axonal_delay=1.5, dendritic_delay=1.0, max_delay=2.0)
    link = pj.Projection("a", "b", 0.5, pj.chain(STDP, TIGHT), synapse=pj.TsodyksMarkram(), **late)
    model = pj.Network(
        dict(a=pj.Poisson(70, 90.0), b=pj.ConductanceLIF(40, current=200.0)), dict(p=link), DT
    )

    def run(engine, delay, state=None, duration=200.0):
        changed = pj.replace(model, {"engine": engine, "p.axonal_delay": delay})
        return pj.simulate(changed, duration, state=state).state

    whole, clock = run("event", 1.5), run("clock", 1.5)
    assert_close(shared(whole), shared(clock), 1e-9)
    assert_close(run("event", 1.5, run("event", 1.5, None, 100.0), 100.0), whole, 0)
    swept = jax.vmap(lambda x: run("event", x).weights("p"))(np.array([0.0, 1.5]))
    assert_close(swept, np.stack([run("clock", 0.0).weights("p"), clock.weights("p")]), 1e-9)
    assert abs(swept[0] - swept[1]).max() > 0.01


class Resetting(pj.Neuron):
    """Its resets are shared, read by another variable, per neuron, and of whole numbers."""

    sites = ("soma",)

    def init(self, tick):
        zero = jnp.zeros(self.n)
        floats = dict.fromkeys(("v", "twin", "after", "before", "own"), zero)
        return floats | dict(last=zero.astype(np.int32), spike=zero > 0)

    def step(self, state, inputs, tick):
        free = state["v"] + jnp.linspace(0.02, 0.1, self.n) + 0.01 * inputs["soma"] + state["own"]
        spike = (free > 1) & (tick.step >= state["last"] + 12)
        v, own = jnp.where(spike, -0.5, free), jnp.where(spike, 0.01 * free, 0.9 * state["own"])
        sums = dict(after=state["after"] + v, before=state["before"] + free)
        last = jnp.where(spike, tick.step, state["last"])
        return sums | dict(v=v, twin=v, own=own, last=last, spike=spike)


def test_resets_at_the_listed_spikes_equal_the_plain_step():
    links = dict(p=pj.Projection("a", "a", 0.5, STDP, pj.Connect(0.2)))
    model = pj.Network(dict(a=Resetting(70)), links, DT)
    fast = pj.simulate(model, 100.0, record="a.v")
    plain = pj.simulate(pj.replace(model, engine="clock"), 100.0, record="a.v", fuse=False)
    assert_close((shared(fast.state), fast.records), (shared(plain.state), plain.records), 1e-9)
    assert plain.state.populations["a"]["last"].min() > 100


class Lasting(pj.Filter):
    """It says that it is pulsed, but has an output between spikes too."""

    pulsed = True

    def init(self, x, tick):
        return jnp.zeros_like(x)

    def decay(self, state, elapsed):
        return state * jnp.exp(-elapsed / 9)

    def step(self, state, x, tick):
        return self.decay(state, tick.dt) + x, 1 + state


def test_a_pulsed_filter_sends_only_at_spikes_on_either_engine():
    synapse = Lasting(pj.Release(pj.pre.spike, 0.5, per_spike=True))
    check(network(case(STDP, synapse=synapse), "sparse"))
    with pytest.raises(pj.InputError, match="subclass Filter"):
        type("Pool", (pj.Trace,), dict(pulsed=True))(pj.pre.spike, 5.0)
