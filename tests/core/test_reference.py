"""Drawn networks, edited and rewired between runs, give what the plain reference gives."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from core.reference import Reference, Synapse, steps

import plasticity_jax as pj

N_PRE, N_POST, LISTED, DT, PHASE, DRAWS = 6, 4, 12, 0.1, 130, 4
LONGEST, PERIOD, READ_DELAY = 1.6, 2.5, 0.3  # The read delay's buffer has as many rows as targets.
RANGES = dict(
    w=(0.46, 0.54),
    w_min=(0.40, 0.45),
    w_max=(0.55, 0.60),
    a_plus=(0, 0.04),
    a3_plus=(0, 0.01),
    a_minus=(0, 0.04),
    tau_plus=(1, 9),
    tau_minus=(1, 9),
    tau_y=(1, 9),
    gain=(-0.5, 0.5),
    baseline=(0, 2),
    tau_c=(2, 20),
    a_ltd=(0, 1e-3),
    a_ltp=(0, 2e-4),
    theta_minus=(-75, -60),
    theta_plus=(-55, -40),
    tau_x=(1, 9),
    tau_v_minus=(1, 5),
    tau_v_plus=(1, 5),
    tau_decay=(5, 100),
    w_rest=(0.2, 0.8),
    total=(1, 2),
    use=(0.1, 0.9),
    tau_rec=(1, 20),
    tau_fac=(1, 20),
)


class Target(pj.Neuron):
    """Plays back spikes and a voltage, and shows its input."""

    spikes: np.ndarray = None
    v: np.ndarray = None
    sites = ("soma",)

    def init(self, tick):
        return {"spike": self.spikes[0] * False, "soma.v": self.v[0], "got": jnp.zeros(self.n)}

    def step(self, state, inputs, tick):
        return {"spike": self.spikes[tick.step], "soma.v": self.v[tick.step], "got": inputs["soma"]}

    def most_spikes(self):
        return 1 if self.spikes.dtype == bool else None


def stdp(p):
    return pj.PairSTDP(p("a_plus"), p("a_minus"), p("tau_plus"), p("tau_minus"))


def triplet(p):
    same = {name: p(name) for name in ("a3_plus", "tau_plus", "tau_minus", "tau_y")}
    return pj.TripletSTDP(a2_plus=p("a_plus"), a2_minus=p("a_minus"), **same)


def modulate(p):
    return pj.Modulate(tau=p("tau_c"), gain=p("gain"), baseline=p("baseline"))


def clopath(p):
    names = "a_ltd a_ltp theta_minus theta_plus tau_x tau_v_minus tau_v_plus read_delay"
    return pj.Clopath(*map(p, names.split()))


def decay(p):
    return pj.Decay(p("tau_decay"), p("w_rest"))


def scale(p):
    return pj.Normalise(p("total"), period=PERIOD)


def subtract(p):
    return pj.Normalise(None, period=PERIOD, subtractive=True)


@dataclasses.dataclass
class Structure:
    """What is compiled. `shapes` says which parameters are more than one number."""

    stages: tuple
    layouts: tuple[str, str]
    shapes: dict[str, str]
    engine: str = "event"
    options: dict = dataclasses.field(default_factory=dict)
    short_term: bool = False
    counted: bool = False


STRUCTURES = {
    "reward": Structure(
        (stdp, modulate),
        ("sparse", "sparse"),
        dict(axonal="synapse", dendritic="synapse", a_plus="source", gain="target"),
    ),
    "voltage": Structure(
        (clopath, subtract),
        ("dense", "sparse"),
        dict(a_ltd="synapse", a_ltp="target", w_max="target", axonal="source"),
        options=dict(learn_first=True),
    ),
    "decay": Structure(
        (stdp, decay, scale),
        ("dense", "dense"),
        dict(tau_minus="synapse", w_rest="source", total="target", use="synapse", axonal="synapse"),
        options=dict(ties="post_first"),
        short_term=True,
    ),
    "counted": Structure(
        (triplet, modulate, decay),
        ("sparse", "sparse"),
        dict(tau_y="target", tau_c="synapse", dendritic="target", tau_rec="source"),
        "clock",
        dict(ties="ignore"),
        short_term=True,
        counted=True,
    ),
}


class Draw:
    """One model, which can be built on any list of (post, pre) pairs."""

    def __init__(self, structure, seed, length=3 * PHASE, dt=DT, rate=0.04, ranges=RANGES):
        self.structure, self.dt, self.used, self.tables = structure, dt, {"w"}, {}
        rng = self.rng = np.random.default_rng(seed)
        sizes = dict(source=(N_PRE,), target=(N_POST, 1), synapse=(N_POST, N_PRE))
        self.shapes = structure.shapes | dict(w="synapse")
        for name in (*ranges, "axonal", "dendritic"):
            size = sizes.get(self.shapes.get(name))
            half_steps = rng.integers(0, 2 * round(LONGEST / DT) + 1, size) * dt / 2
            values = rng.uniform(*ranges[name], size) if name in ranges else half_steps
            self.tables[name] = np.broadcast_to(values, (N_POST, N_PRE))
        self.tables["read_delay"] = np.full((N_POST, N_PRE), READ_DELAY)
        self.pre = np.zeros((length, N_PRE), int)
        times = rng.integers(0, 2 * length - 2, int(rate * length * N_PRE)) * dt / 2
        times[1:4], ids = times[0], rng.integers(0, N_PRE, len(times))
        ids[1:3] = ids[0]
        for k, (time, neuron) in enumerate(zip(times, ids, strict=True)):
            if self.pre[steps(time, dt), neuron] and not structure.counted:
                times[k] = rng.choice([np.inf, 1e30, (2**32 + k) * dt])  # Beyond the clock.
            else:
                self.pre[steps(time, dt), neuron] += 1
        post = rng.random((length, N_POST)) < rate
        self.post = post * rng.integers(1, 4, post.shape) if structure.counted else post
        phases = np.arange(length)[:, None] * rng.uniform(0.02, 0.2, N_POST + 1)
        self.v, self.reward = -55 + 25 * np.sin(phases[:, 1:]), 1 + np.cos(phases[:, 0])
        self.cells = dict(
            a=pj.SpikeTimes(N_PRE, times, ids, structure.counted),
            b=Target(N_POST, self.post * 1.0 if structure.counted else post, self.v),
            reward=Target(1, np.zeros((length, 1), bool), self.reward[:, None]),
        )

    def network(self, pairs, layout, engine, frozen=False):
        post, pre = pairs.T
        mask = np.zeros((N_POST, N_PRE), bool)
        mask[post, pre] = True

        def p(name):
            self.used.add(name)
            table, shape = self.tables[name], self.shapes.get(name)
            if shape == "synapse":
                return np.array(table) if layout == "dense" else table[post, pre]
            by_neuron = dict(source=pj.per_source(table[0]), target=pj.per_target(table[:, 0]))
            return by_neuron.get(shape, float(table[0, 0]))

        s = self.structure
        rule = pj.chain(*(x(p) for x in s.stages), pj.Clip(p("w_min"), p("w_max")))
        if modulate in s.stages:
            rule = pj.replace(rule, modulator=pj.Signal("reward.soma.v"))
        synapse = pj.pre.spike
        if s.short_term:
            synapse = pj.TsodyksMarkram(synapse, p("use"), p("tau_rec"), p("tau_fac"))
        projection = pj.Projection(
            "a",
            "b",
            p("w"),
            pj.chain() if frozen else rule,
            pj.Dense(mask) if layout == "dense" else pj.Sparse(pre, post, N_PRE, N_POST),
            synapse=synapse,
            axonal_delay=p("axonal"),
            dendritic_delay=p("dendritic"),
            max_delay=LONGEST / DT * self.dt,
            **s.options,
        )
        return pj.Network(self.cells, dict(p=projection), self.dt, engine)

    def reference(self, pairs):
        synapses = [
            Synapse(i, j, {name: float(self.tables[name][j, i]) for name in self.used})
            for j, i in pairs.tolist()
        ]
        signals = [x.tolist() for x in (self.pre, self.post * 1, self.v, self.reward)]
        period = PERIOD if {scale, subtract} & set(self.structure.stages) else None
        return Reference(synapses, signals, self.dt, period=period, **self.structure.options)

    def pairs(self, count):
        return np.stack(np.divmod(self.rng.permutation(N_PRE * N_POST)[:count], N_PRE), 1)


def compare(network, state, reference, count=PHASE, tolerance=1e-9):
    """Run both, check the input in every step and the last weights, and return the state."""
    begin, before = reference.step, [s.w for s in reference.synapses]
    run = pj.simulate(network, count * network.dt, state=state, record="b.got")
    reference.run(count)
    expected = [[reference.received[begin + k, j] for j in range(N_POST)] for k in range(count)]
    np.testing.assert_allclose(run.records["b.got"], expected, rtol=0, atol=tolerance)
    w, expected_w = np.asarray(run.weights("p")), [s.w for s in reference.synapses]
    if w.ndim == 2:
        assert np.count_nonzero(w) == len(expected_w)
        w = [w[s.post, s.pre] for s in reference.synapses]
    np.testing.assert_allclose(w, expected_w, rtol=0, atol=tolerance)
    assert np.any(expected)
    assert not reference.learning or abs(np.subtract(before, expected_w)).max() > 100 * tolerance
    return run.state


@pytest.fixture(autouse=True)
def only_rounding_is_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pj.PlasticityWarning)
        warnings.filterwarnings("ignore", ".*delays are rounded")
        yield


@pytest.mark.parametrize("engine", ["auto", "clock"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_learning_then_rewiring_and_editing_then_freezing(name, engine, x64):
    structure = STRUCTURES[name]
    first, second = structure.layouts
    for seed in range(DRAWS):
        draw = Draw(structure, seed)
        pairs = draw.pairs(LISTED + 4 * (first == "dense"))
        network = draw.network(pairs, first, engine)
        if seed == 0 and engine == "auto":
            assert network.engines()["p"].name == structure.engine
        reference = draw.reference(pairs)
        state = compare(network, network.init(), reference)

        kept = draw.rng.permutation(len(pairs))[:LISTED]
        pairs, reference.synapses = pairs[kept], [reference.synapses[k] for k in kept]
        network = draw.network(pairs, second, engine)
        state = network.adopt(state)
        if seed % 2:
            edited = draw.rng.uniform(0.46, 0.54, N_PRE)
            state = state.edit({"p.w": pj.per_source(edited)})
            for synapse in reference.synapses:
                synapse.w = edited[synapse.pre]
        state = compare(network, state, reference)

        if (name, engine) == ("decay", "clock"):
            frozen, reference.learning = draw.network(pairs, second, engine, frozen=True), False
            compare(frozen, frozen.adopt(state), reference)


@pytest.mark.parametrize(
    ("stages", "slow"),
    [
        ((stdp, modulate), dict(tau_c=(1e5, 1e6), gain=(4e-7, 5e-7), baseline=(0, 0.5))),
        ((stdp, decay), dict(tau_decay=(3e6, 1e7), a_plus=(0, 1e-3), a_minus=(0, 1e-3))),
    ],
)
@pytest.mark.usefixtures("float32")
def test_float32_over_a_long_time_with_changes_too_small_for_one_step(stages, slow):
    length, ranges = 30_000, RANGES | dict(tau_plus=(50, 1e5), tau_minus=(50, 1e5)) | slow
    structure = Structure(stages, ("sparse", "sparse"), {})
    draw = Draw(structure, 0, length, dt=1.0, rate=2e-4, ranges=ranges)
    pairs = draw.pairs(3)
    for engine in ("auto", "clock"):
        network = draw.network(pairs, "sparse", engine)
        compare(network, network.init(), draw.reference(pairs), length, tolerance=2e-6)
