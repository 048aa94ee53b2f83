"""Beyond the paper: the changes that let one bitmap recall its partner."""

import dataclasses
from typing import Self

import numpy as np

from plasticity_jax import Number, Rule, chain, is_traced, option, param
from plasticity_jax.papers.bimodal_memory.model import Model, OneDelay, Trained
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.competition import Competing, Shrink
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse, TwoSitePyramidal

# Fitted, to the letters and digits.
_CELLS, _THETA_ASSOCIATIVE = 100, 12.0


class Memory(OneDelay):
    """The network of `OneDelay` with three departures, which make it recall a missing bitmap.

    1. Only the `winners` most excited associative cells fire, once in each volley. They have a
       threshold and a refractoriness of their own, so that a single bitmap can fire them.
    2. Each associative spike multiplies the cell's feedforward weights by 1 - `shrink`.
    3. An apical potential of `theta_apical` makes a calcium spike without a somatic one.

    `a_plus` is also far larger. The first pair recruits the cells that it drives best. Their
    weights from its pixels settle near 0.56, and the others fade, so that a similar pair drives
    unused cells harder and recruits those. Meanwhile, calcium spikes fire the active pixels again
    2 ms after the winners, and STDP takes those feedback weights to 1. Only such weights reach
    `theta_apical`, which is 0.9 `winners`.

    `n_associative`, `theta_associative` and `theta_apical` follow from the pairs and from
    `winners`: see `suited`.
    """

    theta: Number = param(OneDelay._theta)
    n_associative: int | None = option(None, at_least=2)  # pyright: ignore[reportIncompatibleVariableOverride]
    a_plus: Number = param(0.1, at_least=0, at_most=1)
    winners: int = option(10, at_least=1)
    theta_associative: Number = param(None)
    eta0_associative: Number = param(0.0)
    t_abs_associative: Number = param(9.0, "ms", at_least=0)
    shrink: Number = param(0.07, at_least=0, at_most=1)
    theta_apical: Number = param(None)

    def suited(self, pairs: Pairs | None = None) -> Self:
        """Fill in the values that are None, for these pairs or else for the letters and digits.

        The fitted values, 100 cells and a threshold of 12, stay where they suit the pairs.
        Otherwise each pair gets `winners` cells, and the threshold is a third of a bitmap's black
        pixels. `theta_apical` is 0.9 `winners`, which only fully grown feedback weights reach.
        """
        pairs = glyphs() if pairs is None else pairs
        cells = _CELLS if _enough(_CELLS, self.winners, pairs) else self.winners * len(pairs)
        theta = _THETA_ASSOCIATIVE if _reachable(_THETA_ASSOCIATIVE, pairs) else pairs.black / 6
        chosen = dict(
            theta=self._theta,
            n_associative=cells,
            theta_associative=theta,
            theta_apical=0.9 * self.winners,
        )
        missing = {name: x for name, x in chosen.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **missing) if missing else self

    def perceptive(self, n: int) -> TwoSitePyramidal:
        return dataclasses.replace(super().perceptive(n), theta_apical=self.suited().theta_apical)

    def associative(self) -> SpikeResponse:
        filled = self.suited()
        assert filled.n_associative
        return Competing(
            filled.n_associative,
            theta=filled.theta_associative,
            tau_m=self.tau_m,
            tau_s=self.tau_s,
            eta0=self.eta0_associative,
            tau_eta=self.tau_eta,
            t_abs=self.t_abs_associative,
            winners=self.winners,
        )

    def excitatory_rules(self) -> tuple[Rule, Rule]:
        forward, backward = super().excitatory_rules()
        return chain(forward, Shrink(self.shrink)), backward

    def frozen(self) -> Model:
        return dataclasses.replace(super().frozen(), shrink=0.0)

    def misfit(self, pairs: Pairs) -> str:
        """Say why the number of cells or their threshold does not suit the pairs, if so."""
        filled = self.suited(pairs)
        cells, theta = filled.n_associative, filled.theta_associative
        if cells is None or is_traced(theta):
            return ""
        if self.winners < cells and not _enough(cells, self.winners, pairs):
            return (
                f"{len(pairs)} pairs with {self.winners:g} winners each call for "
                f"n_associative={len(pairs) * self.winners:g}, not {cells}. With too few cells, "
                "pairs merge. With too many, unused cells capture noisy cues."
            )
        if not _reachable(theta, pairs):
            return (
                f"theta_associative={theta:g} does not suit bitmaps of "
                f"{pairs.black / 2:.0f} black pixels. Try {pairs.black / 6:.3g}."
            )
        return ""

    def shortfall(self, trained: Trained) -> str:
        pairs, lost = trained.pairs, np.flatnonzero(~trained.recalled)
        if not len(lost):
            return ""
        return (
            f"{len(lost)} of {len(pairs)} pairs are not recalled in both directions: "
            f"{', '.join(pairs.names[k] for k in lost)}. Similar pairs can recruit the same "
            "cells. Try another seed, more steps, or bitmaps that differ more."
        )


def _enough(cells: int, winners: int, pairs: Pairs) -> bool:
    """Whether every pair can have cells of its own, with few to spare."""
    return 0.8 <= len(pairs) * winners / cells <= 1


def _reachable(theta: Number, pairs: Pairs) -> bool:
    """Whether one bitmap can fire the cells of its pair, and a mere part of it cannot."""
    return pairs == glyphs() or bool(0.25 <= 2 * theta / pairs.black <= 0.45)
