"""The event engine, as the time loop sees it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import Module
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Value
from plasticity_jax.engines.contract import Engine, Port, Shown
from plasticity_jax.engines.event import arrivals
from plasticity_jax.engines.event.groups import Whole
from plasticity_jax.engines.event.lagged import Lagged
from plasticity_jax.engines.event.learner import Learner, Own
from plasticity_jax.engines.event.outputs import Output, Sleeping
from plasticity_jax.engines.event.plan import Plan
from plasticity_jax.engines.event.readings import Timed
from plasticity_jax.engines.event.recent import FEWEST, Recent
from plasticity_jax.engines.event.scheduler import Scheduler, with_all
from plasticity_jax.engines.event.summed import Summed
from plasticity_jax.engines.event.work import Step, Visit, Work, for_visits
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.signals import delay
from plasticity_jax.support.hashing import number_of
from plasticity_jax.support.paths import parameters
from plasticity_jax.support.times import to_steps
from plasticity_jax.support.types import Array, PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shapes:
    """The shapes of the state that a run began with, which are those of the state it ends with."""

    structure: PyTree
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @property
    def state(self) -> ProjectionState:
        return self.structure.unflatten(self.leaves)


class Event(Engine[Work]):
    """Runs a projection by a `Plan`."""

    version = 2

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.link)
        self.plan, self.learner, self.output = plan, plan.learner, plan.output
        self.readings = list(plan.readings.values())
        self.lagged = [y for x in self.readings for y in x.parts if isinstance(y, Lagged)]

    def start(self, state: ProjectionState, step: Array) -> Work:
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda: state))
        work = Work({}, {}, dict(lines=state.lines, shapes=_Shapes(structure, tuple(shapes))), {})
        staggered = list(filter(self.link.staggered, ("pre", "post")))
        work.plain["lags"] = {side: self._lags(side) for side in staggered}
        self.learner.start(work, Own(state.w, state.rule, state.remainder), step)
        self.output.start(work, state.synapse, state.w, step)
        for reading in self.readings:
            reading.start(work, state.filters[reading.key], step)
        for side in staggered:
            if (ring := state.lines.get(f"{side}.spike")) is not None:
                work.queues[side] = arrivals.new_queue(self.link, side, ring, step, self.plan.dt)
        for side in self._listing(state.lines):
            work.shared[f"{side}.spike"] = Recent.of(state.lines[f"{side}.spike"])
        return work

    def _lags(self, side: str) -> Array:
        """Return the delays of one side in steps, in as few bytes as hold them."""
        amount, horizon = self.link.delays[side]
        most = int(to_steps(horizon, self.plan.dt))
        steps = jnp.clip(to_steps(amount, self.plan.dt), 0, most).astype(np.min_scalar_type(most))
        return for_visits(self.link, side, steps)

    def _listing(self, lines: dict[str, Array]) -> list[str]:
        """List the sides whose delayed spikes are kept as `Recent`."""
        link, sides = self.link, [x for x in ("pre", "post") if f"{x}.spike" in lines]
        plain = (x for x in sides if self.plan.binary[x] and not link.staggered(x))
        return [x for x in plain if link.sizes[x] >= FEWEST]

    def settled(self, work: Work, step: Array) -> ProjectionState:
        work, layout = work.copy(), work.plain["shapes"].state
        with_all(self.link, work, step, self.learner.before_visits(work, step))
        own = self.learner.read(Visit(Whole(self.link), work, step))
        filters = {x.key: x.settled(work, layout.filters[x.key], step) for x in self.readings}
        state = ProjectionState(
            w=own.w,
            rule=own.states,
            filters=filters,
            synapse=self.output.settled(work, layout.synapse, step),
            lines=self.output.lines(work, step),
            remainder=own.remainder,
        )
        return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, layout)

    def lines(self, work: Work) -> dict[str, Array]:
        return work.plain["lines"]

    def with_lines(self, work: Work, lines: dict[str, Array], step: Array, changed: int) -> Work:
        work, name = work.copy(), "pre.spike"
        work.plain["lines"] = lines
        if changed and "pre" in work.queues:
            work.queues["pre"] = arrivals.relisted(work.queues["pre"], lines[name], step, changed)
        if changed and name in work.shared:
            work.shared[name] = work.shared[name].relisted(lines[name], step, changed)
        for reading in (x for x in self.lagged if changed and x.behind == "pre"):
            reading.replay(work, step, changed)
        return work

    def lasting(self, work: Work) -> PyTree:
        # Weights that change at spikes only are always up to date, so need not be stored twice.
        current = ("w", "remainder") if type(self.learner) is Learner else ()
        synaptic = {k: x for k, x in work.synaptic.items() if k not in current}
        orderings = {side: x.ordering for side, x in work.queues.items()}
        return synaptic, work.shared, orderings, self._private(work.plain["lines"])

    def _private(self, lines: dict[str, Array]) -> dict[str, Array]:
        return {name: lines[name] for name in self.output.private_lines}

    def depends_on(self, state: ProjectionState) -> PyTree:
        p = self.link.given
        timed = [y.source for x in self.readings for y in x.parts if isinstance(y, Timed | Lagged)]
        # These parts are evaluated late, over past steps, so their equations must be the same too.
        late = [*timed, *(self.output.filters if isinstance(self.output, Sleeping) else ())]
        late += p.rule.stages if type(self.learner) is not Learner else ()
        equations = [_checksum_of_options(x, p.ties) for x in late]
        listed = {x: state.lines[f"{x}.spike"] for x in self._listing(state.lines)}
        listed |= {x.name: state.lines[x.name] for x in self.lagged}
        wiring = [x for name, x in vars(p.connectivity).items() if not name.startswith("_")]
        delays = [x for side, (x, _) in self.link.delays.items() if self.link.staggered(side)]
        if type(self.learner) is Learner and type(self.output) is Output:
            return state.rule, state.filters, timed, equations, listed, delays and [delays, wiring]
        state = state._replace(lines=listed | self._private(state.lines))
        return state, p.rule, p.synapse, wiring, delays, equations

    def resumed(self, work: Work, lasting: PyTree) -> Work:
        synaptic, shared, orderings, lines = lasting
        queues = {k: dataclasses.replace(x, ordering=orderings[k]) for k, x in work.queues.items()}
        plain = work.plain | dict(lines=work.plain["lines"] | lines)
        return Work(work.synaptic | synaptic, shared, plain, queues)

    def step(self, work: Work, port: Port, tick: Tick) -> tuple[Work, Shown]:
        link, offer, new = self.link, dict(port.offer), work.copy()
        lines, ends = dict(work.plain["lines"]), dict(pre=link.given.source, post=link.given.target)
        for side in (sides := self._listing(lines)):
            name, spikes = f"{side}.spike", port.spikes(ends[side])
            row = delay.slot(lines[name], 0, tick)
            new.shared[name], lines[name] = work.shared[name].replaced(lines[name], row, spikes)
        new.plain["lines"], bus = link.arrive(offer, lines, tick, [f"{x}.spike" for x in sides])

        def everywhere() -> dict[str, Value]:
            layout = work.plain["shapes"].state
            synapse = self.output.settled(work, layout.synapse, tick.step)
            state = layout._replace(synapse=synapse, lines=work.plain["lines"])
            return link.present(state, offer, tick)[1].values

        step = Step(new, bus, tick, port.token, everywhere)
        Scheduler(self.plan, step, port).run()
        port.token = step.token
        shown: dict[str, PyTree] = {x.key: functools.partial(x.shown, step) for x in self.readings}
        if link.transmits:
            apart = isinstance(self.output, Sleeping | Summed)
            shown["out"] = lambda: (everywhere() if apart else bus.values)["syn.out"].now
        return new, shown


def _checksum_of_options(part: Module, ties: str) -> np.uint32:
    """Sum up what decides the equations of a stage or a filter, but is not among its arrays."""
    options = {path: x.value for path, x in parameters(part).items() if x.static}
    return number_of(repr((type(part).__qualname__, options, ties)))
