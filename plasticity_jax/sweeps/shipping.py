"""Send a plan to another process, with any rule or model class that a notebook defined.

These bytes go only to the user's own cluster. They are never stored.
"""

import dataclasses
import io
from typing import Any

import cloudpickle
import equinox as eqx

from plasticity_jax.support.errors import InputError
from plasticity_jax.sweeps.plan import Plan


class _Pickler(cloudpickle.Pickler):
    """Declare the fields of a `Module` class at the moment when it is rebuilt.

    cloudpickle makes an empty class and fills it in afterwards, but Equinox reads the fields
    once, as the class is made. The copy would be a pytree without leaves.
    """

    def reducer_override(self, obj: object) -> Any:
        recipe = super().reducer_override(obj)
        if recipe is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return recipe
        make, arguments, *rest = recipe
        arguments = tuple(x | _outline(obj) if isinstance(x, dict) else x for x in arguments)
        return make, arguments, *rest


def _outline(cls: type[eqx.Module]) -> dict[str, object]:
    """Return the least that a class's body must hold for Equinox to see its fields."""
    fields = dataclasses.fields(cls)
    namespace: dict[str, object] = {"__annotations__": {field.name: object for field in fields}}
    for field in fields:
        static = field.metadata.get("static", False)
        namespace[field.name] = eqx.field(static=static, kw_only=True)
    if "__init__" in vars(cls) and not vars(cls)["__dataclass_params__"].init:
        namespace["__init__"] = _own_init
    return namespace


def _own_init(self: object) -> None:
    """Stand in for a class's own `__init__`, until that is filled in."""


def pack(plan: Plan) -> bytes:
    """Return bytes from which `cloudpickle.loads` rebuilds the plan."""
    stream = io.BytesIO()
    try:
        _Pickler(stream).dump(plan)
    except Exception as error:
        raise InputError(f"{plan.target.name} cannot be sent to a cluster: {error}") from error
    return stream.getvalue()
