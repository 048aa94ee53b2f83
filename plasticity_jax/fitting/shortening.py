"""Choose which steps of a long protocol to simulate, and which to skip.

A fit runs each protocol thousands of times, and most of a protocol is silence (no spike, and no
signal that changes) or repetition. A *route* through it is a list of *blocks* of 25 ms. After a
block it may skip the rest of a silence, or some repeats. For 60 pairs at 1 Hz:

    level 0    a pair, and 75 ms of silence. The change is multiplied by 60.
    level 2    three times: a pair, 150 ms of silence, and a skip to the next pair.
               Then a skip over the other 57 repeats.
    the last   all 61 s.

`extrapolation.py` runs such routes. A protocol begins at level 0, and `verification.py` raises it.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.neurons.waveforms import value_at
from plasticity_jax.protocols import clocked
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.tracing import require

_BLOCK = 25.0  # ms
_SAME = 1e-9  # A signal that moves less than this in a step is silent.
HISTORY = 3  # The blocks of silence, or the repeats, from which a skip is extrapolated.


class Level(NamedTuple):
    """How much of a protocol is simulated. `LEVELS` go from the cheapest to the most accurate.

    Attributes:
        settle: How much of each silence is simulated, in ms.
        runs: How many stretches of `HISTORY` consecutive repeats are simulated. With 0, the change
            that the first repeat makes is multiplied by the number of repeats.
        to_rest: Whether a skipped silence resets those states of the neuron and the filters that
            are not decaying as a single exponential.
    """

    settle: float
    runs: float
    to_rest: bool = False


PLAIN = Level(math.inf, math.inf)  # Nothing is skipped.
LEVELS = (
    Level(75.0, 0),
    Level(250.0, 0),
    Level(150.0, 1, to_rest=True),
    Level(250.0, 2, to_rest=True),
    Level(600.0, 1),
    Level(600.0, 3),
    Level(1000.0, 1),
    Level(1000.0, 4),
    Level(1000.0, 8),
    Level(3000.0, math.inf),
    PLAIN,
)


def block_size(dt: float) -> int:
    """Return the steps in a block."""
    return max(round(_BLOCK / dt), 1)


class Timeline(NamedTuple):
    """A protocol in steps of the clock.

    Attributes:
        spikes: The sorted steps of all `pre` and all `post` spikes.
        signals: One repeat of each, up to its last change.
        period: It need not be a whole number. Without repeats, it lies beyond the end.
        steps: The length of the whole protocol.
        active: The steps in which a spike comes or a signal moves, and step 0.
    """

    spikes: dict[str, np.ndarray]
    signals: dict[str, np.ndarray]
    period: float
    repeats: int
    steps: int
    active: np.ndarray

    @property
    def spikes_per_step(self) -> int:
        """The most spikes of one side in one step."""
        counts = (np.unique(x, return_counts=True)[1] for x in self.spikes.values())
        return max(int(x.max(initial=1)) for x in counts)


def timeline(protocol: Protocol, dt: float) -> Timeline:
    """Put a protocol on the clock exactly as `induce` does. Use it with float64 enabled."""
    protocol = clocked.on_the_grid(protocol, dt)
    steps, spikes = clocked.steps_until(float(protocol.end()), dt), {}
    for side in ("pre", "post"):
        times, spikes[side] = clocked.spikes_of(protocol, side, dt, max(steps - 1, 0))
        require(times >= 0, "A rule that needs the clock starts at 0 ms: shift the spikes.")
    spikes = {side: np.sort(x[x < steps]).astype(np.int64) for side, x in spikes.items()}
    repeats = protocol.repeats
    period = float(protocol.period) / dt if repeats > 1 and protocol.period else float(steps + 1)
    whole, active, signals = round(period), list(spikes.values()), {}
    length = max(min(whole, steps), steps - (repeats - 1) * whole, 1)
    for name, waveform in protocol.signals.items():
        count, what = length if callable(waveform) else 1, f"The signal {name}"
        require_room(40 * count, what, "Use a larger dt.")
        values = jax.vmap(lambda k, x=waveform: jnp.asarray(value_at(x, k, dt), float))(
            np.arange(count, dtype=np.int32)
        )
        require(values.size == count, f"{what} must be one number at a time.")
        values = np.ravel(values)
        moves = np.flatnonzero(abs(np.diff(values)) > _SAME) + 1
        signals[name] = values[: np.flatnonzero(np.diff(values)).max(initial=-1) + 2]
        if moves.size:
            require_room(24 * repeats * (moves.size + 1), what, "Use fewer repeats.")
            starts = whole * np.arange(repeats)[:, None]
            active += [(starts + np.append(0, moves[moves < whole])).ravel(), starts[-1] + moves]
    return Timeline(spikes, signals, period, repeats, steps, np.unique(np.hstack([0, *active])))


class Route(NamedTuple):
    """The blocks to simulate, each with what follows it, and how to read the result."""

    starts: np.ndarray  # The step of the protocol at which each block begins.
    silence: np.ndarray  # The length of the silence to skip after it, in blocks.
    ends_repeat: np.ndarray  # Whether a repeat ends with it.
    repeats: np.ndarray  # The repeats to skip after it.
    read: int | np.ndarray  # After how many simulated steps the weight is read, once or more.
    factor: float  # What the change up to then is multiplied by.
    before: int = 0  # The step whose signal values initialise the filters.
    to_rest: bool = False


@dataclasses.dataclass
class _Block:
    """One row of a `Route`."""

    start: int
    silence: float = 0.0
    ends_repeat: bool = False
    repeats: float = 0.0


class _Walker:
    """Collects blocks of `size` steps. A silence is skipped once it has lasted `settle` steps."""

    def __init__(self, line: Timeline, size: int, settle: float) -> None:
        self.line, self.size, self.settle = line, size, settle
        self.blocks: list[_Block] = []

    def walk(self, at: int, end: int, finish_silence: bool = True) -> int:
        """Cover the steps from `at` to `end`, and return by how many the last block overshoots.

        A skip needs `HISTORY` blocks since the last one, from which to extrapolate. Without
        `finish_silence`, the walk just stops where it could skip to the end.
        """
        active, fresh = self.line.active, 0
        while at < end:
            self.blocks.append(_Block(at))
            at, fresh = at + self.size, fresh + 1
            index = np.searchsorted(active, at)
            following = min(active[index], end) if index < len(active) else end
            if at - active[index - 1] > self.settle and fresh >= HISTORY and following > at:
                if following == end and not finish_silence:
                    return 0
                self.blocks[-1].silence = (following - at) / self.size
                at, fresh = following, 0
        return at - end

    def unit(self) -> int | None:
        """Return the fewest repeats that fill whole blocks, once their silence is cut, or None.

        Repeats can be skipped only in such *units*, since the state is compared at the ends of
        blocks. One repeat will do if it ends in a skip, which can have any length. Pairs at 50 Hz
        never fall silent, so their unit is a multiple of five, which fill four blocks.
        """
        line, size = self.line, self.size
        last = line.active[np.searchsorted(line.active, round(2 * line.period)) - 1]
        if 2 * line.period - last > self.settle + 2 * size:
            return 1
        if abs(line.period - round(line.period)) > 1e-6 or line.period < 1:
            return None
        fewest = size // math.gcd(round(line.period), size)
        return fewest * math.ceil(self.settle / (fewest * line.period))


def route(line: Timeline, level: Level, dt: float) -> Route:
    """Shorten a protocol as far as a level allows."""
    size = block_size(dt)
    if level == PLAIN:
        require_room(400 * (line.steps // size), "The plain run", "Use a larger dt.")
        starts = np.arange(0, max(line.steps, 1), size)
        nothing = np.zeros(len(starts))
        return Route(starts, nothing, nothing > 0, nothing, line.steps, 1.0)
    walker = _Walker(line, size, max(level.settle / dt, HISTORY * size))
    unit = walker.unit() if line.repeats > 1 else None
    units = min(line.repeats, int(line.steps / line.period + 1e-9)) // unit if unit else 0

    def edge(number: int) -> int:
        return round(number * (unit or 0) * line.period)

    at, factor = 0, 1.0
    if unit and units > 1 and level.runs == 0:  # The first unit stands for all.
        walker.walk(0, edge(1), finish_silence=False)
        at, factor = line.steps, min(line.repeats, math.ceil(line.steps / line.period)) / unit
    elif units > HISTORY * level.runs > 0:
        # The runs are denser near the start, where slow variables change most.
        spare, runs = units - HISTORY * int(level.runs), int(level.runs)
        skips = np.diff(np.round(spare * np.linspace(0, 1, runs + 1) ** 3)).astype(int)
        done = 0
        for skip in skips.tolist():
            for _ in range(HISTORY):
                walker.walk(edge(done), edge(done + 1))
                walker.blocks[-1].ends_repeat, done = True, done + 1
            walker.blocks[-1].repeats, done = skip, done + skip
        at = edge(done)
    over = walker.walk(at, line.steps)
    blocks = walker.blocks or [_Block(0)]
    return Route(
        starts=np.array([block.start for block in blocks], int),
        silence=np.array([block.silence for block in blocks], float),
        ends_repeat=np.array([block.ends_repeat for block in blocks]),
        repeats=np.array([block.repeats for block in blocks], float),
        read=len(walker.blocks) * size - over,
        factor=factor,
        # If one repeat represents all, it starts from the signals that end the previous repeat.
        before=0 if factor == 1 else max(round(line.period) - 1, 0),
        to_rest=level.to_rest,
    )
