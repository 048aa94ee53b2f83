"""Statistics of spike trains, gathered spike by spike in memory that does not grow with time.

Each neuron has one row of running sums, which only its own spikes change.

- The mean and the spread of its intervals follow Welford's recurrence, which updates the mean and
  the squared distances from it. A plain sum of squares would lose a small spread to rounding.
- The variance of its counts in bins needs the sum of their squares. A spike that finds k earlier
  ones in its bin raises the square from k² to (k + 1)², so it adds 2k + 1. Empty bins cost nothing.
- The variance of the population's count is the sum of all covariances between its neurons. So, less
  the neurons' own variances, it gives the covariance of all pairs without visiting one.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option
from plasticity_jax.network.record import Probe, SpikeLog, View
from plasticity_jax.support.spikes import SpikeList, each_spike, get, put, repeat
from plasticity_jax.support.types import Array, Indices

_Taken = tuple[SpikeList, Array | None]  # A step's spikes, and how often each neuron fired in it.

FEWEST_SPIKES = 4  # Of a neuron whose intervals count.
_BLOCK = 4096  # A step is kept as whole blocks and a rest, which float32 holds exactly.


class _Row(NamedTuple):
    """One neuron's sums. `in_*` counts the spikes in the bin of its last one."""

    spikes: Array
    last_block: Array
    last_rest: Array
    mean_interval: Array
    scatter: Array  # The sum of the intervals' squared distances from their mean.
    in_fano: Array
    fano_squares: Array
    in_synchrony: Array
    synchrony_squares: Array


class Sums(NamedTuple):
    """The neurons' rows, and the population's count: in this bin, and over the finished bins."""

    step: Array
    rows: Array
    in_bin: Array
    mean: Array
    scatter: Array


class Tally(Probe):
    """A probe of a population's spikes, whose record is their `Sums`.

    `places` gives each neuron its row, or the spare row `size`. Bins are in steps.
    """

    places: Indices | None = None
    size: int = option(1)
    fano_bin: int = option(1)
    synchrony_bin: int = option(1)

    def take(self, view: View) -> _Taken:
        return SpikeLog(self.name.removesuffix(".spike")).take(view)

    def shape(self, taken: _Taken) -> None:
        return None

    def start(self, shape: None) -> Sums:
        zero, rows = jnp.zeros(()), jnp.zeros((self.size + 1, len(_Row._fields)))
        return Sums(jnp.zeros((), np.int32), rows, zero, zero, zero)

    def add(self, running: Sums, taken: _Taken) -> Sums:
        (spikes, repeats), step = taken, running.step

        def once(neuron: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            place, (rows, in_bin) = get(cast(Array, self.places), neuron), sums
            row = self._after_spike(_Row(*get(rows, place)), step)
            return put(rows, place, row), in_bin + (place < self.size)

        def repeatedly(neuron: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return repeat(get(cast(Array, repeats), neuron), lambda _, x: once(neuron, x), sums)[0]

        visit = once if repeats is None else repeatedly
        (rows, in_bin), _ = each_spike(spikes, visit, (running.rows, running.in_bin))
        bins, rest = jnp.divmod(step + 1, self.synchrony_bin)
        mean, scatter = _welford(running.mean, running.scatter, in_bin, bins, rest == 0)
        return Sums(step + 1, rows, jnp.where(rest == 0, 0, in_bin), mean, scatter)

    def finish(self, running: Sums, steps: Array) -> Sums:
        return running

    def _after_spike(self, old: _Row, step: Array) -> Array:
        last = old.last_block.astype(np.int32) * _BLOCK + old.last_rest.astype(np.int32)

        def binned(width: int, count: Array, squares: Array) -> tuple[Array, Array]:
            earlier = jnp.where(last // width == step // width, count, 0)
            return earlier + 1, squares + 2 * earlier + 1

        new = (
            old.spikes + 1,
            *(x.astype(float) for x in jnp.divmod(step, _BLOCK)),
            *_welford(old.mean_interval, old.scatter, step - last, old.spikes, old.spikes > 0),
            *binned(self.fano_bin, old.in_fano, old.fano_squares),
            *binned(self.synchrony_bin, old.in_synchrony, old.synchrony_squares),
        )
        return jnp.stack(new)

    def statistics(self, sums: Sums, steps: int, dt: float) -> dict[str, Array]:
        """Turn the sums over so many steps into measures. One that has no value is NaN."""
        x = _Row(*jnp.asarray(sums.rows)[:-1].T)

        def moments(width: int, squares: Array) -> tuple[Array, Array]:
            bins = steps // width if steps > width else jnp.nan  # One bin shows no variance.
            mean = x.spikes / bins
            return mean, jnp.maximum(squares / bins - mean**2, 0)

        active = x.spikes >= FEWEST_SPIKES
        cv = jnp.sqrt(x.scatter / (x.spikes - 1)) / x.mean_interval
        mean, variance = moments(self.fano_bin, x.fano_squares)
        own = moments(self.synchrony_bin, x.synchrony_squares)[1]
        shared = sums.scatter / (steps // self.synchrony_bin) - own.sum()
        most = jnp.sqrt(own).sum() ** 2 - own.sum()  # What identical trains would share.
        return dict(
            rate=x.spikes.mean() * 1e3 / (steps * dt),
            active=active.astype(float).mean(),
            cv_isi=cv.mean(where=active),
            fano=(variance / mean).mean(where=x.spikes > 0),
            synchrony=jnp.where((own > 0).sum() > 1, shared / most, jnp.nan),
        )


def _welford(mean: Array, scatter: Array, x: Array, n: Array, due: Array) -> tuple[Array, Array]:
    """Take the n-th value into a mean and a sum of squared distances, if that is due."""
    distance = jnp.where(due, x - mean, 0)
    mean += distance / jnp.maximum(n, 1)
    return mean, scatter + distance * (x - mean)
