"""The paper's biophysical level: the NMDA synapse, and its equivalent circuit."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Pulse, Settings, Table
from plasticity_jax.papers.site_specific import figures
from plasticity_jax.papers.site_specific.experiments import CircuitWindow, NMDAWindow
from plasticity_jax.papers.site_specific.parts.waveforms import (
    FAR,
    NEAR,
    SHALLOW,
    STEEP,
    Flanks,
    spike_at,
)
from plasticity_jax.papers.site_specific.studies.runs import falls, windows
from plasticity_jax.papers.site_specific.theory import zero_crossing

_STEEP_SHAPE = "stand-in for the recorded back-propagating spike"
_INVENTED = "invented spikes, in place of the two recorded ones"
_SHALLOW_SHAPE = "rise of the dendritic spike = 35 ms, fitted to the -20 ms"


def _nmda_lags() -> np.ndarray:
    return np.union1d(np.arange(-80.0, 81, 2), np.arange(-4, 4, 0.25))


def nmda(settings: Settings) -> Findings:
    """The NMDA rule under prescribed spikes, and the window along a dendrite."""
    lags, dt = _nmda_lags(), settings.pick(0.01, 0.05)
    rises, distances = [2.0, 5.0, 10.0, 20.0, 35.0], np.linspace(NEAR, FAR, 11)
    shapes = [*map(spike_at, distances), *(SHALLOW | dict(rise=rise) for rise in rises)]
    dw = windows([replace(NMDAWindow(lags, dt=dt), **shape) for shape in shapes])
    crossing = np.array([zero_crossing(lags, window) for window in dw])
    far, by_rise = len(distances) - 1, crossing[len(distances) :]

    def asymmetric(k: int) -> np.bool_:
        depressed = (dw[k, (lags >= -20) & (lags <= -1)] < 0).all()
        return depressed and (dw[k, (lags >= 2) & (lags <= 40)] > 0).all() and abs(crossing[k]) < 2

    claims = [
        steep := Claim(
            id="nmda-steep",
            statement="A steep spike gives asymmetric STDP",
            published="Depression for T < 0, potentiation for T > 0 (Fig. 1C)",
            criterion="Δρ < 0 from -20 to -1 ms, > 0 from 2 to 40 ms, crossing within 2 ms of 0",
            measured={"zero crossing (ms)": crossing[0]},
            n=len(lags),
            passed=asymmetric(0),
            fitted=[_STEEP_SHAPE],
        ),
        Claim(
            id="nmda-shallow",
            variant_of="nmda-rise",
            statement="A shallow spike potentiates from about -20 ms",
            published="-20 ms (Fig. 1C)",
            criterion="zero crossing between -25 and -15 ms",
            measured={"zero crossing (ms)": crossing[far], "deepest depression": dw[far].min()},
            n=len(lags),
            passed=-25 <= crossing[far] <= -15,
            fitted=[_SHALLOW_SHAPE],
            note="Not counted, as the spike was fitted to this number. Depression lies beyond it.",
        ),
        Claim(
            id="nmda-rise",
            statement="The rising flank sets the transition",
            published="A slow rise is the essential factor",
            criterion="at a fixed peak and decay, the crossing falls with each of 5 rise times",
            measured={f"crossing, rise {r:g} ms": x for r, x in zip(rises, by_rise, strict=True)},
            n=len(rises),
            passed=falls(by_rise),
            fitted=[_INVENTED],
            note="The decay of these spikes moves the crossing too, mostly by delaying their peak. "
            "The variant sets the two flanks apart.",
        ),
        steep.control(
            id="nmda-steep-swapped",
            statement="The spike's shape decides: each spike fails the other's test",
            criterion="the shallow spike is not asymmetric, and the steep one crosses above -15 ms",
            measured={"steep (ms)": crossing[0], "shallow (ms)": crossing[far]},
            passed=not asymmetric(far) and crossing[0] > -15,
        ),
    ]
    t = np.linspace(0, 150, 751)
    spikes = np.array([Pulse(**spike_at(distance), rest=-70.0)(t) for distance in distances])
    data = dict(
        lag_ms=lags,
        distance_um=distances,
        dw_mV=dw[: far + 1],
        crossing_ms=crossing[: far + 1],
        time_ms=t,
        v_mV=spikes,
    )
    return Findings(
        claims,
        [
            Figure(
                "nmda_windows",
                "Counterpart of Fig. 1: the two spikes, and the window that each gives.",
                figures.nmda_windows,
                data,
                (9.0, 3.0),
            ),
            Figure(
                "dendrite",
                "The paper's central prediction. As the spike gets shallower with distance, "
                "potentiation spreads to negative lags. The shapes between 210 and 860 µm are "
                "interpolated, and each window is scaled to its largest potentiation.",
                figures.dendrite,
                data,
                (9.0, 3.6),
            ),
        ],
    )


def flanks(settings: Settings) -> Findings:
    """What the spike's decay does to the crossing, beside its rise."""
    lags = _nmda_lags()
    plain = NMDAWindow(lags, dt=settings.pick(0.01, 0.05))
    rises, decays = [1.0, 10.0, 35.0], [3.0, 11.0, 40.0, 200.0]

    def crossings(shape: Callable[[float, float], Mapping[str, object]]) -> np.ndarray:
        dw = windows([replace(plain, **shape(r, d)) for r in rises for d in decays])
        return np.reshape([zero_crossing(lags, window) for window in dw], (len(rises), -1))

    joined = crossings(lambda rise, decay: SHALLOW | dict(rise=rise, decay=decay))
    apart = crossings(lambda rise, decay: dict(waveform=Flanks(rise, decay)))
    by_rise, by_fall = apart[0] - apart[-1], apart[:, 0] - apart[:, -1]
    claims = [
        Claim(
            id="nmda-rise-apart",
            variant_of="nmda-rise",
            statement="With the flanks set apart, the rise matters more than the fall",
            published="A slow rise is the essential factor",
            criterion="at every fall, the crossing falls with the time to the peak (1 to 35 ms), "
            "and by more than the fall (3 to 200 ms) moves it at any rise",
            measured={
                "least shift by the rise (ms)": by_rise.min(),
                "largest shift by the fall (ms)": by_fall.max(),
            },
            n=apart.size,
            passed=falls(apart.T) and by_rise.min() > by_fall.max(),
            fitted=[_INVENTED],
        ),
        Claim(
            id="nmda-rise-slow-fall",
            kind="control",
            variant_of="nmda-rise",
            statement="No slow decay makes up for a steep rise",
            criterion="with a rise of 1 ms, no decay up to 200 ms takes the crossing below -5 ms",
            measured={"two exponentials (ms)": joined[0].min(), "apart (ms)": apart[0].min()},
            n=2 * len(decays),
            passed=min(joined[0].min(), apart[0].min()) > -5,
        ),
    ]
    rows = [
        [name, rise, *np.round(row, 1)]
        for name, found in (("two exponentials", joined), ("flanks apart", apart))
        for rise, row in zip(rises, found, strict=True)
    ]
    header = ["Spike", "Rise (ms)", *(f"Decay {decay:g} ms" for decay in decays)]
    caption = (
        "The zero crossing in ms, for spikes of 50 mV. In a difference of two exponentials, a "
        "slower decay also delays the peak. With the flanks apart, the rise is the time to it."
    )
    return Findings(claims, tables=[Table("flanks", caption, header, rows)])


