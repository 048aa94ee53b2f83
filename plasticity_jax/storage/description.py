"""Describe a model in plain values, so that a file can tell if it belongs to that model."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from plasticity_jax.support.arrays import on_host
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.paths import parameters


def described(model: object) -> dict[str, object]:
    """List a model's numbers, options and kinds of part. An array is represented by a hash."""
    found = {}
    for name, (value, *_) in parameters(model).items():
        if isinstance(value, np.ndarray | jax.Array):
            value = on_host(value)
            value = fingerprint(value) if value.ndim else value.item()
        if name.endswith(".surrogate"):  # It affects only gradients.
            continue
        if value is None or isinstance(value, str | int | float):
            found[name] = value
    return {**found, **_class_names(model)}


def _class_names(part: object, path: str = "") -> dict[str, str]:
    """Name the class of each part of a model."""
    found, children = {}, {}
    if dataclasses.is_dataclass(part):
        found = {f"the kind of {path[:-1] or 'network'}": type(part).__name__}
        names = [x.name for x in dataclasses.fields(part) if not x.name.startswith("_")]
        children = {name: getattr(part, name) for name in names}
    elif isinstance(part, dict | tuple | list):
        children = part if isinstance(part, dict) else dict(enumerate(part))
    for name, child in children.items():
        found |= _class_names(child, f"{path}{name}.")
    return found


def difference(saved: Mapping[str, object], present: Mapping[str, object]) -> str:
    """Name the first thing that a file describes otherwise, or return nothing."""
    for name, value in saved.items():
        if name not in present or present[name] != value:
            return f"{name} is {value} there, and {present.get(name, 'absent')} here"
    return ""
