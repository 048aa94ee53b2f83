"""The experiments that `sweep` can run: learning the bars, and hopping without input."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax import Array, Experiment, Number, Seed, View, option, precise, simulate
from plasticity_jax.papers.clique_bars.measures import hopping, score
from plasticity_jax.papers.clique_bars.model import FITTED, MOST_ZIGZAG, CliqueModel, show

SETTLING = 2000.0  # The time in ms that measures of the dynamics leave out.


class Bars(Experiment):
    """Competing cliques learn the bars problem, one bar for each clique.

    `recovered` counts the bars that have a clique of their own with a field like the bar, and
    `mutual` those with a clique of their own. `r_max` is the largest response to a bar.
    `pixel_fields` counts the fields that have shrunk to one pixel. `zigzag` is the share of the
    change in the rates that was step-to-step oscillation. Above 0.15, dt is too long: the run is
    flagged as diverged, and the three counts are NaN.
    """

    model: CliqueModel = FITTED

    outputs: ClassVar[dict[str, str]] = dict(
        recovered="", mutual="", r_max="", pixel_fields="", zigzag="", fields=""
    )
    dims: ClassVar[dict[str, tuple[str, ...]]] = dict(fields=("clique", "pixel"))

    @precise
    def __call__(self, seed: Seed) -> dict[str, Number]:
        model, network = self.model, self.model.network(seed)
        state, zigzag = show(model, network, network.init(seed))
        fields = model.cliques.means(state.weights("sensory"))
        result = score(fields, model.bars().masks())
        counts = {
            name: jnp.where(zigzag <= MOST_ZIGZAG, getattr(result, name), jnp.nan)
            for name in ("recovered", "mutual", "pixel_fields")
        }
        return counts | dict(r_max=result.responses.max(), zigzag=zigzag, fields=fields)


class Hops(Experiment):
    """The cliques without input, for `duration` after 2 s of settling.

    Outputs are the number of `switches` of the winning clique, how many cliques were `visited`,
    the `share` of the time with one winner, and each clique's `activity` every 10 ms.
    """

    model: CliqueModel = FITTED
    duration: float = option(28_000.0, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(switches="", visited="", share="", activity="")
    dims: ClassVar[dict[str, tuple[str, ...]]] = dict(activity=("sample", "clique"))
    every: ClassVar[float] = 10.0

    @precise
    def __call__(self, seed: Seed) -> dict[str, Number]:
        # A retina of one pixel is the cheapest to build, and is then taken out.
        whole, cliques = self.model.network(seed, self.model.patterns([[1]])), self.model.cliques
        network = dataclasses.replace(
            whole,
            populations=dict(cells=whole.populations["cells"]),
            projections={name: x for name, x in whole.projections.items() if name != "sensory"},
        )

        def activity(view: View) -> Array:
            return cliques.means(view["cells.rate"])

        duration, record = SETTLING + self.duration, dict(activity=activity)
        run = simulate(network, duration, seed, record=record, every=self.every)
        rates = run.records["activity"]
        return hopping(rates[round(SETTLING / self.every) :])._asdict() | dict(activity=rates)
