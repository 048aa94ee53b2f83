"""Without the extra, all but building a cell works."""

import subprocess
import sys

PROGRAM = """
import sys
sys.modules["jaxley"] = sys.modules["networkx"] = None
import plasticity_jax as pj
from plasticity_jax import dendrites
from plasticity_jax.papers.dendrites.claims import PAPER
try:
    dendrites.DendriticWindow()()
except pj.InputError as error:
    print(error)
"""


def test_a_missing_extra_is_named():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert "pip install '.[dendrites]'" in result.stdout, result.stderr