def feedback(settings: Settings) -> Findings:
    """The membrane equation, with the synapse's own current fed back."""
    lags, dt = np.arange(-60.0, 61, 2), settings.pick(0.02, 0.05)
    rhos, shapes = np.array([0.01, 0.1, 0.3, 1.0, 3.0, 10.0]), (STEEP, SHALLOW)
    given = windows([replace(NMDAWindow(lags, dt=dt), **shape) for shape in shapes])
    runs = [
        replace(NMDAWindow(lags, membrane=True, dt=dt), rho=r, **s) for s in shapes for r in rhos
    ]
    fed = windows(runs).reshape(2, len(rhos), -1)
    error = 100 * abs(fed - given[:, None]).max(2) / abs(given).max(1, keepdims=True)
    moved = [
        zero_crossing(lags, a) - zero_crossing(lags, b)
        for a, b in zip(fed[:, 3], given, strict=True)
    ]
    claims = [
        claim := Claim(
            id="nmda-feedback",
            statement="The synapse's own current can be neglected",
            published="Assumed, not tested",
            criterion="at ρ = 1, both windows within 5% of the prescribed window's peak; "
            "qualitative if the crossings move by under 2 ms",
            measured={
                "error, steep (%)": error[0, 3],
                "error, shallow (%)": error[1, 3],
                "crossing moves, steep (ms)": moved[0],
                "crossing moves, shallow (ms)": moved[1],
            },
            n=len(lags),
            passed=(error[:, 3] < 5).all(),
            qualitative=(np.abs(moved) < 2).all(),
            fitted=[_STEEP_SHAPE, _SHALLOW_SHAPE],
            note="The paper gives no ρ; ρ = 1 is its peak conductance of 4 nS. The error grows in "
            "proportion to ρ.",
        ),
        claim.control(
            id="nmda-feedback-strong",
            statement="A synapse ten times stronger cannot be neglected",
            criterion="at ρ = 10, one window is off by more than 5%",
            measured={"error, steep (%)": error[0, -1], "error, shallow (%)": error[1, -1]},
            passed=(error[:, -1] > 5).any(),
        ),
    ]
    data = dict(
        lag_ms=lags, rho=rhos, prescribed_mV=given, membrane_mV=fed[:, 3], error_percent=error
    )
    caption = "The prescribed spike (lines) against the membrane equation at ρ = 1 (dots)."
    return Findings(claims, [Figure("feedback", caption, figures.feedback, data, (9.0, 3.0))])


