"""What `export` refuses, what it warns of, and its command."""

import ast
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.cli import main
from plasticity_jax.exporting.export import export

PAIR = pj.chain(pj.PairSTDP(), pj.Clip())


def rule_with(on_pre, name="Own", **reads):
    hooks = dict(on_pre=lambda self, w, s: on_pre(w, s), reads=lambda self: reads)
    kind = type("Own", (pj.Rule,), hooks)
    kind.__name__ = name
    return kind()


def constant(source, name):
    (node,) = (x for x in ast.parse(source).body if ast.unparse(x).startswith(f"{name} ="))
    return eval(ast.unparse(node.value))


@pytest.mark.parametrize(
    ("rule", "to", "options", "reason"),
    [
        (pj.chain(PAIR, pj.Normalise()), "brian2", {}, "Normalise.update sees all weights"),
        (pj.PairSTDP(a_plus=np.ones(3)), "brian2", {}, "a_plus is an array"),
        (pj.PairSTDP(a_plus=np.ones(3)), "nest", {}, "a_plus is an array"),
        (rule_with(lambda w, s: jax.lax.lgamma(w)), "brian2", {}, "operation 'lgamma'"),
        (rule_with(lambda w, s: 1.0 if w > 0 else 0.0), "brian2", {}, "branches in Python"),
        (rule_with(lambda w, s: (w * jnp.ones(2)).sum()), "brian2", {}, "an array of shape"),
        (rule_with(lambda w, s: jax.random.normal(jax.random.key(0))), "brian2", {}, "random"),
        (rule_with(lambda w, s: s.x, x=pj.syn.out), "brian2", {}, "'syn.out'"),
        (pj.Clopath(read_delay=100.0), "brian2", {}, "more than 500 steps"),
        (pj.Clopath(), "nest", {}, "no NEST synapse equals it"),
        (type("Mine", (pj.PairSTDP,), {})(), "nest", {}, "no NEST synapse equals it"),
        (pj.chain(pj.PairSTDP(), pj.Clip(0.1, 1.0)), "nest", {}, "between 0 and"),
        (pj.TripletSTDP(pairing="nearest"), "nest", {}, "for all pairs"),
        (pj.PairSTDP(a_plus=0.0), "nest", {}, "a_plus is 0"),
        (PAIR, "nest", dict(axonal_delay=1.0), "no axonal_delay"),
        (PAIR, "brian2", dict(axonal_delay=0.25), "whole number of steps"),
        (PAIR, "brian2", dict(w0=2.0), "out of bounds"),
        (PAIR, "brian2", dict(w0="1); evil("), "one finite number"),
        (PAIR, "brian2", dict(ties="first"), "Unknown tie convention"),
        (PAIR, "brian", {}, "Did you mean 'brian2'"),
    ],
)
def test_a_refusal_gives_its_reason(rule, to, options, reason):
    with pytest.raises(pj.InputError, match=reason):
        export(rule, to, **options)


@pytest.mark.parametrize("name", [x for x in registry.RULES if x != "luboeinski_tetzlaff"])
def test_the_catalogue_exports_to_brian2(name):
    source = export(registry.load("rule", name)(), "brian2")
    code = [lines for *_, lines in constant(source, "PATHWAYS").values()]
    assert "    w = " in (constant(source, "STEP") if "STEP" in source else "".join(code))


def test_a_periodic_update_that_looks_beyond_its_synapse_is_refused():
    class Centred(pj.Consolidation):
        def update(self, state, w, s, synapses, tick):
            return state, -w.mean()

    for rule in (Centred(), pj.chain(PAIR, pj.Normalise(period=10.0)), pj.LuboeinskiTetzlaff()):
        with pytest.raises(pj.InputError, match="update sees all weights"):
            export(rule, "brian2")


def test_names_cannot_break_the_source():
    text = '\'"""\\\n{0}#é'
    plain, odd = (
        export(rule_with(lambda w, s: s.x, name, x=pj.Signal(name)), "brian2")
        for name in ("A", text)
    )
    assert odd.isascii()
    assert list(constant(odd, "SIGNALS")) == [text]
    shapes = [[type(node) for node in ast.walk(ast.parse(x))] for x in (plain, odd)]
    assert shapes[0] == shapes[1]


def test_what_nest_does_otherwise_is_warned_of_and_noted():
    with pytest.warns(pj.PlasticityWarning, match="stops weights at 0.*ties='ignore'.*0.1 ms"):
        source = export(pj.PairSTDP(), "nest", ties="pre_first")
    assert "ties='ignore', not 'pre_first'" in source


def run(capsys, *words):
    with pytest.raises(SystemExit) as done:
        main(["export", *map(str, words)])
    printed = capsys.readouterr()
    return printed.out if done.value.code == 0 else printed.err


def test_the_command_takes_a_rule_by_name_or_from_a_file(capsys, tmp_path):
    words = "pair_stdp", "preset=song", "tau_plus=17", "bounds=soft", "w_max=2", "ties=ignore"
    rule = pj.chain(pj.PairSTDP.preset("song", tau_plus=17.0), pj.SoftBounds(0.0, 2.0))
    assert run(capsys, *words, "--to", "brian2") == export(rule, "brian2", ties="ignore")
    file = tmp_path / "mine.py"
    file.write_text("import plasticity_jax as pj\nrule = pj.TripletSTDP()\n")
    assert run(capsys, f"{file}:rule", "--to", "brian2") == export(pj.TripletSTDP(), "brian2")
    assert "Did you mean 'tau_plus'" in run(capsys, "pair_stdp", "tau_plu=1", "--to", "nest")


@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_the_command_rebuilds_a_fit(capsys, tmp_path):
    rule = pj.chain(pj.PairSTDP(0.02, pairing="nearest"), pj.Clip(0.0, np.inf))
    fit = pj.fit(rule, "wang2005", free=[], bootstrap=0, w0=0.7, ties="post_first")
    file = fit.save(tmp_path).with_name("fit.json")
    expected = export(rule, "brian2", w0=0.7, ties="post_first")
    assert run(capsys, file, "--to", "brian2") == expected

    def changed(**changes):
        other = tmp_path / "other.json"
        other.write_text(json.dumps(json.loads(file.read_text()) | changes))
        return other, "--to", "brian2"

    assert run(capsys, *changed(rule="pair_stdp")) == expected
    assert "--rule FILE.py:NAME" in run(capsys, *changed(rule=f"{tmp_path}/code.py:Rule"))
    assert "not those of" in run(capsys, *changed(rule="triplet_stdp"))
    assert "format 2" in run(capsys, *changed(format=2))
    assert "is not a fit.json" in run(capsys, *changed(parameters=3))
    groups = dict(APV=json.loads(file.read_text())["parameters"] | dict(a_plus=0.003))
    assert "Choose one with --group" in run(capsys, *changed(groups=groups))
    assert "'p_a_plus': 0.003," in run(capsys, *changed(groups=groups), "--group", "APV")


def test_a_pulsed_filter_is_exported_as_0_between_spikes():
    def exported(pulsed, value):
        hooks = dict(pulsed=pulsed, step=lambda self, state, x, tick: (state, value(x)))
        own = type("Own", (pj.Filter,), hooks)(pj.pre.spike)
        return export(rule_with(lambda w, s: s.x, x=pj.LowPass(own, 5.0)), "brian2")

    masked = exported(False, lambda x: jnp.where(x != 0, y := 1 + x, jnp.zeros_like(y)))
    assert exported(True, lambda x: 1 + x) == masked != exported(False, lambda x: 1 + x)
