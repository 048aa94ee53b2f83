"""What outlasts a trial or a run: slow variables, edits, and spikes in transit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("unoptimised")
ENGINES = ("event", "clock")


@pytest.mark.parametrize("engine", ENGINES)
def test_running_averages_span_trials_as_they_span_one_run(x64, engine):
    def network(seconds):
        times = np.arange(5 * seconds) * 200.0
        cells = dict(a=pj.SpikeTimes(1, times + 10), b=pj.SpikeTimes(1, times + 20))
        link = pj.Projection("a", "b", 0.0, pj.BurstDependent(p0=0.2), pj.Sparse([0], [0], 1, 1))
        return pj.Network(cells, dict(p=link), 5.0, engine)

    whole = pj.simulate(network(100), 100_000.0).weights("p").item()
    # The trace of 50 ms is reset, and has 2% left in one run.
    found = pj.simulate(network(1), 1000.0, trials=100).weights("p").item()
    assert found == pytest.approx(whole, 0.01)


@jax.custom_vjp
def crossed(x):
    return (x > 0).astype(x.dtype)


crossed.defvjp(lambda x: (crossed(x), None), lambda _, slope: (slope,))


class Adapting(pj.Neuron):
    """A neuron without a leak, with a variable of each kind. Only `theta` has `tau`."""

    tau: float = pj.param(2000.0, "ms")
    theta0: float = pj.param(0.0)
    sites = ("soma",)

    def init(self, tick):
        names = "v", "fast", "count", "last", "x", "speed"
        zeros = jnp.zeros(self.n, np.float32)
        return dict.fromkeys(names, zeros) | dict(theta=zeros + self.theta0, spike=zeros > 0)

    def step(self, state, inputs, tick):
        v = state["v"] + 0.4 * (tick.time >= state["last"]) + inputs["soma"] + 0.01 * state["x"]
        spike = crossed(v - 1 - state["theta"] - state["fast"])
        return dict(
            v=v * (1 - spike),
            spike=spike > 0,
            theta=state["theta"] * jnp.exp(-tick.dt / self.tau) + 0.01 * spike,
            fast=state["fast"] * 0.99 + 0.01 * spike,
            count=state["count"] + 1000 * spike,
            last=jnp.where(spike > 0, tick.time, state["last"]),
            x=state["x"] + tick.dt * state["speed"],  # A damped oscillator.
            speed=state["speed"] - tick.dt * (state["x"] / 100 + state["speed"] / 5) + spike,
        )


def survivors(network, names, **options):
    """Name the variables that a second trial, which `until` ends at once, leaves as they were."""
    first = pj.simulate(network, 20.0).state
    second = pj.simulate(network, 20.0, state=first, trials=1, until=at_once, **options).state
    assert all((first.read(x) != network.init().read(x)).any() for x in names)
    return [x for x in names if (first.read(x) == second.read(x)).all()]


def at_once(view):
    return True


def test_a_slow_variable_of_a_users_neuron_is_found():
    names = [f"a.{x}" for x in ("theta", "fast", "count", "last", "x", "speed")]

    def found(tau, **options):
        return survivors(pj.Network(dict(a=Adapting(2, tau)), {}, 0.1), names, **options)

    for tau in (1000.0, 1e7):
        assert found(np.full(2, tau)) == ["a.theta"]
    assert found(np.array([20.0, 5000.0])) == ["a.theta"]
    assert found(np.full(2, 990.0)) == []
    assert found(np.full(2, 5000.0), reset="a") == []
    assert found(np.full(2, 5000.0), keep="a.count") == ["a.theta", "a.count"]


class Charging(pj.Neuron):
    tau: float = pj.param(1.0, "ms")

    def init(self, tick):
        return dict(q=jnp.zeros(1))

    def step(self, state, inputs, tick):
        return dict(q=state["q"] * jnp.exp(-tick.dt / self.tau) + 1)


def test_the_same_is_kept_under_jit_vmap_and_grad():
    def theta(tau):
        return pj.simulate(pj.Network(dict(a=Charging(1, tau))), 1.0, trials=3).state.read("a.q")[0]

    taus = np.array([500.0, 5000.0])
    direct = [theta(tau).item() for tau in taus]
    assert direct[1] > 2.9 * direct[0] > 0
    np.testing.assert_allclose(jax.vmap(jax.jit(theta))(taus), direct, 1e-5)
    assert jax.value_and_grad(theta)(5000.0)[0] == pytest.approx(direct[1], 1e-5)


def test_an_integrator_that_acts_on_its_neuron_must_be_named():
    def run(tau=np.inf, **options):
        return pj.simulate(pj.Network(dict(a=Adapting(1, tau))), 5.0, trials=2, **options)

    with pytest.raises(pj.InputError, match=r"a\.theta never decays.*keep='a\.theta'"):
        run()
    assert not jax.jit(run)(np.inf).finite
    assert run(keep="a.theta").state.read("a.theta") > 1.5 * run(reset="a").state.read("a.theta")


class Total(pj.SpikeFilter):
    def decay(self, state, elapsed):
        return state

    def jump(self, state, x):
        return state + x


class Watching(pj.Rule):
    def reads(self):
        return dict(
            fast=pj.Trace(pj.pre.spike, 900.0),
            slow=pj.Trace(pj.post.spike, 1000.0, nearest=True),
            mean=pj.LowPass(pj.Delay(pj.site.v, 2.0), 3000.0),
            since=pj.TimeSince(pj.pre.spike),
            total=Total(pj.pre.spike),
        )

    def keeps(self):
        return dict(brief=pj.Variable(100.0), tag=pj.Variable(2000.0))

    def on_pre(self, w, s):
        return dict(w=1e-3, brief=1.0, tag=1.0)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_slow_variables_of_a_rule_are_found(engine):
    modulators = [pj.chain(Watching(), pj.Modulate(pj.post.v, x, 0.0)) for x in (5000.0, 1e4)]
    cells = dict(a=pj.SpikeTimes(1, [5.0, 15.0]), b=pj.ConductanceLIF(1, current=900.0))
    graph = pj.Sparse([0], [0], 1, 1)
    links = {
        k: pj.Projection("a", "b", 1.0, x, graph) for k, x in zip("pq", modulators, strict=True)
    }
    names = [f"p.{x}" for x in (*Watching().reads(), "brief", "tag", "eligibility")]
    found = survivors(pj.Network(cells, links, 1.0, engine), [*names, "q.eligibility"])
    assert found == ["p.slow", "p.mean", "p.total", "p.tag", "q.eligibility"]


def test_what_is_slow_in_the_catalogue():
    def kept(network):
        first = pj.simulate(network, 20.0).state
        second = pj.simulate(network, 20.0, state=first, trials=1, until=at_once).state
        parts = [x.projections["p"] for x in (first, second)]
        old, new = (x.filters | dict(synapse=x.synapse) for x in parts)
        pairs = {k: zip(*map(jax.tree.leaves, (old[k][1:], new[k][1:])), strict=True) for k in old}
        return [k for k, x in pairs.items() if old[k] and all((a == b).all() for a, b in x)]

    rule = pj.chain(pj.BCM(output=pj.post.v, input=pj.pre.spike), pj.Clopath(u_ref_squared=60.0))
    cells = dict(a=pj.SpikeTimes(1, [5.0]), b=pj.Izhikevich(1, current=10.0))
    link = pj.Projection("a", "b", 1.0, rule, synapse=pj.TsodyksMarkram(tau_rec=1100.0))
    assert kept(pj.Network(cells, dict(p=link), 1.0, "clock")) == ["0.theta", "1.v_slow"]


def relay(engine="auto", **options):
    cells = dict(inputs=pj.SpikeTimes(1, [8.0, 9.0]), cell=pj.ConductanceLIF(1))
    link = pj.Projection("inputs", "cell", 0.5, pj.PairSTDP(), pj.Sparse([0], [0], 1, 1), **options)
    return pj.Network(cells, dict(p=link), 1.0, engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_spike_times_for_each_trial_count_from_its_start(engine):
    def counts(times, **options):
        trials, record = {"inputs.times": times}, pj.Probe("inputs.spike", every=10.0)
        run = pj.simulate(relay(engine), 10.0, trials=trials, record=record, **options)
        return run.records["inputs.spike"].ravel().tolist()

    assert counts([[1, 2], [3, 4], [5, 6]], reset="cell") == [2, 2, 2]
    assert counts([[1, 2], [13, 14], [5, 26]], reset="cell", keep="inputs") == [2, 2, 1]


def test_a_value_for_each_trial_that_could_miss_its_effect_is_refused():
    pulses = [pj.Schedule([0.0, x], [100.0, 0.0]) for x in (2.0, 4.0)]
    gated = pj.replace(relay(), rule=pj.chain(pj.PairSTDP(), pj.Gate(pulses[0])))
    slow = pj.Network(dict(a=Adapting()))
    for network, options, message in [
        (relay(), dict(trials={"current": pulses}, reset="p"), "Name 'cell' in reset"),
        (gated, dict(trials={"by": pulses}), "Give the schedule to a Clamp"),
        (slow, dict(trials={"theta0": [0.0, 1.0]}), r"first value of a\.theta"),
        (relay(max_delay=5.0), dict(trials={"axonal_delay": [1.0, 4.0]}, keep="p"), "in transit"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            pj.simulate(network, 10.0, **options)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_first_trial_begins_with_an_edit_and_with_nothing_else_of_the_state(engine, tmp_path):
    network = relay(engine)

    def starts(state):
        run = pj.simulate(network, 10.0, state=state, trials=2, record=["cell.v", "p.x", "p.y"])
        return np.array([run.records[x][:, 0, 0] for x in ("cell.v", "p.x", "p.y")])

    used = pj.simulate(network, 10.0, state=network.init().edit({"p.y": 3.0})).state
    at_rest = [[-60, -60], [0, 0], [0, 0]]
    np.testing.assert_allclose(starts(used), at_rest)
    edited = used.edit({"cell.v": -55.0}).edit({"p.x": 2.0})
    pj.save_state(tmp_path / "state.npz", edited)
    expected = [[-55.25, -60], [2 * np.exp(-1 / 20), 0], [0, 0]]
    for state in (edited, pj.load_state(tmp_path / "state.npz", network), network.adopt(edited)):
        np.testing.assert_allclose(starts(state), expected, 1e-6)

    @jax.jit
    def last(state):
        return pj.simulate(network, 1.0, state=state, trials=1).state.read("cell.v")[0]

    assert [last(used), last(edited)] == pytest.approx([-60, -55.25])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_traced_delay_that_would_lose_a_spike_fails_the_run(engine):
    def arrived(first, second, split, adopt=False):
        before, after = (relay(engine, axonal_delay=x, max_delay=6.0) for x in (first, second))
        state = pj.simulate(before, split).state
        state = after.adopt(state) if adopt else state
        run = pj.simulate(after, 20.0, state=state, record="cell.exc.g")
        return jnp.where(run.finite, (jnp.diff(run.records["cell.exc.g"][:, 0]) > 0).sum(), -1)

    traced = jax.jit(arrived, static_argnums=2)
    pairs = [(5.0, 5.0), (5.0, 3.0), (5.0, 1.0), (1.0, 5.0)]
    assert [traced(*x, 10.0) for x in pairs] == [2, 2, -1, -1]
    adopting = jax.jit(lambda x: arrived(5.0, x, 10.0, adopt=True))
    assert engine == "event" or [adopting(3.0), adopting(1.0)] == [2, -1]
    with pytest.raises(pj.InputError, match="would skip spikes in transit"):
        arrived(5.0, 1.0, 10.0)


def test_a_state_of_other_synapses_or_signals_is_refused():
    def network(pre, **rule):
        link = pj.Projection("a", "a", 0.5, pj.Oja(**rule), pj.Sparse(pre, [0, 1], 2, 2))
        return pj.Network(dict(a=pj.Clamp(2, dict(rate=1.0, spike=0.0))), dict(p=link))

    state = network([0, 1]).init()
    for other, what in [
        (network([1, 0]), "synapses"),
        (network([0, 1], input=pj.pre.spike), "sig"),
    ]:
        with pytest.raises(pj.InputError, match=f"other {what}.*adopt"):
            pj.simulate(other, 1.0, state=state)
