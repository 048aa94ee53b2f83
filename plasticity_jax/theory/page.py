"""One page for a rule, on which the theory is drawn over simulations.

Each of the four panels always has its simulation. The theory is added where it holds, and where it
does not, its refusal becomes a note.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.core.rule import Rule
from plasticity_jax.engines import exact
from plasticity_jax.form import stages
from plasticity_jax.plot import page
from plasticity_jax.plot.style import BLUE, GREY, INK, ORANGE, zero_lines
from plasticity_jax.protocols.induce import induce
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.atomic import write
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import parameters
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Number
from plasticity_jax.theory import holding, sampling, steady
from plasticity_jax.theory.changes import Drift, constants, drift, window
from plasticity_jax.theory.holding import Situation, Trains
from plasticity_jax.theory.steady import Crossover, Curve, FixedPoint, Options, Span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_DOTS, _BINS = 9, 30
_MOST_SPIKES, _MOST_STEPS = 40_000, 1_000_000  # In the run of one free weight.
_SIZE = (9.0, 6.4)
_LABELS = dict(
    window=("Window of one pair", "lag, post − pre (ms)", "weight change"),
    rate=("Dependence on rate", "post rate (Hz)", "drift (per s)"),
    weight=("Dependence on weight", "weight", "drift (per s)"),
    distribution=("Distribution of weights", "weight", "density"),
)


class Panel(NamedTuple):
    """The x and y of the `theory`, if there is one, and the x, y and error of the `simulation`."""

    theory: tuple[np.ndarray, np.ndarray] | None
    simulation: tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Portrait:
    """What `portrait` has found. A notebook shows it as a figure with its notes.

    Attributes:
        drift: At the given rates and weight.
        fixed_points: None if the theory does not hold for them. The same goes for `crossover`.
        panels: The numbers behind `window`, `rate`, `weight` and `distribution`.
        notes: The findings in words, and the reason for each that is missing.
    """

    rule: Rule
    conditions: str
    drift: Drift
    fixed_points: list[FixedPoint] | None
    crossover: Crossover | None
    panels: dict[str, Panel]
    notes: list[str]

    @property
    def name(self) -> str:
        """The names of the rule's stages."""
        return " + ".join(type(x).__name__ for x in self.rule.stages)

    def plot(self, figure: "Figure") -> None:
        """Draw the four panels on a Matplotlib figure."""
        axes = dict(zip(_LABELS, figure.subplots(2, 2).flat, strict=True))
        for name, ax in axes.items():
            theory, (x, y, error) = self.panels[name]
            if name == "distribution":
                ax.bar(x, y, x[1] - x[0], color=GREY, alpha=0.5, label="simulation")
            else:
                bars = error if error.any() else None
                ax.errorbar(x, y, bars, fmt="o", color=INK, label="simulation")
                zero_lines(ax, x=name == "window")
            if theory is not None:
                ax.plot(*theory, color=BLUE, zorder=3, label="theory")
            title, xlabel, ylabel = _LABELS[name]
            ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
            ax.locator_params(axis="x", nbins=6)
        points = self.fixed_points or ()
        marks = [("weight", x.w, "stable" if x.stable else "unstable") for x in points]
        marks += [("rate", self.crossover.rate, "crossover")] if self.crossover else []
        for name, x, label in marks:
            face = "white" if label == "unstable" else ORANGE
            axes[name].plot(x, 0, "D", color=ORANGE, mfc=face, ms=7, zorder=4, label=label)
        for ax in axes.values():
            handles, labels = ax.get_legend_handles_labels()
            once = dict(zip(labels, handles, strict=True))
            ax.legend(once.values(), once)

    def _render(self, template: str, image: bytes) -> str:
        values = [(name, page.strict(x.value), x.unit) for name, x in parameters(self.rule).items()]
        return page.render(template, portrait=self, image=image, values=values)

    def save(self, out: str | Path) -> Path:
        """Write `index.html`, `portrait.png` and `portrait.json` to a folder; return the first."""
        folder, image = page.output_folder(out), page.png(self.plot, _SIZE)
        numbers = dict(
            format=1,
            rule=self.name,
            conditions=self.conditions,
            **vars(self.drift),
            fixed_points=self.fixed_points and [x._asdict() for x in self.fixed_points],
            crossover=self.crossover and self.crossover._asdict(),
            panels={name: x._asdict() for name, x in self.panels.items()},
            notes=self.notes,
        )
        page.write_json(folder / "portrait.json", numbers)
        write(folder / "portrait.png", image)
        return write(folder / "index.html", self._render("portrait.html", image))

    def _repr_html_(self) -> str:
        return self._render("portrait_body.html", page.png(self.plot, _SIZE))

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}: {self.conditions}", *self.notes])


