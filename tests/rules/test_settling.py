"""`induce` keeps what is pending at a protocol's end, and trusts no closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("unoptimised")

PAIR, ELIGIBLE = pj.PairSTDP(), 0.01 * np.exp(-0.5)
REWARDED = pj.chain(PAIR, pj.Modulate(gain=1e-3))


def paired(reward=None, **options):
    signals = {} if reward is None else {"reward.rate": reward}
    return pj.Protocol([0.0], [10.0], signals=signals, **options)


class Slow(pj.Rule):
    """w' = x / tau - leak w in closed form: with no leak, each pre spike adds `size` in the end."""

    size: float = pj.param(0.1)
    tau: float = pj.param(3000.0, "ms", above=0)
    leak: float = pj.param(0.0)

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, self.tau))

    def advance(self, state, w, s, elapsed):
        gap = 1 / self.tau - self.leak
        gain = s.x / self.tau * jnp.exp(-self.leak * elapsed) * -jnp.expm1(-gap * elapsed) / gap
        return state, self.size * gain + w * jnp.expm1(-self.leak * elapsed)

    def overshoot(self, state, w, s, elapsed):
        return 0.0


class Batched(pj.Rule):
    """Collects pairs, and applies them every 5 s."""

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, 20.0))

    def keeps(self):
        return dict(due=pj.Variable())

    def on_post(self, w, s):
        return dict(due=0.01 * s.x)

    def update_every(self):
        return 5000.0

    def update(self, state, w, s, synapses, tick):
        return dict(due=0 * s.due), s.due


class Echo(pj.Rule):
    """Its memory is in no trace or variable with a time constant, and begins 3 s late."""

    def reads(self):
        return dict(x=pj.LowPass(pj.Delay(pj.pre.spike, 3000.0), 2000.0))

    def continuous(self, w, s):
        return 0.1 * s.x


def test_eligibility_is_paid_out_in_full():
    assert pj.induce(REWARDED, paired(1.0)) == pytest.approx(ELIGIBLE, rel=1e-6)
    assert pj.induce(REWARDED, paired(1.0, duration=1010.0)) == pytest.approx(0.00383, abs=5e-6)


LATE = {
    "a pulse": (REWARDED, paired(pj.Pulse(rise=1.0, decay=200.0, onset=2000.0))),
    "a schedule": (REWARDED, paired(pj.Schedule([0.0, 4000.0, 4100.0], [0.0, 1.0, 0.0]))),
    "a cycle": (REWARDED, paired(pj.Schedule([0.0, 2900.0], [0.0, 1.0], period=3000.0))),
    "after repeats": (REWARDED, paired(pj.Pulse(onset=3000.0), repeats=2, period=500.0)),
    "a gate": (pj.chain(REWARDED, pj.Gate(pj.Schedule([0.0, 3000.0], [0.0, 1.0]))), paired(1.0)),
    "a function": (
        pj.PolynomialRate({"xy": 1.0}, eta=1e-4),
        pj.Protocol(signals={"pre.rate": 5.0, "post.rate": lambda t: 1.0 * (abs(t - 9e3) < 20)}),
    ),
    "a periodic update": (Batched(), paired()),
    "a delayed filter": (Echo(), paired()),
    "a late plateau": (pj.BTSP(), pj.Protocol(np.arange(0.0, 1000.0, 25.0), [2000.0])),
    "a closed form": (Slow(), paired()),
    "late calcium": (pj.GraupnerBrunel(c_pre=3.0, delay=1500.0, readout="efficacy"), paired()),
}


@pytest.mark.parametrize("name", LATE)
def test_the_default_end_gives_what_a_very_long_run_does(name):
    rule, protocol = LATE[name]
    long = pj.induce(rule, pj.replace(protocol, duration=60_000.0), dt=1.0)
    early = pj.induce(rule, pj.replace(protocol, duration=protocol.end()), dt=1.0)
    assert pj.induce(rule, protocol, dt=1.0) == pytest.approx(long, rel=1e-6)
    assert abs(early - long) > 1e-3 * abs(long)
    if name == "a pulse":
        assert long == pytest.approx(1.4e-4, abs=5e-6)


def test_a_history_lasts_until_the_weight_has_settled():
    for rule, protocol, total in ((REWARDED, paired(1.0), ELIGIBLE), (Slow(), paired(), 0.1)):
        course = pj.induce(rule, protocol, history=True, dt=1.0, every=100.0)
        assert course.times[-1] > 15_000 and course.w[-1] == 0.5 + course.dw
        assert course.dw == pytest.approx(total, rel=1e-6)


