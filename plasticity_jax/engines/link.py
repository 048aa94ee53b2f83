"""A projection placed between its two populations: its signals, delays and initial state.

A `Projection` knows its populations only by name. Its `Link` has met them, so it knows the shape
of the weights, and can rename what they offer: `cells.v` becomes `post.v` at the target's end.

Delays are kept in *lines*, which are rings with a row for each step. An axonal delay holds back
all `pre` signals in use. A dendritic one acts in both directions: it holds back `post` and `site`
signals on their way to the synapse, and the synapse's weighted output on its way to the target.
That output adds up in the `DELIVERY` line, in the row of the step in which it is due.
"""

import functools
import math
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity, Per, resolved
from plasticity_jax.core.limits import flagged
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import (
    Filter,
    Pooled,
    Scheduled,
    Signal,
    jumping,
    labelled,
    names_in,
    side_of,
    signals_in,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import rewiring_setup
from plasticity_jax.engines.bus import Bus, Value, check_offered, level_of, withheld
from plasticity_jax.form import stages
from plasticity_jax.form.kinds import only_clips
from plasticity_jax.network import spike_order
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.network.projection import DELIVERY, Projection, site_of
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.neurons.sources import SpikeTimes
from plasticity_jax.neurons.waveforms import check_waveform, value_at
from plasticity_jax.signals import delay
from plasticity_jax.support.arrays import as_state, broadcasts_to
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import ZERO, get, put, take
from plasticity_jax.support.tracing import is_direct, is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Indices, Number, PyTree, Truth

Offer = Mapping[str, Mapping[str, Array]]
"""The signals of each population, by name."""

_COPIES = 4  # A run holds the first weights, the present ones, the result and their changes.


@jax.jit
def _within_bounds(rule: Rule, synapses: Connectivity, w: Array) -> Array:
    return jnp.all(synapses.only_existing(stages.bound(rule, w) - w) == 0)


@jax.jit
def _limits(rule: Rule) -> tuple[Array, Array]:
    return stages.bound(rule, -jnp.inf), stages.bound(rule, jnp.inf)


def _among(places: Indices, width: int) -> Truth:
    whole = True if places.dtype.kind in "iu" else places % 1 == 0
    return (places >= 0) & (places < width) & whole


class Link:
    """What the clock and the event engine both need to know about a projection."""

    differentiated = False  # Under `grad`, every loop needs a fixed length.
    soft = False  # Whether spikes in the network have a surrogate derivative.
    soft_sides: tuple[str, ...] = ()  # The sides whose spikes have one.

    def __init__(
        self, name: str, projection: Projection, source: Neuron, target: Neuron, sends: bool = True
    ) -> None:
        self.name, self.sizes = name, dict(pre=source.n, post=target.n)
        self.synapses = projection.connectivity
        self.shape = tuple(self.synapses.shape(source.n, target.n))
        self.given = projection  # With its `per_source` and `per_target` values not yet spread.
        self.projection = projection = resolved(projection, self._spread)
        self.site = site_of(projection, target)
        self.source, self.target = source, target
        self.placed = projection.compartments is not None
        self.sends = sends and self.site is not None
        self.conductance = self.sends and self.site in target.conductances
        most = [source.most_spikes(), target.most_spikes()]
        self.most_spikes = None if None in most else max(x or 1 for x in most)
        self.repeats = self.most_spikes != 1
        self.rule, self.ties = projection.rule, projection.ties
        self.reads = stages.reads(self.rule)
        self.schedules = {k: x for k, x in self.reads.items() if isinstance(x, Scheduled)}
        self.sides = [side for side in ("pre", "post") if stages.having(self.rule, f"on_{side}")]
        self.delays = {
            side: (amount, horizon)
            for side, amount, horizon in zip(
                ("pre", "post"),
                (projection.axonal_delay, projection.dendritic_delay),
                projection.horizons,
                strict=True,
            )
            if horizon > 0
        }
        self.rewiring = stages.rewiring(self.rule)
        if self.rewiring is not None:
            rewiring_setup.check(name, self.given, in_network=sends)

    def _spread(self, values: Per) -> Number:
        return values.spread(self.synapses, self.sizes)

    @property
    def rule_by_target(self) -> Rule:
        """The rule for work on one value per target: its `per_target` values are not spread."""
        return resolved(self.given.rule, lambda x: x.values)

    @property
    def has_remainder(self) -> bool:
        """Whether weights keep what rounding drops from their slow changes."""
        slow = stages.having(self.rule, "products", "continuous", "advance")
        return bool(slow) and jnp.result_type(float) == np.float32

    def staggered(self, side: str) -> bool:
        """Whether the synapses differ in their delay on one side."""
        return side in self.delays and getattr(self.delays[side][0], "ndim", 0) > 0

    def neurons(self, side: str) -> Array:
        """Return the neuron on one side of each synapse, to broadcast against the weights."""
        spread = self.synapses.from_pre if side == "pre" else self.synapses.from_post
        return spread(jnp.arange(self.sizes[side], dtype=np.int32))

    def actions(self) -> list[str]:
        """Return the order of one step: the tie convention, with `send` and `step` put in."""
        order = [*stages.TIES[self.projection.ties], "step"]
        if self.sends and not self.projection.instant:
            after = "on_pre" if "pre" in self.sides else "step"
            first = self.projection.learn_first
            order.insert(order.index(after) + 1 if first else order.index("on_pre"), "send")
        return [a for a in order if not a.startswith("on_") or a[3:] in self.sides]

    def places(self) -> tuple[Array, ...]:
        """Return the target of each synapse, and its compartment if it has one."""
        if not self.placed:
            return (self.neurons("post"),)
        return self.neurons("post"), jnp.asarray(self.projection.compartments).astype(np.int32)

    def offered(self, offer: Offer) -> dict[str, Value]:
        """Name the populations' signals as the synapses see them, before any delay."""
        p, values = self.projection, {}
        for population, signals in offer.items():
            for name, x in signals.items():
                if jnp.shape(x) == (1,):
                    values[f"{population}.{name}"] = Value("global", x[0])
                elif jnp.shape(x) == (self.sizes["post"],):
                    values[f"{population}.{name}"] = Value("post", x)
        ends = (f"{p.source}.", f"{p.target}.")
        values = {name: x for name, x in values.items() if not name.startswith(ends)}
        for name, x in offer[p.source].items():
            if jnp.ndim(x) < 2:
                values[f"pre.{name}"] = Value("pre", x)
        for name, x in offer[p.target].items():
            own, spans = name.startswith(f"{self.site}."), jnp.ndim(x) == 2
            if spans and not (own and self.placed):
                continue
            value = values[f"post.{name}"] = Value("compartment" if spans else "post", x)
            if own:
                values[f"site.{name.removeprefix(f'{self.site}.')}"] = value
        return values | self._pooled(offer)

    def _pooled(self, offer: Offer) -> dict[str, Value]:
        """Return the means and sums over a population that are in use."""
        p, values = self.projection, {}
        for source in (*self.reads.values(), p.synapse):
            for pooled in (x for x in signals_in(source) if isinstance(x, Pooled)):
                scope, _, name = pooled.of.partition(".")
                population = dict(pre=p.source, post=p.target, site=p.target).get(scope, scope)
                name = f"{self.site}.{name}" if scope == "site" else name
                if (x := offer.get(population, {}).get(name)) is not None:
                    values[pooled.name] = Value("global", pooled.over(x))
        return values

    def _scheduled(self, step: Array, dt: float) -> dict[str, Value]:
        """Return the values in one step of the schedules that the rule brings with it."""
        values = {}
        for source in self.schedules.values():
            x = jnp.asarray(value_at(source.waveform, step, dt), float)
            values[source.name] = Value("post", x) if x.size > 1 else Value("global", x.reshape(()))
        return values

    def _delayed(self, side: str) -> list[str]:
        """List the signals in use that pass through one side's delay."""
        if side not in self.delays:
            return []
        sources = [*self.reads.values(), *([self.projection.synapse] if self.transmits else [])]
        used = {name for source in sources for name in names_in(source)}
        used |= {f"{x}.spike" for x in self.sides}
        scopes = ("pre.",) if side == "pre" else ("post.", "site.")
        return sorted(name for name in used if name.startswith(scopes))

    @property
    def transmits(self) -> bool:
        """Whether anything uses the synapses' output."""
        read = (name for source in self.reads.values() for name in names_in(source))
        return self.sends or any(name.startswith("syn.") for name in read)

    def arrive(
        self, offer: Offer, lines: dict[str, Array], tick: Tick, written: Collection[str] = ()
    ) -> tuple[dict[str, Array], Bus]:
        """Move this step's signals into the lines not yet `written`. Return lines and output."""
        values, lines = self.offered(offer) | self._scheduled(tick.step, tick.dt), dict(lines)
        for side, (amount, _) in self.delays.items():
            for name in self._delayed(side):
                if name not in written:
                    lines[name] = delay.write(lines[name], values[name].now, tick)
                ring = lines[name]
                slot = delay.slot(ring, delay.lag(ring, amount, tick.dt), tick)
                level = values[name].level
                if slot.ndim:
                    places = self.places() if level == "compartment" else (self.neurons(side),)
                    values[name] = Value("synapse", take(ring, (slot, *places)))
                else:
                    values[name] = Value(level, get(ring, slot))
        if DELIVERY in lines:  # The row that was delivered last is free for the longest delay.
            ring = lines[DELIVERY]
            lines[DELIVERY] = put(ring, delay.slot(ring, 1, tick), jnp.zeros(ring.shape[1:]))
        places = self.places() if self.placed else ()
        return lines, Bus(values, self.synapses, self.shape, places, self.soft)

    def due(self, ring: Array, amount: Number, tick: Tick) -> Array:
        """Return the row of the delivery line for input that arrives `amount` ms from now."""
        return delay.slot(ring, -delay.lag(ring, amount, tick.dt), tick)

    def levels(self, offer: Offer) -> dict[str, str]:
        """Check that every signal in use is on offer; return the level of each."""
        values = self.offered(offer) | self._scheduled(ZERO, 1.0)
        levels = {name: value.level for name, value in values.items()}
        for side in filter(self.staggered, self.delays):
            self._check_shape(self.delays[side][0], "the delay")
            levels |= dict.fromkeys(set(self._delayed(side)) & set(levels), "synapse")
        where, p = f"on projection {self.name!r}", self.projection
        reasons = withheld(offer, p.source, p.target, self.sizes["post"])
        if self.transmits:
            check_offered(self.projection.synapse, levels, f"The synapse {where}", reasons)
            levels["syn.out"] = level_of(self.projection.synapse, levels)
            levels |= {k: level_of(x, levels) for k, x in labelled(self.projection.synapse).items()}
        for key, source in self.reads.items():
            check_offered(source, levels, f"{stages.reader(self.rule, key)} {where}", reasons)
            if self.sides and {"pre", "post"} <= set(map(side_of, jumping(source))):
                raise InputError(
                    f"{stages.reader(self.rule, key)} {where} reads arithmetic on filters of both "
                    "pre and post spikes, but a tie puts one jump first. Read the two apart, and "
                    "combine them in the hook."
                )
        for side in self.sides:
            hook = stages.having(self.rule, f"on_{side}")[0]
            check_offered(Signal(f"{side}.spike"), levels, f"{hook} {where}")
        return levels

    def _check_shape(self, x: Number, what: str) -> None:
        if not broadcasts_to(jnp.shape(x), self.shape):
            layout = "(targets, sources)" if isinstance(self.synapses, Dense) else "one per synapse"
            raise InputError(
                f"Projection {self.name!r}: {what} has shape {jnp.shape(x)}, "
                f"but the weights have shape {self.shape}, {layout}."
            )

    def _check_places(self, inbox: tuple[int, ...]) -> None:
        owner, places = f"Projection {self.name!r}", self.projection.compartments
        site = f"the site {self.site!r} of {self.projection.target!r}"
        if places is None:
            advice = "Give compartments=, to say where each synapse sits."
            require(len(inbox) < 2, f"{owner}: {site} spans {inbox[-1]} compartments. {advice}")
            return
        require(len(inbox) == 2, f"{owner} has compartments, but {site} is a single place.")
        self._check_shape(places, "compartments")
        require(places.dtype.kind in "iuf", f"{owner}: compartments must be whole numbers.")
        if not is_traced(self.given.compartments):
            given = np.asarray(self.given.compartments)
            if (wrong := given[~_among(given, inbox[1])]).size:
                raise InputError(
                    f"{owner}: compartments holds {wrong[0]:g}, but those of {site} are the whole "
                    f"numbers from 0 to {inbox[1] - 1}."
                )

    def per_place(self, x: Array, width: int) -> Array:
        """Prepare one value per synapse to be summed by place. A traced wrong place gives NaN."""
        if not self.placed:
            return x
        x = jnp.where(_among(jnp.asarray(self.projection.compartments), width), x, jnp.nan)
        return self.synapses.only_existing(x)

    def weights(self, w: Number) -> jax.Array:
        """Lay out weights as the state holds them. One fixed weight stays one number."""
        self._check_shape(w, "w")
        what = f"Projection {self.name!r}, with weights of shape {self.shape},"
        count = math.prod(self.shape)
        require(count < 2**31, f"{what} exceeds the 2**31 synapses that a projection holds.")
        require_room(_COPIES * count * jnp.result_type(float).itemsize, what, "Use Sparse.")
        require(
            jnp.isfinite(w) if is_traced(w) else np.isfinite(np.asarray(w)),
            f"{what} needs finite ones.",
        )
        if self.conductance:
            require(
                w >= 0 if is_traced(w) else np.asarray(w) >= 0,
                f"Projection {self.name!r}: a weight at {self.site!r} is a conductance, and cannot "
                "be negative. The site decides whether it excites or inhibits.",
            )
        if jnp.ndim(w) == 0 and not self.rule.stages and isinstance(self.synapses, Sparse):
            return jnp.asarray(w, float)
        xp = numpy_for(w)
        return self.synapses.only_existing(
            as_state(xp.broadcast_to(xp.asarray(w, float), self.shape))
        )

    def _new_lines(
        self, values: dict[str, Value], inbox: tuple[int, ...], dt: float
    ) -> dict[str, Array]:
        lines = {}
        for side, (amount, horizon) in self.delays.items():
            field = "axonal_delay" if side == "pre" else "dendritic_delay"
            if not is_traced(amount) and field not in self.given._specification.entries:
                steps = np.asarray(amount) / dt
                if not np.allclose(steps, np.round(steps), 3e-7, 1e-6):
                    warn(f"Projection {self.name!r}: delays are rounded to the step of {dt:g} ms.")
            lines |= {k: delay.new_ring(values[k].now, horizon, dt) for k in self._delayed(side)}
        if "post" in self.delays and self.sends:
            lines[DELIVERY] = delay.new_ring(jnp.zeros(inbox), self.delays["post"][1], dt)
        return lines

    def init(
        self, offer: Offer, tick: Tick, inbox: tuple[int, ...] = (), used: bool = True
    ) -> ProjectionState:
        """Return the state before step 0. `inbox` is the shape of the site's input.

        If the weights will not be `used`, since a state has its own, they may be out of bounds.
        """
        inbox = inbox or (self.sizes["post"],)
        self._check_places(inbox)
        require(
            self.site is not None
            or bool(self.rule.stages)
            or isinstance(self.given.synapse, Filter),
            f"Projection {self.name!r} would do nothing: {self.given.target!r} is a "
            f"{type(self.target).__name__}, which takes no input, and there is no rule. Are its "
            "source and target the wrong way round?",
        )
        for key, source in self.schedules.items():
            what = f"{stages.reader(self.rule, key)} on projection {self.name!r}"
            check_waveform(source.waveform, self.sizes["post"], tick.dt, what)
        self.levels(offer)
        w = self.weights(self.projection.w)
        if used and stages.having(self.rule, "bound"):
            require(
                self.within_bounds(w),
                f"Projection {self.name!r}: some initial weights are out of bounds.",
            )
        w = flagged(w, self._in_order(tick.dt))
        lines = self._new_lines(self.offered(offer), inbox, tick.dt)
        filters, synapse = self.at_rest(offer, lines, tick)
        state = ProjectionState(
            w=w,
            rule=as_state(tuple(stage.init(w) for stage in self.rule.stages)),
            filters=filters,
            synapse=synapse,
            lines=lines,
            remainder=as_state(np.zeros(w.shape)) if self.has_remainder else (),
        )
        if self.rewiring is None:
            return state
        return rewiring_setup.first_state(
            self.name, self.projection, self.rewiring, state, tick, self.conductance
        )

    def _in_order(self, dt: float) -> Truth:
        """Check that rounding to the step keeps the order of the spikes, if both ends give them."""
        source, target = self.source, self.target
        if not (isinstance(source, SpikeTimes) and isinstance(target, SpikeTimes)):
            return np.True_
        if not spike_order.order_matters(self.rule):
            return np.True_
        with jax.ensure_compile_time_eval():
            exists = self.synapses.only_existing(jnp.ones(self.shape)) > 0
            pre, post = [
                spike_order.End(cell._sorted, cell._ids, self.neurons(side))
                for side, cell in (("pre", source), ("post", target))
            ]
        return spike_order.in_order(
            pre, post, exists, self.projection, dt, f"On {self.name!r}, the"
        )

    def at_rest(self, offer: Offer, lines: dict[str, Array], tick: Tick) -> tuple[dict, PyTree]:
        """Return the first state of the signals that the rule reads, and of the `synapse`."""
        bus, synapse = self.arrive(offer, lines, tick)[1], ()
        if self.transmits:
            synapse, bus.values["syn.out"] = bus.init(self.projection.synapse, tick.child("syn"))
            bus.values |= bus.labelled
        return {k: bus.init(x, tick.child(k), False)[0] for k, x in self.reads.items()}, synapse

    def within_bounds(self, w: Number) -> Truth:
        """Whether no bound of the rule would move a weight."""
        if is_direct((self.rule, w)) and self._interval is not None:
            (low, high), w = self._interval, np.asarray(w)
            return ((low <= w) & (w <= high)).all()
        return _within_bounds(self.rule, self.synapses, w)

    @functools.cached_property
    def _interval(self) -> tuple[np.ndarray, ...] | None:
        """The least and the greatest weight, if the bounds only clip and all weights exist."""
        layout = self.synapses
        whole = isinstance(layout, Sparse) or (type(layout) is Dense and layout.mask is None)
        if not (whole and all(map(only_clips, self.rule.stages))):
            return None
        return tuple(map(np.asarray, _limits(self.rule)))  # One compilation serves every size.

    def admissible(self, w: Array) -> Array:
        """Return weights within the rule's bounds, and 0 where there is no synapse."""
        bounded = stages.bound(self.rule, w)
        if bounded is not w:
            w = jnp.where(bounded == w, w, bounded).astype(w.dtype)  # A tie would halve a gradient.
        return self.synapses.only_existing(w)

    def present(
        self, state: ProjectionState, offer: Offer, tick: Tick
    ) -> tuple[ProjectionState, Bus]:
        """Advance the delays and the short-term dynamics; return the signals at the synapses."""
        (lines, bus), synapse = self.arrive(offer, state.lines, tick), state.synapse
        if self.transmits:
            synapse, out = bus.step(self.projection.synapse, synapse, tick.child("syn"))
            bus.values["syn.out"] = Value(out.level, out.now, terms=out.terms)
            bus.values |= bus.labelled
        return state._replace(lines=lines, synapse=synapse), bus