def _with_error(x: Number, error: Number) -> str:
    return f"{x:.4g}" + (f" ± {error:.2g}" if error else "")


def _paired(rule: Rule, lags: np.ndarray, w0: float, options: Options) -> np.ndarray:
    """Simulate one pair at each lag, and subtract what happens with no spikes."""
    first, dt = max(-lags.min(), 0.0), options.get("dt", 0.1)
    end = first + max(lags.max(), 0.0) + float(np.clip(12 * holding.memory(rule), 1e3, 2e4))
    signals, seed = options.get("signals") or {}, options.get("seed", 0)

    def change(pre: list[float], post: list[float]) -> float:
        protocol = Protocol(pre, post, duration=end, signals={**signals})
        return float(induce(rule, protocol, w0, dt=dt, seed=seed))

    return np.array([change([first], [first + lag]) for lag in lags]) - change([], [])


def _over_simulation(curve: Curve) -> Panel:
    """Simulate a few points of an exact curve. Any other is a simulation already."""
    x, found, theory = curve.x, curve.found, None
    if found.exact:
        theory, x = (x, np.asarray(found.drift)), np.linspace(x[0], x[-1], _DOTS)
        found = curve.at(x, exact=False)
    return Panel(theory, (x, np.asarray(found.drift), np.asarray(found.standard_error)))


def _time_to_settle(found: steady.Density, curve: Curve, w0: float) -> float:
    """Return some ms in which weights get from `w0` to their distribution, and mix there.

    The mixing time is the integral over time of one weight's autocorrelation. For a diffusion, that
    follows from the stationary density. It is long if weights must cross a valley between two
    peaks.
    """
    held = found.mass > 1e-9 * found.mass.max()
    flux = np.cumsum(found.mass * (found.w - found.mean))[held] * np.diff(found.edges)[held]
    mixing = np.sum(2 * flux**2 / (found.diffusion * found.mass)[held]) / found.spread**2
    speed = abs(np.interp(w0, curve.x, curve.found.drift))
    way = abs(found.mean - w0) - found.spread
    return 1e3 * (6 * mixing + (2 * way / speed if way > 0 < speed else 0.0))


