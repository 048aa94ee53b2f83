"""A gradient is right, or it is refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import plasticity_jax as pj
from plasticity_jax.support.refusal import without_slope

pytestmark = [
    pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning"),
    pytest.mark.usefixtures("unoptimised"),
]


class Own(pj.Neuron):
    """A user's neuron that compares with its threshold by itself, and has no reset."""

    threshold: float = pj.param(1.0)
    kind: type = pj.option(bool)
    sites = ("soma",)

    def init(self, tick):
        return dict(v=jnp.zeros(self.n), spike=jnp.zeros(self.n, self.kind))

    def step(self, state, inputs, tick):
        v = state["v"] + inputs["soma"]
        return dict(v=v, spike=(v > self.threshold).astype(self.kind))


def pair(cell, source=None, w=1.0, rule=None, **options):
    cells = dict(source=source or pj.SpikeTimes(1, [1.0]), cell=cell)
    link = pj.Projection("source", "cell", w, rule or pj.PairSTDP(), **options)
    return pj.Network(cells, dict(p=link), dt=1.0)


def total(network, name="cell.spike", **options):
    return pj.simulate(network, 6.0, record=name, **options).records[name].sum()


def traced_slope(function, at=1.0):
    """Go through `grad` without compiling anything."""
    return jax.eval_shape(jax.grad(function), at)


def held(**settings):
    return pj.ConductanceLIF(surrogate=0, **settings)


def step_up(onset, t):
    return jnp.where(t > onset, 100.0, 0.0)


def given(time=3.0):
    return pj.SpikeTimes(1, jnp.reshape(time, 1))


SPIKES = {
    "'cell'.*surrogate=2.0": lambda x: pair(pj.ConductanceLIF(), w=x),
    "'cell'.*Give AdEx": lambda x: pair(pj.AdEx(), rule=pj.PairSTDP(x)),
    "'cell'.*Own has no surrogate.*tick.fires": lambda x: pair(Own(), w=x),
    "'cell'.*Own has no": lambda x: pair(Own(threshold=x, kind=float)),
    "'cell'.*Give TwoCompartment surrogate=0": lambda x: pair(pj.TwoCompartment(), w=x),
    "'cell'.*follows the voltage alone": lambda x: pair(pj.Izhikevich(v_peak=x, surrogate=2.0)),
    "'source'.*Poisson has no.*tune": lambda x: pair(held(), pj.Poisson(2, x)),
}
TIMES = {
    "'p.axonal_delay'": lambda x: pair(given(), axonal_delay=x, max_delay=3.0),
    "'p.dendritic_delay'": lambda x: pair(held(), dendritic_delay=x, max_delay=3.0),
    "timing of 'cell'": lambda x: pair(given(x)),
    "'cell.refractory'": lambda x: pair(pj.ConductanceLIF(refractory=x, surrogate=2.0)),
    "'cell.spike_width'": lambda x: pair(pj.AdEx(spike_width=x)),
    "timing of 'cell.current'": lambda x: pair(held(current=pj.Schedule([0.0, x], [0.0, 9.0]))),
    "'cell.current": lambda x: pair(held(current=Partial(step_up, x))),
    "'source.period'": lambda x: pair(held(), pj.Clamp(1, dict(spike=pj.Pulse()), period=x)),
    "'p.synapse.delay'": lambda x: pair(held(), synapse=pj.Delay(pj.pre.spike, x, 3.0)),
}


@pytest.mark.parametrize("message", SPIKES)
def test_a_gradient_through_spikes_without_a_surrogate_is_refused(message):
    with pytest.raises(pj.InputError, match=message):
        traced_slope(lambda x: total(SPIKES[message](x)))


@pytest.mark.parametrize("message", TIMES)
def test_a_gradient_by_a_rounded_time_is_refused(message):
    with pytest.raises(pj.InputError, match=f"{message}.*whole steps.*stop_gradient"):
        traced_slope(lambda x: pj.simulate(TIMES[message](x), 6.0).weights("p").sum())


def test_every_way_to_differentiate_is_refused():
    def count(w, **options):
        return total(pair(pj.ConductanceLIF(), w=w), **options)

    ways = (
        lambda: jax.grad(count)(1.0),
        lambda: jax.jvp(count, [1.0], [1.0]),
        lambda: jax.jit(jax.vmap(jax.jacfwd(count)))(jnp.ones(2)),
        lambda: traced_slope(jax.jit(count)),
        lambda: traced_slope(lambda w: count(w, trials=2)),
    )
    for way in ways:
        with pytest.raises(pj.InputError, match="surrogate"):
            way()


def test_only_what_the_spikes_bear_on_is_refused():
    def outcome(a_plus):
        cells = dict(source=pj.SpikeTimes(1, [1.0]), cell=given(), later=pj.ConductanceLIF())
        links = dict(
            p=pj.Projection("source", "cell", 0.5, pj.PairSTDP(a_plus)),
            q=pj.Projection("source", "later", a_plus),
        )
        run = pj.simulate(pj.Network(cells, links, 1.0), 6.0)
        return run.weights("p").sum(), run.state.populations["later"]["v"].sum()

    assert jax.grad(outcome, has_aux=True)(0.1)[0] == pytest.approx(np.exp(-2 / 20))
    weight, v = jax.jacfwd(outcome)(0.1)
    assert weight == pytest.approx(np.exp(-2 / 20)) and np.isnan(v)
    # Without a reset, v does not depend on the spikes. The input of step 1 is there from step 2 on.
    assert jax.grad(lambda w: total(pair(Own(), w=w, rule=pj.Clip(0, 9)), "cell.v"))(2.0) == 4


