"""From the rows of a data set to the runs that a model makes.

A row is a protocol with *settings*: numbers by name, from `Measurements.varied`. They are of two
kinds:

- `distance=400` or `tau_plus=5` is found in the rule, the neuron or the synapse, and replaces that
  value in the row's run.
- `jitter=3` makes the spikes random. The row then has many runs, its *draws*, and its prediction is
  their mean. They are the same at every point, so the error is as smooth as without them.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.fitting.lanes import DELAYS, OF_SYNAPSE, Fittable, Synapse
from plasticity_jax.fitting.model import Model
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.neurons.dendrite import DendriticCell
from plasticity_jax.protocols.clocked import names_read
from plasticity_jax.protocols.irregular import Randomness
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.paths import Parameter, parameters, resolve
from plasticity_jax.support.types import Array

Settings = Mapping[str, float]

FIRST_DRAWS, USUAL_DRAWS, MOST_DRAWS = 16, 64, 256


class Absent(InputError):
    """The model has no parameter of a name."""


def is_number(entry: Parameter | None) -> bool:
    """Whether a parameter is one number that may change from run to run."""
    if entry is None or entry.static:
        return False
    return np.ndim(entry.value) == 0 and np.asarray(entry.value).dtype.kind in "iuf"


def names_of(*models: object) -> set[str]:
    """Return the last word of each numerical parameter's path."""
    entries = (x for model in models for x in parameters(model).items())
    return {path.rpartition(".")[2] for path, entry in entries if is_number(entry)}


def path_of(rule: Fittable, synapse: Synapse, name: str) -> str:
    """Return the path, for `Synapse.changed`, of what a setting's name means.

    The name is `w0`, a delay, or a parameter of the rule or the neuron, capitals aside. One that
    both have needs its owner, as in `neuron.tau`. If neither has it, this raises `Absent`.
    """
    if name == "w0" or OF_SYNAPSE + name in DELAYS:
        return OF_SYNAPSE + name
    owners = {"rule": ("", rule), "neuron": (f"{OF_SYNAPSE}neuron.", synapse.neuron)}
    owner, _, rest = name.partition(".")
    among, wanted = ([owners[owner]], rest) if owner in owners else (owners.values(), name)
    found = []
    for prefix, model in among:
        entries = parameters(model)
        ends = {path.rpartition(".")[2] for path in entries}
        for spelt in [x for x in (wanted, wanted.lower()) if x.rpartition(".")[2] in ends][:1]:
            entry = entries.get(path := resolve(model, spelt))
            if entry is None or not (is_number(entry) or entry.value is None) or entry.static:
                raise InputError(f"{name} cannot differ between rows: it is an option, or a list.")
            found.append(prefix + path)
    if len(found) > 1:
        raise InputError(f"{name} is ambiguous. Write rule.{name} or neuron.{name}.")
    if not found:
        offer = sorted(names_of(*(model for _, model in among)))
        raise Absent(f"The model has no parameter {wanted!r}. {suggest(wanted, offer)}")
    return found[0]


def paths_of(rule: Fittable, synapse: Synapse, names: Iterable[str]) -> dict[str, str]:
    """Return the path of each of these settings that the model has."""
    found: dict[str, str] = {}
    for name in (x for x in names if x not in Randomness._fields):
        try:
            path = path_of(rule, synapse, name)
        except Absent:  # `fit` warns of it. Of several rules, only one may have that parameter.
            continue
        if path in found.values():
            raise InputError(f"The data give {name} twice, under two names.")
        found[name] = path
    return found


def suited(rule: Fittable, synapse: Synapse, data: Measurements) -> Synapse:
    """Give a voltage rule a dendrite, if rows state a distance and nothing else can use it."""
    if synapse.neuron is not None or "distance" not in data.varied.keys() - names_of(rule):
        return synapse
    given = any(k.startswith(("post.", "site.")) for p in data.protocols for k in p.signals)
    if given or not isinstance(rule, Rule) or "site.v" not in names_read(rule):
        return synapse
    return dataclasses.replace(synapse, neuron=DendriticCell())


class RowModel:
    """The predictions of a `Model` for the rows of a data set. The arguments are as there.

    Attributes:
        runs: The `Model`, which has a protocol for each draw of each row.
        protocols: Those protocols, as they were before the model moved any of their ends.
        row_of: The row that each run belongs to.
        random: Whether each row has random spikes.
        draws: The number of runs of such a row.
    """

    def __init__(
        self,
        rule: Fittable,
        names: Sequence[str],
        protocols: Sequence[Protocol],
        settings: Sequence[Settings],
        synapse: Synapse,
        index: np.ndarray | None = None,
        max_delay: float = 0.0,
        draws: int = FIRST_DRAWS,
    ) -> None:
        paths = paths_of(rule, synapse, dict.fromkeys(name for own in settings for name in own))
        self.stated = [{paths[k]: x for k, x in own.items() if k in paths} for own in settings]
        self._rows = list(zip(protocols, map(Randomness.of, settings), strict=True))
        self.random = np.array([randomness.matters for _, randomness in self._rows])
        self._model = rule, names, synapse, index, max_delay
        self._draw(draws)

    def _draw(self, draws: int) -> None:
        rule, names, synapse, index, max_delay = self._model
        versions = [x.draws(p, draws) if x.matters else [p] for p, x in self._rows]
        self.draws, self.protocols = draws, [p for own in versions for p in own]
        self._counts = np.array(list(map(len, versions)))
        self.row_of = np.arange(len(versions)).repeat(self._counts)
        stated = [self.stated[row] for row in self.row_of]
        own = None if index is None else index[self.row_of]
        self.runs = Model(rule, names, self.protocols, synapse, own, stated, max_delay)

    def mean(self, by_run: np.ndarray) -> np.ndarray:
        """Average the second axis, which has the runs, within each row."""
        if not self.random.any():
            return by_run
        sums = np.add.reduceat(by_run, self._counts.cumsum() - self._counts, axis=1)
        return sums / self._counts.reshape(-1, *[1] * (by_run.ndim - 2))

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """As for `Model`, with an entry for each row of the data."""
        return self.mean(self.runs.predictions(values))

    def linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As for `Model`, with an entry for each row of the data."""
        predicted, jacobian = self.runs.linearised(values)
        return self.mean(predicted), self.mean(jacobian)

    def function(self, values: Array) -> Array:
        """The traceable form of `predictions`."""
        sums = jnp.zeros((len(values), len(self._counts))).at[:, self.row_of]
        return sums.add(self.runs.function(values)) / self._counts

    def plain_each(self, values: np.ndarray) -> np.ndarray:
        """Run each row on the clock in full, at its own point."""
        return self.mean(self.runs.plain_each(values[self.row_of])[None])[0]

    def chance(self, values: np.ndarray) -> np.ndarray:
        """Return a bound on the standard error that the draws leave in each row's prediction.

        It is that of independent draws. These are stratified, which can only do better.
        """
        by_run = self.runs.predictions(values[None])
        squares = (by_run - self.mean(by_run)[:, self.row_of]) ** 2
        return np.sqrt(self.mean(squares)[0] / (self.draws - 1))

    def draw_enough(self, values: np.ndarray, allowed: np.ndarray) -> bool:
        """Draw so often that `chance` is as low as allowed. Return whether that took more draws.

        Half the error takes four times the draws. Their number stays a power of 2.
        """
        excess = (self.chance(values) / allowed).max() if self.random.any() else 0
        if more := bool(excess > 1 and self.draws < MOST_DRAWS):
            self._draw(int(min(self.draws * 2 ** np.ceil(2 * np.log2(excess)), MOST_DRAWS)))
        return more
