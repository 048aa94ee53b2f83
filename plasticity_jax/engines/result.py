"""`Run`, the result of `simulate`."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax

from plasticity_jax.engines.closed_loop import History
from plasticity_jax.engines.labels import Legend, to_dataset
from plasticity_jax.network.record import Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support import precision
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.types import Array, Number, PyTree

if TYPE_CHECKING:
    import xarray


class _Fields(NamedTuple):
    state: State
    records: dict[str, PyTree]
    times: Number
    finite: Array


class Run(_Fields):
    """The result of `simulate`. It is a pytree, so `jit` and `vmap` can return it.

    Attributes:
        state: The state after the last step. Give it to `simulate` to go on.
        records: Each record under its label. A probe's has one row per interval, after an axis for
            the trials if there are any. That of a `SpikeLog` is `Spikes`.
        times: The time of each interval's last step, in ms.
        finite: False if the run diverged or lost spikes. A direct call raises instead.
    """

    _legend: Legend = Legend({}, {}, (), False)

    def weights(self, projection: str) -> Array:
        """Return the final weights of a projection."""
        return self.state.weights(projection)

    @property
    def trial_durations(self) -> Number:
        """How long each trial lasted, in ms. `until` can end one early."""
        if self._legend.trial_steps is None:
            raise InputError("This run has no trials. Its clock is run.state.step.")
        return self._legend.trial_steps * self.state.origin.dt

    @property
    def environment(self) -> dict[str, PyTree]:
        """The state of the run's `Environment` after each trial, with an axis for the trials."""
        return self._history().state

    @property
    def trial_values(self) -> dict[str, PyTree]:
        """The values that the environment chose for each trial. As `trials=`, they replay it."""
        return self._history().values

    def _history(self) -> History:
        if self._legend.history is None:
            raise InputError("This run had no environment.")
        return precision.readable(self._legend.history)

    def times_of(self, record: str) -> Number:
        """Return the times of a record's rows, which are `times` unless it has its own `every`."""
        if record not in self.records:
            raise unknown("record", record, self.records)
        if isinstance(self.records[record], Spikes):
            raise InputError(f"{record!r} is a list of spikes, and holds its own times.")
        return self._legend.times.get(record, self.times)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the records with their times, units, and the numbers of their neurons."""
        return to_dataset(self.records, self.times, self.state, self._legend)

    def _replace(self, **changes: PyTree) -> "Run":  # pyright: ignore
        return with_legend(Run(**self._asdict() | changes), self._legend)


def with_legend(run: Run, legend: Legend) -> Run:
    """Attach the legend to a new run. It is not a field, so that a run unpacks into four values."""
    run._legend = legend
    return run


def _flatten(run: Run) -> tuple[list[tuple[Hashable, PyTree]], None]:
    parts = run._asdict() | dict(_legend=run._legend)
    return [(jax.tree_util.GetAttrKey(name), x) for name, x in parts.items()], None


def _unflatten(_: None, parts: Iterable[PyTree]) -> Run:
    *fields, legend = parts
    return with_legend(Run(*fields), legend)


jax.tree_util.register_pytree_with_keys(Run, _flatten, _unflatten)
