"""A closed form whose changes pass through a `Gate`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from plasticity_jax.core.rule import Rule
from plasticity_jax.engines.event.between import ClosedForm
from plasticity_jax.engines.event.work import Step, Visit, Work
from plasticity_jax.form import stages
from plasticity_jax.support.types import Array, PyTree


class GatedForm(ClosedForm):
    """Synapses are settled whenever their gate changes, so a pending change has only one gate.

    The closed form holds while the gate is 1. It also holds at 0, unless the stage's state
    `follows_weight`, since the weight then stands still. Otherwise the synapses go step by step.
    """

    level: str  # That of the gate: `post` or `global`.
    follows_weight: bool

    def start(self, work: Work, w: Array, rule: tuple, remainder: PyTree, step: Array) -> None:
        super().start(work, w, rule, remainder, step)
        self.bounded = True  # This reuses the step-by-step path for weights near a bound.
        work.shared["gate"] = jnp.ones(self.link.sizes["post"] if self.level == "post" else ())

    def _gate(self, step: Step) -> Array:
        values = {key: x.now for key, x in step.values.items()}
        return stages.scaled(
            self.link.rule, self.number, jnp.ones_like(step.work.shared["gate"]), values, ""
        )

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        return [
            *super().must_settle(step),
            (self.level, self._gate(step) != step.work.shared["gate"]),
        ]

    def accrue(self, step: Step) -> None:
        step.work.shared["gate"] = self._gate(step)
        super().accrue(step)

    def hooks(self, stage: Rule, visit: Visit) -> tuple[Callable, Callable]:
        gate = visit.group.pick(self.level, visit.shared["gate"])
        bounded = stages.having(self.link.rule, "bound")

        def advance(*arguments: Any) -> tuple[PyTree, Any]:
            state, dw = stage.advance(*arguments)
            return state, gate * dw

        def overshoot(*arguments: Any) -> Any:
            unknown = jnp.nan  # NaN fails every bounds check, which forces single steps.
            otherwise = unknown if self.follows_weight else jnp.where(gate == 0, 0, unknown)
            return jnp.where(gate == 1, stage.overshoot(*arguments) if bounded else 0, otherwise)

        return advance, overshoot
