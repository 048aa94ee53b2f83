"""The program that wrote the state of format 2, the fit and the atlas in fixtures/.

It was run with the code of commit eb4dba3, where `simulate` computed in float32. The network has
delays, a gated periodic stage and `Rewire`.
"""

from pathlib import Path

import numpy as np
from core import gated_state

import plasticity_jax as pj

FIXTURES = Path(__file__).parent / "fixtures"


def fit():
    return pj.fit(pj.PairSTDP(), "wang2005", free=["a_plus", "a_minus"], steps=0, bootstrap=40)


def atlas(out):
    rules = dict(linear=Linear())
    return pj.atlas(["egger1999", "zilberter2009"], only=[], rules=rules, out=out)


class Linear(pj.PairSTDP):
    """Its error has one minimum, so that a fit does not turn on rounding."""

    fit_ranges = dict(a_plus=(-1.0, 1.0), a_minus=(-1.0, 1.0))


if __name__ == "__main__":
    state = pj.simulate(gated_state.network(), 25.0).state
    pj.save_state(FIXTURES / "state_2_float32.npz", state, gated_state.network())
    np.savez(FIXTURES / "state_2_float32_later.npz", **gated_state.outcome(state))
    fit().save(FIXTURES / "fit_1")
    atlas(FIXTURES / "atlas_1")
    for picture in [*FIXTURES.glob("*_1/index.html"), FIXTURES / "fit_1/fit.png"]:
        picture.unlink()