def circuit(settings: Settings) -> Findings:
    """The equivalent circuit, against an ideal derivative and with a slower output stage."""
    lags = np.arange(-60.0, 61, 1)
    taus, c2s = np.array([1e-9, 10, 3, 1, 0.3, 0.1, 1e4]), np.array([20.0, 100, 300, 1000, 3000])
    variants = [dict(tau_high_pass=tau) for tau in taus] + [dict(c2=c2) for c2 in c2s]
    dw = windows([CircuitWindow(lags, dt=settings.pick(0.02, 0.1), **x) for x in variants])
    ideal, real, no_high_pass, slowed = dw[0], dw[1:6], dw[6], dw[7:]
    error = 100 * abs(real - ideal).max(1) / abs(ideal).max()
    crossing = np.array([zero_crossing(lags, window) for window in slowed])
    claims = [
        claim := Claim(
            id="circuit",
            statement="The circuit is equivalent to the rule",
            published="Fig. 2, with no values and no curve",
            criterion="the error against an ideal derivative falls with the high-pass time "
            "constant, to under 5%; the crossing falls below 0 as the output stage slows",
            measured={
                "error at 10 ms (%)": error[0],
                "error at 0.1 ms (%)": error[-1],
                "crossing at C2 = 20 pF (ms)": crossing[0],
                "crossing at C2 = 3000 pF (ms)": crossing[-1],
            },
            n=len(error) + len(c2s),
            passed=falls(error) and error[-1] < 5 and falls(crossing) and crossing[-1] < 0,
            fitted=["component values are chosen", "a high-pass stage with values of its own"],
        ),
        claim.control(
            id="circuit-no-high-pass",
            statement="Without the high-pass stage there is no depression",
            criterion="at a time constant of 10 s, no lag depresses by 5% of the peak",
            measured={"lowest Δρ (% of peak)": 100 * no_high_pass.min() / no_high_pass.max()},
            n=len(lags),
            passed=no_high_pass.min() > -0.05 * no_high_pass.max(),
        ),
    ]
    data = dict(lag_ms=lags, ideal=ideal, tau_ms=taus[1:6], windows=real, c2_pF=c2s, slowed=slowed)
    caption = "The circuit's window as the high-pass stage shortens, and as the output stage slows."
    return Findings(claims, [Figure("circuit", caption, figures.circuit, data, (9.0, 3.2))])
