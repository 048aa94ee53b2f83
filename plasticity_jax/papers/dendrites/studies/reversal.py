"""The reversal of plasticity with distance: Letzkus, Kampa & Stuart (2006), J Neurosci 26:10420."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.papers.dendrites.studies.variation import CHOSEN, varied

_LAGS = (10.0, -10.0)  # From the input to the first of three spikes at 200 Hz.
_BURST = np.array([0.0, 5, 10])
_PUBLISHED = np.array([[0.30, -0.21], [-0.11, 0.42]])  # By lag; proximal, distal.
_PROXIMAL, _DISTAL = 100.0, 700.0  # µm
_RULES = {"Clopath": pj.Clopath(), "NMDA rule": pj.DifferentialHebb(1e-3, input=pj.NMDA())}


@pj.precise
@jax.jit
def _pairing(rule: pj.Rule, cell: pj.dendrites.JaxleyCell, lag: float) -> pj.Array:
    protocol = pj.Protocol([40.0], 40 + lag + _BURST, duration=250.0)
    return pj.induce(rule, protocol, neuron=cell, dt=0.025)


@pj.precise
@jax.jit
def _burst(cell: pj.dendrites.JaxleyCell) -> tuple[pj.Array, pj.Array]:
    """Return the soma's spikes in one burst, and the ms that the distal site is above -30 mV."""
    cell, burst = pj.replace(cell, distance=_DISTAL), pj.SpikeTimes(1, 10 + _BURST)
    force = pj.Projection("burst", "cell", site="force", engine="clock")
    network = pj.Network({"cell": cell, "burst": burst}, dict(force=force), 0.025)
    records = pj.simulate(network, 150.0, record=["cell.spike", "cell.dend.v"]).records
    return records["cell.spike"].sum(), (records["cell.dend.v"] > -30).sum() * 0.025


def _changes(
    rule: pj.Rule, cells: list[pj.dendrites.JaxleyCell], distances: np.ndarray
) -> np.ndarray:
    """Return the change that one pairing makes, by cell, lag and distance."""
    placed = [[pj.replace(cell, distance=x) for x in distances] for cell in cells]
    return np.array([[[_pairing(rule, x, t) for x in row] for t in _LAGS] for row in placed])


def _draw(figure: Figure, data: Any) -> None:
    for axes, (name, dw) in zip(figure.subplots(1, 2), data["dw_nS"].items(), strict=True):
        for k, lag in enumerate(_LAGS):
            lines = axes.plot(data["distance_um"], np.asarray(dw)[:, k].T, f"C{k}", linewidth=0.8)
            lines[0].set_label(f"Lag {lag:+g} ms")
        pj.plot.zero_lines(axes, x=False)
        axes.set(title=name, xlabel="Distance (µm)", ylabel="Change in one pairing (nS)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def reversal(settings: pj.Settings) -> pj.Findings:
    """Pair one input with a burst, near the soma and in the tuft, under two rules as they are."""
    seeds = settings.seeds(10, quick=3)
    distances = settings.pick(np.arange(100.0, 901.0, 200), np.array([_PROXIMAL, _DISTAL]))
    two = np.isin(distances, [_PROXIMAL, _DISTAL])
    free = [pj.dendrites.pyramidal(active=True, channels=varied(seed)) for seed in seeds]
    held = [pj.replace(cell, {"soma.Na_gNa": 0.0}) for cell in free]  # No spike but those forced.
    blocked = [pj.replace(cell, CaL_gCaL=0.0) for cell in held]
    spikes, plateau = np.array([_burst(x) for x in held]).T
    left = max(float(_burst(x)[1]) for x in blocked)
    cells = [cell for cell, ms in zip(held, plateau, strict=True) if ms > 10] or held
    others = settings.pick({"CaL blocked": blocked, "soma free to fire": free}, quick={})
    claims, rows, curves = [], [], {}
    for (name, rule), id in zip(_RULES.items(), ("letzkus", "letzkus-nmda-rule"), strict=True):
        curves[name] = _changes(rule, cells, distances)
        dw = curves[name][..., two]
        right = np.sign(dw) == np.sign(_PUBLISHED)
        at_lag = right.all(2).mean(0)
        claim = pj.Claim(
            id=id,
            variant_of=None if id == "letzkus" else "letzkus",
            statement=f"The sign of burst pairing reverses with distance ({name})",
            published="+10 ms: +0.30 proximal, −0.21 distal; −10 ms: −0.11 and +0.42",
            criterion="of the cells with a calcium spike, 80% have all four signs right; "
            "qualitative: both at one lag",
            measured={f"reversed at {t:+g} ms (%)": 100 * at_lag[k] for k, t in enumerate(_LAGS)},
            n=len(cells),
            passed=right.all((1, 2)).mean() >= 0.8,
            qualitative=at_lag.max() >= 0.8,
            fitted=[CHOSEN, "proximal is 100 µm, distal 700 µm", "no sodium channels in the soma"],
        )
        claims.append(claim)
        rows.append([name, *dw.mean(0).ravel()])
        for label, own in others.items():
            rows.append([f"{name}, {label}", *_changes(rule, own, distances[two]).mean(0).ravel()])
    control = claims[0].control(
        id="letzkus-burst",
        statement="As in the experiment, just three spikes set off a distal calcium spike",
        criterion="3 spikes in all cells; over 10 ms above −30 mV in most, and none without CaL",
        measured={"spikes": pj.mean_sd(spikes), "ms": plateau, "without CaL (ms)": left},
        passed=(spikes == 3).all() and np.mean(plateau > 10) > 0.5 and left <= 10,
        n=len(seeds),
    )
    header = ["", *(f"{x}, {lag:+g} ms" for lag in _LAGS for x in ("Proximal", "Distal"))]
    caption = "Signs alone compare: relative change after 100 to 200 pairings, and nS after one."
    table = pj.Table("letzkus", caption, header, [["Published", *_PUBLISHED.ravel()], *rows])
    data = dict(distance_um=distances, dw_nS=curves)
    figure = pj.Figure("reversal", "Burst pairing against distance, for each seed.", _draw, data)
    return pj.Findings([*claims, control], [figure], [table])
