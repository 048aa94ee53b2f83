"""What `fit` returns."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.core.signal import Filter
from plasticity_jax.fitting import figures, report, verification
from plasticity_jax.fitting.estimate import Estimate
from plasticity_jax.fitting.rows import USUAL_DRAWS, path_of
from plasticity_jax.fitting.ties import refuse_open_ties
from plasticity_jax.protocols.induce import induce
from plasticity_jax.protocols.irregular import Randomness
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Estimate):
    """A fitted rule, and how well the data support it. Print it for a summary.

    Attributes:
        name: What reports call the rule.
        data: The `Measurements` that it was fitted to.
        rule: The rule with its fitted values: where the data have groups, those of the first.
        rules: The fitted rule of each group, if there are groups.
        synapse: The other arguments of `induce`, with any fitted delay; by group in `synapses`.
        predicted: Its fractional change for each condition of `data`.
        bounds: The range in which each free parameter was sought.
        intervals: The 95 % bootstrap interval of each free parameter.
        samples: Each free parameter's value in every bootstrap refit.
        band: The lower and upper ends of the 95 % interval of each prediction.
        differences: For each parameter that is separate and each two groups, their difference
            with its `value`, `interval`, `p` and `p_adjusted`.
        scatter: The s.d. that each `cell`, `animal` or `condition` adds to any stated s.e.m.
        held_out: Each condition as predicted by a fit to the others.
        held_out_sd: The standard error of each such prediction.
        on_bound: The parameters that ended on their `lower` or `upper` bound.
        undetermined: The parameters that the data leave open.
        start_errors: The error that each start reached, lowest first.
        shortcut_error: On the clock, how far the search's predictions lay from the plain run's.
        warnings: What was warned of, for the record.
        settings: The starts, steps, refits and seed of the fit, and the `draws` of random spikes.
    """

    def predict(
        self, protocol: Protocol | ArrayLike, group: str | None = None, **settings: float
    ) -> Number:
        """Return the fitted rule's change under any protocol, as a fraction of the initial weight.

        For short-term dynamics, give the times of a train's pulses in ms, and get an array with
        each response's change from the first. A `Protocol` gives that of its last response alone.

        Args:
            group: Whose parameters to use, if the data have several groups.
            **settings: What a row may state, such as `w0=0.3`, `distance=400` (µm) or `jitter=5`
                (ms).
        """
        if (group is not None or len(self.rules) > 1) and group not in self.rules:
            raise InputError(f"Name one of the fit's groups. {suggest(group, self.rules)}")
        rule, synapse = self.model_of(group)
        random = {k: x for k, x in settings.items() if k in Randomness._fields}
        own = {path_of(rule, synapse, k): x for k, x in settings.items() if k not in random}
        rule, synapse = synapse.changed(rule, own)
        randomness = Randomness.of(random)

        def changes(protocols: list[Protocol]) -> np.ndarray:
            how = synapse, 1, [random] * len(protocols), self.settings.get("draws", USUAL_DRAWS)
            return verification.predictions(rule, (), np.zeros((1, 0)), protocols, *how)[0]

        if not isinstance(protocol, Protocol):
            message = "predict takes a Protocol, such as Protocol(pre=[0], post=[10])."
            require(isinstance(rule, Filter), message)
            times = np.ravel(Protocol(protocol).pre)
            require(times.size > 0 and np.diff(times) > 0, "A train needs pulses at rising times.")
            return changes([Protocol(times[: k + 1]) for k in range(times.size)])
        if isinstance(rule, Filter) or randomness.matters:
            change = changes([protocol])[0]
        else:
            change = induce(rule, protocol, **vars(synapse)) / synapse.w0
        if not (self.settings["ties_chosen"] or is_traced(change)):
            run = randomness.draws(protocol, 1)[0] if randomness.matters else protocol
            refuse_open_ties([(randomness.describe(protocol), run, rule, synapse)], self.data)
        return change

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the data with their error bars against the model, and return the axes."""
        return figures.plot([self], ax)

    def save(self, out: str | Path) -> Path:
        """Write `index.html`, `fit.png` and `fit.json` to a folder; return the page's path."""
        return report.write_report([self], None, out)