def _distribution(
    model: Situation, curve: Curve, found: steady.Density | None, options: Options
) -> tuple[Panel, str]:
    """Let many weights learn freely from `w0`. Return the panel, and what was run."""
    dt, rate = options.get("dt", 0.1), float(max(model.trains[:2]))
    stepped, w0 = bool(exact.obstacle(model.rule)), float(model.w0)
    longest = _MOST_STEPS * dt if stepped else _MOST_SPIKES / 2 / max(rate, 1.0) * 1e3
    needed = 6e4 if found is None else max(_time_to_settle(found, curve, w0), 1e3)
    trials, duration = 64 if stepped else 512, min(needed, longest)
    plan = sampling.effort(model.rule, model.trains, trials, duration, dt)
    with precisions.using_precision("float64"):
        w = sampling.free_weights(model, plan, options.get("seed", 0))
    require(np.isfinite(w), "The weights diverge. Try smaller amplitudes, or bounds.")
    note = (
        f"After {plan.duration / 1e3:.3g} s from w0, {plan.trials} simulated weights have a mean "
        f"of {w.mean():.3g} and an s.d. of {w.std():.2g}."
    )
    theory, reach = None, []
    if found is not None:
        inner = slice(*np.searchsorted(found.mass.cumsum(), (1e-4, 1 - 1e-4)))
        theory = found.w[inner], (found.mass / np.diff(found.edges))[inner]
        reach = theory[0][[0, -1]]
        moments = f"a mean of {found.mean:.3g} and an s.d. of {found.spread:.2g}"
        note = f"The stationary weights have {moments}. {note}"
        note += f" They need about {needed / 1e3:.2g} s to settle." if needed > longest else ""
    span = np.min(np.r_[w, reach]), np.max(np.r_[w, reach])
    counts, edges = np.histogram(w, _BINS // (2 if stepped else 1), span)
    middles, scale = (edges[1:] + edges[:-1]) / 2, len(w) * (edges[1] - edges[0])
    return Panel(theory, (middles, counts / scale, np.sqrt(counts) / scale)), note


def portrait(
    rule: Rule,
    pre_rate: float = 10.0,
    post_rate: float = 10.0,
    w0: float = 0.5,
    between: Span | None = None,
    lags: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Portrait:
    """Show a rule's window, how it depends on rate and weight, and where its weights end up.

    The theory is drawn over simulations, which are plain forward runs of the rule. Where the
    theory does not hold, the simulation stands alone and a note says why.

    Args:
        pre_rate: In Hz, as is `post_rate`.
        w0: The weight for the window and the rates, and that from which free weights start.
        between: The weights to show. By default the rule's bounds or, lacking one, 0 or 4 `w0`.
        lags: Those at which the window is simulated, in ms.
        options: They go to `drift`.
    """
    steady.check(rule, options, pre_rate, post_rate, w0)
    here, notes = drift(rule, pre_rate, post_rate, w0, **options), []
    correlation, lag = options.get("correlation", 0), options.get("lag", 0)
    trains = Trains(*map(float, (pre_rate, post_rate, correlation, lag)))
    model = Situation(rule, float(w0), trains, constants(rule, options.get("signals")))
    notes.append(
        f"The drift is {_with_error(here.drift, here.standard_error)} per s, and the diffusion "
        f"{_with_error(here.diffusion, here.diffusion_error)} per s. {here.note}"
    )

    def attempt(what: str, find: Callable[[], T]) -> T | None:
        try:
            return find()
        except InputError as error:
            notes.append(f"No {what}. {error}")

    if lags is None:
        shortest = min(holding.time_constants(stages.reads(rule).values()), default=0.0)
        lags = np.round(np.linspace(-1, 1, 20) * max(95.0, 4 * shortest))
    lags = np.sort(np.ravel(np.asarray(lags, float)))
    require(lags.size > 1 and np.isfinite(lags).all(), "lags must be two or more finite times.")
    fine = np.linspace(lags[0], lags[-1], 401)
    line = attempt(
        "theory for the window",
        lambda: (fine, np.asarray(window(rule, fine, w0, signals=options.get("signals")))),
    )
    panels = dict(window=Panel(line, (lags, _paired(rule, lags, w0, options), 0 * lags)))

    rates = float(trains.pair_rate), max(4.0 * post_rate, 10.0)
    curve = steady.by_rate(rule, pre_rate, w0, lambda count: steady.crowded(rates, count), options)
    panels["rate"] = _over_simulation(curve)
    if crossover := attempt("crossover", lambda: steady.turning(curve)):
        rate = _with_error(*crossover)
        notes.append(f"Depression turns to potentiation at a post rate of {rate} Hz.")

    if between is None:
        near = sorted((0.0, 4 * w0)) if w0 else (-1.0, 1.0)
        low, high = np.where(np.isfinite(limits := np.array(steady.bounds(rule))), limits, near)
        between = low, high
    curve = steady.by_weight(rule, pre_rate, post_rate, between, options)
    panels["weight"] = _over_simulation(curve)
    points = attempt("fixed points", lambda: steady.rests(curve))
    for x in points or ():
        kind = ("A stable" if x.stable else "An unstable") + " fixed point lies at"
        notes.append(f"{kind} {'the bound ' * x.at_bound}{_with_error(x.w, x.standard_error)}.")
    notes += [f"No fixed point lies from {curve.x[0]:g} to {curve.x[-1]:g}."] * (points == [])

    found = attempt("stationary distribution", lambda: steady.settled_density(curve))
    panels["distribution"], note = _distribution(model, curve, found, options)
    pairs = f", {correlation:.0%} of pre spikes paired at {lag:+g} ms" if correlation else ""
    conditions = f"pre {pre_rate:g} Hz, post {post_rate:g} Hz{pairs}, w0 = {w0:g}"
    conditions += "".join(f", {name} = {x:g}" for name, x in (options.get("signals") or {}).items())
    return Portrait(rule, conditions, here, points, crossover, panels, [*notes, note])
