"""Tell whether two traced computations are the same."""

import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from plasticity_jax.support.hashing import digest, fingerprint
from plasticity_jax.support.jaxprs import Computation, Jaxpr, Literal, type_of


class Signature(NamedTuple):
    """What tells one computation from another within a process.

    `digest` covers the operations, their order and every constant. `settings` are the operations'
    own parameters, some of which are functions that two traces of one target do not share.
    """

    digest: str
    settings: tuple[Hashable, ...]


_signatures: weakref.WeakKeyDictionary[object, Signature] = weakref.WeakKeyDictionary()


def signature(jaxpr: Computation | Jaxpr, anew: bool = False) -> Signature:
    """Sum up a computation. A part that JAX has cached, such as a jitted call, is read once.

    With `anew` all is read again, which shows whether a constant has been overwritten since.
    """
    if not anew and (found := _signatures.get(jaxpr)) is not None:
        return found
    text, settings, numbers = [], [], {}
    body: Computation = getattr(jaxpr, "jaxpr", jaxpr)

    def note(atoms: Sequence[object]) -> None:
        for atom in atoms:
            if isinstance(atom, Literal):
                name = fingerprint(atom.val)
            else:
                name = numbers.setdefault(atom, len(numbers))
            text.append(f"{name!r}:{type_of(atom)},")

    text += map(fingerprint, getattr(jaxpr, "consts", ()))
    note([*body.constvars, *body.invars])
    for equation in body.eqns:
        text.append(f";{equation.primitive.name}")
        note([*equation.invars, *equation.outvars])
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) and value else [value]:
                if hasattr(item, "eqns"):
                    part = signature(item, anew)
                    text.append(part.digest)
                    settings.append(part.settings)
                else:
                    text.append(repr(item if isinstance(item, int | float) else ""))
                    settings.append(item if isinstance(item, Hashable) else object())
            settings.append(None)
    note(body.outvars)
    found = _signatures[jaxpr] = Signature(digest(*text), tuple(settings))
    return found