@pytest.mark.parametrize(
    "function",
    [
        lambda x: total(pair(held(v_threshold=x, v_reset=-70.0), w=x)),
        lambda x: total(pair(pj.TwoCompartment(surrogate=0), w=x), "cell.v"),
        lambda x: total(pair(pj.ConductanceLIF(), held(current=x), w=0.5), "source.v"),
        lambda x: total(pair(given(), pj.AdEx(), rule=pj.PairSTDP(x)), "p.w"),
        lambda x: total(pair(held(), pj.AdEx(), w=x), "cell.v", trials=2, reset=()),
        lambda x: total(pair(held(current=pj.Pulse(onset=x)))),
        lambda x: total(pair(held(), axonal_delay=x, max_delay=3.0), "source.spike"),
        lambda x: pj.induce(pj.Clopath(x), pj.pairing(10.0, n=1), neuron=pj.AdEx()),
    ],
)
def test_spikes_that_are_held_given_or_of_no_consequence_are_let_through(function):
    assert traced_slope(function).shape == ()


def test_a_whole_network_has_a_gradient_once_its_times_are_left_out():
    network = pair(held(), w=np.ones((1, 1)), axonal_delay=np.ones((1, 1)))
    with pytest.raises(pj.InputError, match="whole steps"):
        eqx.filter_eval_shape(eqx.filter_grad(total), network, "cell.v")
    network = pair(held(), pj.Poisson(1, 1000.0), w=np.ones((1, 1)), axonal_delay=1.0)
    assert eqx.filter_grad(total)(network, "cell.v").projections["p"].w > 0


def test_a_stop_that_moves_is_refused_unless_it_is_held():
    def final(current, read):
        network = pj.Network(dict(cell=pj.Compartment(current=current)))
        run = pj.simulate(network, 5.0, until=lambda view: read(view["cell.v"]) > -69)
        return run.state.populations["cell"]["v"].sum()

    with pytest.raises(pj.InputError, match="until"):
        traced_slope(lambda x: final(x, lambda v: v))
    assert jax.grad(final)(50.0, jax.lax.stop_gradient) > 0


def test_spikes_that_lose_their_gradient_between_runs_or_steps_are_refused():
    def network(current, surrogate):
        loop = pj.Projection("cell", "cell", 0.1, axonal_delay=1.0)
        cell = pj.ConductanceLIF(current=current, surrogate=surrogate)
        return pj.Network(dict(cell=cell), dict(p=loop), engine="clock")

    def twice(x):
        first = pj.simulate(network(x, 2.0), 1.0)
        return total(network(x, 2.0), state=first.state)

    def stepped(x, surrogate):
        state = network(x, surrogate).step(network(0.1, surrogate).init())
        return state.populations["cell"]["v"].sum()

    with pytest.raises(pj.InputError, match="in transit on 'p'"):
        traced_slope(twice)
    for surrogate in (None, 2.0):
        with pytest.raises(pj.InputError, match=r"Network\.step cannot follow"):
            traced_slope(lambda x, surrogate=surrogate: stepped(x, surrogate))
    assert jax.grad(stepped)(0.1, 0) == pytest.approx(0.1 / 200)


@pytest.mark.parametrize("delay", [0.0, 1.0, 2.0])
def test_the_delay_of_a_smooth_signal_has_its_slope(delay, x64):
    def received(delay, most):
        source = pj.Clamp(1, dict(rate=lambda t: jnp.sin(t / 5)))
        link = pj.Projection("source", "cell", synapse=pj.Delay(pj.pre.rate, delay, most))
        network = pj.Network(dict(source=source, cell=pj.LinearRate()), dict(p=link))
        return pj.simulate(network, 5.0).state.populations["cell"]["rate"].sum()

    # The last step, at 4.9 ms, takes in what was sent at 4.8 ms.
    expected = -np.cos((4.8 - 0.05 - delay) / 5) / 5
    assert jax.grad(received)(delay, 2.0 * (delay > 0)) == pytest.approx(expected, rel=1e-4)


def test_the_delay_of_a_spike_is_refused_in_a_transform():
    def final(delay):
        transform = pj.Transform(pj.GraupnerBrunel(delay=delay, max_delay=20.0), dt=1.0)
        spikes = {"pre.spike": [1], "post.spike": [1]}
        return transform.step(transform.init(0.5, spikes), spikes).w.sum()

    with pytest.raises(pj.InputError, match=r"'rule\.delay'.*whole steps"):
        traced_slope(final)


def test_a_result_of_rounded_times_keeps_its_other_derivatives():
    def result(size, time):
        return without_slope(size * jnp.round(time), time, "The time")

    assert jax.grad(jax.jit(result))(1.0, 2.2) == 2
    for derivative in (jax.grad, jax.jacfwd):
        with pytest.raises(pj.InputError, match="The time cannot be differentiated"):
            derivative(result, 1)(1.0, 2.2)
