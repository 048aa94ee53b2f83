"""Decide what returns to its first value before each trial.

A trial should not feel the one before it, except through what was learnt. So by default voltages,
traces and spikes in transit are reset, while weights and slow variables (`slow.py`) last.

The parts of a state go by the numbers of their leaves, among those of `shared(state)`. Each name
that a user can give, such as `cells`, `cells.v` or `plastic.w`, stands for a set of such numbers.
Those of `keep` are taken from those of `reset`, but a variable that is named by itself wins over
its owner: `reset="cells.v", keep="cells"` resets the voltage alone.

Some leaves are reset only from a later trial on: an edited one from the second, and a slow one
never. That is a number, and no flag, because under `vmap` a time constant may be slow in one run of
the batch and fast in another.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.engines import slow, start
from plasticity_jax.engines.network import Network
from plasticity_jax.form import mean_gate, stages
from plasticity_jax.form.flows import flows
from plasticity_jax.network import variables
from plasticity_jax.network.state import State
from plasticity_jax.neurons.sources import SpikeTimes
from plasticity_jax.neurons.waveforms import Following
from plasticity_jax.support.arrays import named_leaves, with_leaves
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.paths import parameters
from plasticity_jax.support.times import NEVER
from plasticity_jax.support.tracing import is_traced, numpy_for
from plasticity_jax.support.types import Array, PyTree

Names = str | Sequence[str]

UNCLEAR = -1  # In place of a trial's number: nothing could be raised, so the leaf becomes NaN.


def shared(state: State) -> tuple:
    """Return the parts of a state that a trial can reset."""
    return state.populations, state.inputs, state.projections


def listed(names: Names) -> list[str]:
    """Return one name, or several, as a list."""
    if isinstance(names, str):
        return [names]
    if not isinstance(names, list | tuple | set) or not all(isinstance(x, str) for x in names):
        raise InputError(f"reset and keep take a name or a list of names, got {names!r}.")
    return list(names)


class Resets:
    """What is reset in a series of trials, in which the leaves `varying` of the network change.

    Attributes:
        chosen: The leaves that are reset.
        first: For some of those, the number of the first trial before which that happens.
        restarted: The populations whose time begins anew.
    """

    def __init__(
        self, network: Network, state: State, varying: list[int], reset: Names | None, keep: Names
    ) -> None:
        self.network, self.state = network, state
        self.varying = {k: x for k, x in enumerate(named_leaves(network)) if k in varying}
        leaves, structure = jax.tree.flatten(shared(state))
        self.cells, self.inputs, self.links = structure.unflatten(range(len(leaves)))
        self.groups = {name: set(jax.tree.leaves(x)) for name, x in self._named()}
        self.everything = [*network.populations, *network.projections]
        named, kept = self.everything if reset is None else listed(reset), listed(keep)
        if reset is not None and (both := set(named) & set(kept)):
            raise InputError(f"{min(both)!r} is named in both reset and keep.")
        named = [*named, *self._stimuli([*named, *kept])]
        self.chosen = self._leaves(named) - self._leaves(kept)
        self.chosen |= self._leaves([x for x in named if "." in x])
        self.restarted = tuple(sorted((network.populations.keys() & named) - set(kept)))
        self.first: dict[int, Array] = {}
        self._spare_edits()
        if reset is None:
            self._spare_slow()
        self._check_projections()
        self._check_first_values()

    def _named(self) -> Iterator[tuple[str, PyTree]]:
        """Yield the names that `reset` and `keep` take, each with the parts that it stands for."""
        for name, cell in self.cells.items():
            yield name, (cell, self.inputs[name])
            yield from ((f"{name}.{k}", x) for k, x in cell.items())
        for name, link in self.links.items():
            rule, parts = self.network.projections[name].rule, self.state.origin.projections[name]
            fading = [variables.Kept(k, x).get(link) for k, x, _ in stages.decaying(rule)]
            # A period goes by the running clock, so the mean of its gate spans trials.
            read = [x for k, x in link.filters.items() if stages.split_key(k)[1] != mean_gate.NAME]
            yield name, (read, link.synapse, link.lines, fading)
            for label, x in variables.places(parts, self.state.projections[name]).items():
                yield f"{name}.{label}", x.whole(link)
            if parts.rewiring is None:
                yield f"{name}.w", (link.w, link.remainder)
            else:  # Weights belong to their wiring.
                wired = link.w, link.remainder, link.rule[parts.rewiring]
                yield from ((f"{name}.w", wired), (f"{name}.source", wired))

    def _leaves(self, names: list[str]) -> set[int]:
        for name in names:
            if name not in self.groups:
                raise unknown("name to reset or keep:", name, self.groups)
        return {k for name in names for k in self.groups[name]}

    def _varied(self, owner: str) -> list[str]:
        """List the paths, within a population or a projection, of the leaves that vary."""
        paths = (path.split(".", 2) for path in self.varying.values())
        return [rest for _, name, rest in paths if name == owner]

    def _stimuli(self, decided: list[str]) -> Iterator[str]:
        """Yield the populations that play something over time, which differs between trials.

        Their times can only be meant from the start of each trial. A neuron with such a current
        cannot have its time reset without its state, so there the user has to choose.
        """
        for name, neuron in self.network.populations.items():
            if name in decided or not (varied := self._varied(name)):
                continue
            played = [f"{path}." for path, x in named_leaves(neuron, callable).items() if _plays(x)]
            if not neuron.sites and (played or isinstance(neuron, SpikeTimes)):
                yield name
                continue
            times = [k for k, x in parameters(neuron).items() if x.unit == "ms"]
            for path in varied:
                if path.startswith(tuple(played)) or (path in times and not neuron.sites):
                    raise InputError(
                        f"{name}.{path} differs between trials, but the time of {name!r} would "
                        f"run on through them. Name {name!r} in reset, to count its time from the "
                        "start of each trial, or in keep, to count it from the start of the run."
                    )

    def _put_off(self, leaves: set[int], trial: int | Array) -> None:
        """Reset some leaves only from this trial on."""
        for k in leaves & self.chosen:
            if is_traced(trial):
                earlier = self.first.get(k, 0)
                self.first[k] = jnp.where(trial == UNCLEAR, trial, jnp.maximum(earlier, trial))
            elif trial == NEVER:
                self.chosen.remove(k)
                self.first.pop(k, None)
            elif trial:
                self.first[k] = cast(Array, np.int32(int(trial)))

    def _spare_edits(self) -> None:
        """Let the first trial begin with what has been edited since the last step."""
        for name, edited in self.state._just_edited().items():
            self._put_off(self.groups[name], edited.astype(np.int32))

    def _spare_slow(self) -> None:
        """Let slow variables last, and refuse to guess about one that never decays."""
        verdicts = slow.verdicts(self.network)
        verdicts = verdicts if is_traced(verdicts) else jax.device_get(verdicts)
        for name, part in slow.parts(self.network, self.cells, self.links).items():
            leaves = set(jax.tree.leaves(part)) & self.chosen
            if not leaves or name not in verdicts:
                continue
            is_slow, unclear = verdicts[name]
            if not is_traced(unclear) and unclear:
                entry = next(k for k, x in self.groups.items() if "." in k and leaves <= x)
                raise InputError(
                    f"{name} never decays, so it could be either something learnt or the memory "
                    f"of one trial. To carry it through the trials, give keep={entry!r}. To reset "
                    f"it, and slow variables too, give reset={self.everything}."
                )
            trial = numpy_for(is_slow).where(unclear, UNCLEAR, is_slow * np.int32(NEVER))
            self._put_off(leaves, trial)

    def _check_projections(self) -> None:
        """Refuse what cannot differ between trials in a projection."""
        for name, link in self.links.items():
            for path in self._varied(name):
                field = path.partition(".")[0]
                if field == "connectivity":
                    raise InputError(f"The wiring of {name!r} cannot differ between trials.")
                if field == "w" and not self.groups[f"{name}.w"] <= self.chosen:
                    raise InputError(
                        f"The w of {name!r} sets only the first weights. To set them in each "
                        f"trial, name '{name}.w' in reset."
                    )
                edited = self.first.get(link.w, 0)
                if field == "w" and not is_traced(edited) and edited:
                    raise InputError(
                        f"{name}.w was edited in the state, and has a value for each trial too. "
                        "Leave out one of the two."
                    )
                side = dict(axonal_delay="pre", dendritic_delay="post").get(field)
                ring = link.lines.get(f"{side}.spike")
                if ring is not None and ring not in self.chosen:
                    raise InputError(
                        f"The {field} of {name!r} differs between trials, which would skip spikes "
                        f"in transit or bring them twice. Let {name!r} be reset, and name in keep "
                        "the variables of it that should last."
                    )
                if field == "rule" and path.endswith(".by.times"):
                    raise InputError(
                        f"The schedule of a Gate in {name!r} runs on through all trials, so its "
                        "times cannot differ between them. Give the schedule to a Clamp, which "
                        "begins anew in each trial, and the Gate that Clamp's signal."
                    )

    def _check_first_values(self) -> None:
        """Refuse a value for each trial that only says where a variable starts, which is kept.

        An example is `v_start` with `keep="cells"`. It is found by tracing: the first state
        depends on it, only in leaves that are not reset, and a step does not.
        """
        leaves, numbers = jax.tree.leaves(self.network), list(self.varying)

        def with_values(values: list) -> Network:
            return with_leaves(self.network, dict(zip(numbers, values, strict=True)))

        def uses(function: Callable[[Network], State]) -> list[frozenset[int]]:
            """Say for each leaf of the function's result which varying values it depends on."""
            found = flows(lambda x: shared(function(with_values(x))), [leaves[k] for k in numbers])
            return [x.uses for x in found]

        starts = uses(start.shared_part) if numbers else []
        sets = [{k for k, x in enumerate(starts) if i in x} for i in range(len(numbers))]
        idle = {i for i, x in enumerate(sets) if x and not x & self.chosen}
        if idle:
            idle = idle.difference(*uses(lambda x: x.step(self.state)))
        for i in idle:
            names = [k for k, x in self.groups.items() if "." in k and x & sets[i]]
            raise InputError(
                f"{self.varying[numbers[i]].partition('.')[2]} differs between trials, but only "
                f"sets the first value of {' and '.join(names) or 'a state'}, which is not reset. "
                "Name that in reset, with all else that is to be reset."
            )


def _plays(x: object) -> bool:
    return callable(x) and not isinstance(x, Following)
