"""What a sweep runs: a function, an experiment, or a function of a model, behind one interface.

An axis names either an argument of the function, which is passed as a keyword, or a parameter of
the model, which is replaced before the call. An experiment is the second case: it is the model, and
the function only calls it with the seed.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import registry
from plasticity_jax.core.experiment import Experiment
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.paths import Parameter, parameters, replace, resolve
from plasticity_jax.support.types import Number, Seed
from plasticity_jax.sweeps.axes import SEED
from plasticity_jax.sweeps.grid import Point


@dataclasses.dataclass(frozen=True)
class Target:
    """A function, the model that it is given, and the axes (`paths`) that change that model."""

    name: str
    function: Callable[..., object]
    model: object
    paths: dict[str, str]

    def declared(self) -> dict[str, Parameter]:
        """Return the model's own record of each axis that is one of its parameters."""
        found = parameters(self.model)
        return {name: found[path] for name, path in self.paths.items() if path in found}

    def defaults(self) -> list[float]:
        """Return the model's scalar parameters, in the order in which a call takes them."""
        return [leaf for leaf in jax.tree.leaves(self.model) if type(leaf) is float]

    def build(self, point: Point, defaults: Sequence[Number] = ()) -> object:
        """Return the model at one point of the grid. Concrete values are checked."""
        model = self.model
        if defaults:
            leaves, structure = jax.tree.flatten(model)
            new = iter(defaults)
            model = structure.unflatten([next(new) if type(x) is float else x for x in leaves])
        changes = {path: point[name] for name, path in self.paths.items() if name in point}
        return replace(model, changes)

    def __call__(self, point: Point, defaults: Sequence[Number] = ()) -> dict[str, object]:
        """Run one point, and return its outputs by name."""
        keywords = {name: value for name, value in point.items() if name not in self.paths}
        model = () if self.model is None else (self.build(point, defaults),)
        outputs = _named(self.function(*model, **keywords))
        if not outputs:
            raise InputError(f"{self.name} returned nothing. Return a number, an array or a dict.")
        return outputs


def load(target: object) -> Callable[..., object]:
    """Turn the name or class of an experiment into that experiment, with its defaults."""
    if isinstance(target, str):
        target = registry.load("experiment", target)
    if isinstance(target, type) and issubclass(target, Experiment):
        target = target()
    if not callable(target):
        raise InputError(
            f"A run needs a function, an Experiment or an experiment's name, got {target!r}."
        )
    return target


def takes_seed(target: Callable[..., object]) -> bool:
    """Whether a target is an experiment, or a function with an argument called `seed`."""
    return isinstance(target, Experiment) or SEED in inspect.signature(target).parameters


class Settable:
    """What an axis may name: an argument of the target's function, or a parameter of its model."""

    def __init__(self, target: Callable[..., object], model: object) -> None:
        is_experiment = isinstance(target, Experiment)
        self.function, self.model = (_run_experiment, target) if is_experiment else (target, model)
        after = list(inspect.signature(self.function).parameters.values())[self.model is not None :]
        named = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        self.arguments = [x.name for x in after if x.kind in named]
        self._takes_any = any(x.kind is x.VAR_KEYWORD for x in after)
        self._parameters = parameters(self.model)
        self.names = [*self.arguments, *(path.rpartition(".")[2] for path in self._parameters)]

    def is_argument(self, name: str) -> bool:
        """Whether an axis goes to the function. Beside a model, `**keywords` gets only the seed."""
        return name in self.arguments or (self._takes_any and (self.model is None or name == SEED))

    def find(self, name: str) -> Parameter | None:
        """Return what is known of the parameter with this name, or None if there is none."""
        if self.is_argument(name):
            return Parameter(None)
        try:
            return self._parameters.get(resolve(self.model, name), Parameter(None))
        except InputError:  # An ambiguous name is left for `bind` to refuse.
            return Parameter(None) if name in self.names else None


def bind(target: Callable[..., object], model: object, names: Sequence[str]) -> Target:
    """Decide, for each axis, whether it is an argument of the function or a part of the model."""
    function = getattr(target, "func", target)  # Look through functools.partial for a name.
    name = getattr(function, "__name__", type(function).__name__)
    if isinstance(target, Experiment) and model is not None:
        raise InputError(f"{name} is an experiment, so it is its own model. Leave out model=.")
    settable, paths = Settable(target, model), dict[str, str]()
    target, model = settable.function, settable.model
    for axis in (x for x in names if not settable.is_argument(x)):
        if axis == SEED:
            raise InputError(f"To be run over seeds, {name} needs an argument called seed.")
        if model is None:
            raise unknown(f"argument of {name}", axis, settable.arguments)
        path = resolve(model, axis)
        if same := [other for other in paths if paths[other] == path]:
            raise InputError(f"{same[0]} and {axis} both name the parameter {path}.")
        paths[axis] = path
    try:
        given = {axis: None for axis in names if axis not in paths}
        inspect.signature(target).bind(*(() if model is None else (model,)), **given)
    except TypeError as error:
        hint = " Give seeds=." if repr(SEED) in str(error) else ""
        raise InputError(f"{name} cannot be called with these axes: {error}.{hint}") from None
    return Target(name, target, model, paths)


def _run_experiment(experiment: Experiment, seed: Seed) -> Mapping[str, object]:
    return experiment(seed)


def _named(output: object, name: str = "") -> dict[str, object]:
    """Flatten what a target returned: `{"e": {"rate": 5}, "w": (1, 2)}` has e.rate, w.0 and w.1."""
    if output is None:
        return {}
    if isinstance(output, tuple):
        output = dict(zip(getattr(output, "_fields", range(len(output))), output, strict=True))
    elif dataclasses.is_dataclass(output):
        output = {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    if not isinstance(output, Mapping):
        if isinstance(output, str | bytes):
            raise InputError(f"The output {name or 'value'} is text. A sweep collects numbers.")
        if isinstance(output, jax.Array) and jnp.issubdtype(output.dtype, jax.dtypes.prng_key):
            output = jax.random.key_data(output)
        if type(output) is int and abs(output) >= 2**63:
            output = float(output)
        if isinstance(output, np.ma.MaskedArray):
            output = np.where(np.ma.getmaskarray(output), np.nan, output.data)
        return {name or "value": output}
    found = {}
    for key, child in output.items():
        own = _named(child, f"{name}.{key}" if name else str(key))
        if twice := sorted(own.keys() & found.keys()):
            raise InputError(f"Two outputs would both be called {twice[0]}. Rename one.")
        found |= own
    return found
