"""The reversal of plasticity with distance: Letzkus, Kampa & Stuart (2006), J Neurosci 26:10420."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.dendrites.studies.variation import CHOSEN, varied

_LAGS = (10.0, -10.0)  # From the input to the first of three spikes at 200 Hz.
_PUBLISHED = np.array([[0.30, -0.21], [-0.11, 0.42]])  # By lag; proximal, distal.
_PROXIMAL, _DISTAL = 100.0, 700.0  # µm
_RULES = {"Clopath": pj.Clopath(), "NMDA rule": pj.DifferentialHebb(1e-3, input=pj.NMDA())}


@pj.precise
@jax.jit
def _pairing(rule: pj.Rule, cell: pj.dendrites.JaxleyCell, lag: float) -> pj.Array:
    protocol = pj.Protocol([40.0], 40 + lag + jnp.array([0.0, 5, 10]), duration=250.0)
    return pj.induce(rule, protocol, neuron=cell, dt=0.025)


def _changes(
    rule: pj.Rule, cells: list[pj.dendrites.JaxleyCell], distances: np.ndarray
) -> np.ndarray:
    """Return the change that one pairing makes, by cell, lag and distance."""
    placed = [[pj.replace(cell, distance=x) for x in distances] for cell in cells]
    return np.array([[[_pairing(rule, x, t) for x in row] for t in _LAGS] for row in placed])


def _draw(figure: Any, data: Any) -> None:
    for axes, (name, dw) in zip(figure.subplots(1, 2), data["dw_nS"].items(), strict=True):
        for k, lag in enumerate(_LAGS):
            lines = axes.plot(data["distance_um"], np.asarray(dw)[:, k].T, f"C{k}", linewidth=0.8)
            lines[0].set_label(f"Lag {lag:+g} ms")
        pj.plot.zero_lines(axes, x=False)
        axes.set(title=name, xlabel="Distance (µm)", ylabel="Change in one pairing (nS)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def reversal(settings: pj.Settings) -> pj.Findings:
    """Pair one input with a burst, near the soma and in the tuft, under two rules as they are."""
    seeds = settings.seeds(10)
    distances = settings.pick(np.arange(100.0, 901.0, 200), np.array([_PROXIMAL, _DISTAL]))
    two = np.isin(distances, [_PROXIMAL, _DISTAL])
    cells = [pj.dendrites.pyramidal(active=True, channels=varied(seed)) for seed in seeds]
    blocked = [pj.replace(cell, CaL_gCaL=0.0) for cell in cells]
    claims, rows, curves = [], [], {}
    for (name, rule), id in zip(_RULES.items(), ("letzkus", "letzkus-nmda-rule"), strict=True):
        curves[name] = _changes(rule, cells, distances)
        dw, without = curves[name][..., two], _changes(rule, blocked, distances[two])
        right, still = (np.sign(x) == np.sign(_PUBLISHED) for x in (dw, without))
        at_lag, lag_without = right.all(2).mean(0), still.all(2).mean(0)
        claim = pj.Claim(
            id=id,
            variant_of=None if id == "letzkus" else "letzkus",
            statement=f"The sign of burst pairing reverses with distance ({name})",
            published="+10 ms: +0.30 proximal, −0.21 distal; −10 ms: −0.11 and +0.42",
            criterion="80% of seeds have all four signs right; qualitative: both at one lag",
            measured={f"reversed at {t:+g} ms (%)": 100 * at_lag[k] for k, t in enumerate(_LAGS)},
            n=len(seeds),
            passed=right.all((1, 2)).mean() >= 0.8,
            qualitative=at_lag.max() >= 0.8,
            fitted=[CHOSEN, "proximal is 100 µm, distal 700 µm"],
        )
        control = pj.Claim(
            id=f"{id}-blocked",
            kind="control",
            variant_of="letzkus",
            statement=f"Without calcium channels nothing reverses ({name})",
            criterion="at each lag, both signs are right in at most 20% of seeds",
            measured={"reversed (%)": 100 * lag_without.max()},
            n=len(seeds),
            passed=lag_without.max() <= 0.2,
        )
        claims += [claim, control]
        rows += [[name, *dw.mean(0).ravel()], [f"{name}, blocked", *without.mean(0).ravel()]]
    header = ["", *(f"{x}, {lag:+g} ms" for lag in _LAGS for x in ("Proximal", "Distal"))]
    caption = "Signs alone compare: relative change after 100 to 200 pairings, and nS after one."
    table = pj.Table("letzkus", caption, header, [["Published", *_PUBLISHED.ravel()], *rows])
    data = dict(distance_um=distances, dw_nS=curves)
    figure = pj.Figure("reversal", "Burst pairing against distance, for each seed.", _draw, data)
    return pj.Findings(claims, [figure], [table])
