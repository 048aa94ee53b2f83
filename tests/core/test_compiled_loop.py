"""What XLA makes of a time loop: one function, on one thread, with the weights changed in place.

No result depends on these, and a new release of JAX can undo any of them. So they are read from the
compiled program, not from a clock.
"""

import re

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines import stretch, xla
from plasticity_jax.support import precision

STEPS = 2000
NETWORKS = dict(
    song=lambda: pj.Song().network(),
    vogels=lambda: pj.Vogels(n_cells=2500).network(),
    distal_reward=lambda: pj.DistalReward().network(),
    assemblies=lambda: pj.Assemblies().network(),
    polychronous=lambda: pj.Polychronous().network(),
    normalised_matrix=lambda: pj.Network(
        dict(inputs=pj.Poisson(100), cells=pj.CurrentLIF(50)),
        dict(plastic=pj.Projection("inputs", "cells", 0.01, pj.Normalise(period=50.0))),
    ),
    matrix_with_delays=lambda: delayed_matrix(),
    middle_sized=lambda: middle_sized(),
)


def middle_sized():
    """No array is large, but a pass over several of them is."""
    rule = pj.chain(
        pj.PairSTDP(), pj.Modulate(pj.Trace(pj.Signal("reward.spike"), 200.0)), pj.Clip()
    )
    synapse = pj.Release(pj.pre.spike, 0.5, per_spike=True)
    link = pj.Projection("inputs", "cells", 0.1, rule, pj.Connect(0.1), synapse=synapse)
    cells = dict(inputs=pj.Poisson(896, 5.0), reward=pj.Poisson(1), cells=pj.Izhikevich(159))
    return pj.Network(cells, dict(plastic=link))


def delayed_matrix():
    late = dict(axonal_delay=1.0, dendritic_delay=np.arange(510 * 520).reshape(510, 520) % 3)
    link = pj.Projection("inputs", "cells", 0.1, pj.PairSTDP(), **late)
    cells = dict(inputs=pj.Poisson(520, 5.0), cells=pj.ConductanceLIF(510))
    return pj.Network(cells, dict(plastic=link))


class Compiled:
    """The text of a compiled program, as computations that call one another."""

    def __init__(self, executable):
        blocks = re.findall(r"^(ENTRY )?%(\S+) .*?\{\n(.*?)^\}", executable.as_text(), re.M | re.S)
        self.lines = {name: text.splitlines() for _, name, text in blocks}
        self.entry = next(name for entry, name, _ in blocks if entry)

    def called(self, line):
        return [x for x in re.findall(r"%([\w.-]+)", line.partition("=")[2]) if x in self.lines]

    def reached(self, names, into=lambda line: True):
        for name in names:
            for line in self.lines[name]:
                yield line
                if into(line):
                    yield from self.reached(self.called(line), into)

    def loops(self, **how):
        return [x for x in self.reached([self.entry], **how) if " while(" in x]

    def unfused_loops(self):
        """Those outside a fused call. One of under 100 turns only sets an engine up."""
        outside = self.loops(into=lambda line: 'xla_cpu_small_call="true"' not in line)
        return [x for x in outside if not re.search(r'known_trip_count":\{"n":"\d\d?"', x)]

    def copies_in_loops(self, size):
        """The arrays of at least this many entries that a loop copies."""
        lines = self.reached({name for x in self.loops() for name in self.called(x)})
        shapes = {m[1] for x in lines if (m := re.search(r"= \w+\[([\d,]+)\]\S* copy\(", x))}
        return [x for x in shapes if np.prod([int(n) for n in x.split(",")]) >= size]


def hand_overs(run):
    """How often a thread of this process goes to sleep during a call, having passed work on."""
    resource = pytest.importorskip("resource")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
    jax.block_until_ready(run())
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw - before


def direct_loop(network, monkeypatch, **options):
    """The program that a direct call runs, and a function that runs it for all its steps."""
    calls, advance = [], stretch.advance

    def note(*args):
        calls.append(args)
        raise KeyboardInterrupt

    monkeypatch.setattr(stretch, "advance", note)
    with pytest.raises(KeyboardInterrupt):
        pj.simulate(network, STEPS * network.dt, **options)
    job, trials, mark, _, *static = calls[0]
    given = job, trials, mark, np.int32(STEPS)
    with precision.using_precision("float64"):
        whole = jax.jit(lambda *x: advance(*x, *static), compiler_options=xla.options())
        executable = whole.lower(*given).compile()
        given = jax.device_put(given)
    return executable, lambda: executable(*given)


def check(network, executable, run):
    program = Compiled(executable)
    assert program.loops() and not program.unfused_loops()
    synapses = network.init().weights("plastic").size
    if synapses > 10 * max(x.n for x in network.populations.values()):
        assert not program.copies_in_loops(synapses)
    with precision.using_precision("float64"):
        run()
        assert min(hand_overs(run) for _ in range(3)) < 50


@pytest.mark.parametrize("name", NETWORKS)
def test_a_direct_call_is_fused_in_place_and_on_one_thread(name, monkeypatch):
    network = NETWORKS[name]()
    check(network, *direct_loop(network, monkeypatch))


def test_so_is_a_run_with_large_records_inside_a_plain_jit():
    network = pj.DistalReward().network()
    record = ["cells.v", "cells.u", "cells.noise", "reward.spike", pj.SpikeLog("cells", 10**5)]
    whole = jax.jit(lambda seed: pj.simulate(network, STEPS, seed, record=record))
    executable = whole.lower(np.int32(0)).compile()
    check(network, executable, lambda: executable(np.int32(0)))


def test_a_variable_that_feeds_another_is_not_copied(monkeypatch):
    cells = pj.CurrentLIF(600, receptors=dict(a=pj.Receptor.alpha(2.0)))
    link = pj.Projection("cells", "cells", 0.1, connectivity=pj.Connect(0.1), site="a")
    executable, _ = direct_loop(pj.Network(dict(cells=cells), dict(p=link)), monkeypatch)
    assert xla.needs_help() or not Compiled(executable).copies_in_loops(600)


def test_the_checks_can_fail():
    def step(_, arrays):
        """Sorting cannot be fused, and each array is still needed when it is overwritten."""
        a, b = arrays
        return jax.numpy.sort(b), a.at[0].set(b[1]) + a[::-1]

    arrays = np.ones((2, 5000), np.float32)
    whole = jax.jit(lambda a, b: jax.lax.fori_loop(0, STEPS, step, (a, b)))
    program = Compiled(whole.lower(*arrays).compile())
    assert program.unfused_loops() and program.copies_in_loops(5000)