def test_traced_runs_settle_each_in_its_own_time_and_have_the_slope():
    def change(gain, tau):
        return pj.induce(pj.chain(PAIR, pj.Modulate(tau=tau, gain=gain)), paired(1.0), dt=1.0)

    # With a gain of 0 the weight never moves, and yet its slope needs all of the eligibility.
    gains, taus = np.array([1e-3, 0.0, 2e-3]), np.array([50.0, 500.0, 900.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(change, (0, 1))))(gains, taus)
    np.testing.assert_allclose(values, ELIGIBLE * gains * taus, rtol=1e-6)
    np.testing.assert_allclose(slopes, ELIGIBLE * np.array([taus, gains]), rtol=1e-5)
    slope = jax.jit(jax.grad(lambda size: pj.induce(Slow(size), paired())))
    assert [slope(0.0), slope(0.1)] == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize(
    "rule", [pj.chain(PAIR, pj.Decay(2000.0)), pj.chain(pj.Clopath(), pj.Decay(2000.0))]
)
def test_a_weight_that_only_forgets_is_read_at_the_protocols_end(rule):
    stated = pj.induce(rule, paired(duration=1010.0), dt=1.0)
    assert pj.induce(rule, paired(), dt=1.0) == pytest.approx(stated, abs=1e-14)


@pytest.mark.parametrize("engine", ["exact", "clock"])
def test_a_rule_with_a_leak_of_its_own_is_read_there_too_unless_more_is_pending(engine, x64):
    def change(tau, protocol):
        return pj.induce(Slow(tau=tau, leak=1e-3), protocol, engine=engine, dt=1.0)

    stated = change(20.0, paired(duration=1010.0))
    assert change(20.0, paired()) == pytest.approx(stated, abs=1e-14)
    with pytest.raises(pj.InputError, match="Give the protocol a duration"):
        change(3000.0, paired())
    traced = jax.jit(jax.vmap(lambda tau: change(tau, paired())))(np.array([20.0, 3000.0]))
    assert traced[0] == pytest.approx(stated, abs=1e-14) and np.isnan(traced[1])


@pytest.mark.parametrize(
    ("rule", "protocol"),
    [
        (pj.Oja(), pj.Protocol(signals={"pre.rate": 20.0, "post.rate": 10.0})),
        (pj.chain(REWARDED, pj.Decay()), paired(1.0)),
        (pj.chain(REWARDED, pj.Decay()), paired(pj.Pulse(onset=5000.0))),
        (pj.chain(PAIR, pj.Modulate(tau=np.inf, gain=1e-6)), paired(1.0)),
        (Slow(tau=1e9), paired()),
    ],
)
def test_a_change_that_never_settles_needs_a_duration(rule, protocol):
    with pytest.raises(pj.InputError, match="does not settle"):
        pj.induce(rule, protocol, dt=5.0)


class Euler(pj.Rule):
    def advance(self, state, w, s, elapsed):
        return state, elapsed * w * (1 - w) / 100


class FalselyClosed(Euler):
    def overshoot(self, state, w, s, elapsed):
        return 0.0


class HiddenEuler(FalselyClosed):
    """The weight follows its state only at spikes."""

    def init(self, w):
        return jnp.ones_like(w)

    def advance(self, state, w, s, elapsed):
        return state * (1 - elapsed / 1e3), 0.0

    def overshoot(self, state, w, s, elapsed):
        return 0.0


def test_an_advance_that_declares_no_closed_form_runs_in_steps():
    protocol = pj.Protocol(duration=500.0)
    assert 0.3 + pj.induce(Euler(), protocol, 0.3) == pytest.approx(0.9845, abs=1e-4)
    with pytest.raises(pj.InputError, match="advance has no overshoot"):
        pj.induce(Euler(), protocol, 0.3, engine="exact")


@pytest.mark.parametrize(
    "rule", [FalselyClosed(), pj.chain(FalselyClosed(), pj.Clip()), HiddenEuler()]
)
def test_a_false_closed_form_is_refused(rule):
    def change(w0):
        return pj.induce(rule, pj.Protocol(duration=500.0), w0)

    with pytest.raises(pj.InputError, match="advance is no closed form"):
        change(0.3)
    assert np.isnan(jax.jit(jax.value_and_grad(change))(0.3)).all()
