"""A hash follows the user's code, and is the same in every process."""

import functools
import threading

import equinox as eqx
import jax
import numpy as np
import pytest

from plasticity_jax.sweeps.hashing import identify

SCRIPT = """
import dataclasses, enum, functools, pathlib
import jax, numpy as np
from jax.numpy import sin
import plasticity_jax as pj
from plasticity_jax import simulate
from plasticity_jax.sweeps.hashing import identify
from sweeps import targets

class Mine(pj.Rule):
    eta: float = pj.param(0.01, at_least=0)

    def on_pre(self, w, s):
        return self.eta * self.sign

    @property
    def sign(self):
        return 1 if "a" in {"a", "b", "c", "d"} else -1

@dataclasses.dataclass
class Options:
    names: frozenset = frozenset("wxyz")

Side = enum.Enum("Side", "pre post")

@functools.cache
def again(n):
    return n and again(n - 1)

def target(x, rule=pj.chain(Mine(), pj.Clip())):
    return simulate, sin, jax.jit, again, Options(), Side.pre, targets.Decay, pathlib.Path, np

print(identify(target, targets.delayed_pair(), jax.random.key(0), jax.vmap(target)).digest)
"""


def test_two_processes_agree_whatever_the_line_numbers(python):
    first = python("-c", SCRIPT, PYTHONHASHSEED="1").communicate()
    second = python("-c", f"\n# A comment.\n{SCRIPT}", PYTHONHASHSEED="2").communicate()
    assert len(first[0]) == 65 and first[0] == second[0], first[1]


GAIN = 1.0


def importable(x):
    return [GAIN * y for y in x]


class Importable:
    @staticmethod
    def read(x):
        return importable(x)


@pytest.mark.parametrize(
    "item",
    [
        importable,
        Importable(),
        jax.jit(importable),
        jax.vmap(importable),
        eqx.filter_jit(importable),
        functools.cache(importable),
        functools.partial(importable),
        np.vectorize(importable),
        {importable},
    ],
)
def test_a_global_of_importable_code_counts_however_it_is_wrapped(item, monkeypatch):
    before = identify(item)
    assert identify(item) == before and not before.bundled
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert identify(item) != before


def test_a_decorated_method_counts_with_its_object():
    class Gain:
        def __init__(self, gain):
            self.gain = gain

        @functools.wraps(importable)
        def read(self):
            return self.gain

    assert identify(Gain(1).read) == identify(Gain(1).read) != identify(Gain(2).read)


def test_code_files_and_what_cannot_be_pickled(tmp_path):
    assert identify(lambda x: x + 1) == identify(lambda x: x + 1) != identify(lambda x: x - 1)
    (file := tmp_path / "data.txt").write_text("1")
    before = identify(file), identify(str(file))
    file.write_text("22")
    assert identify(file) != before[0] and identify(str(file)) != before[1]
    lock = threading.Lock()
    assert identify(lock) != identify(lock)
