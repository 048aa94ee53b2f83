"""An experiment: parameters in its fields, and one seeded run when it is called."""

import abc
from typing import Any, ClassVar

from plasticity_jax.core.module import Module
from plasticity_jax.support.types import Seed


class Experiment(Module):
    """A model with its protocol and measures, which `sweep` can vary by parameter name.

    Fields, and the fields of the models nested in them, are the parameters. `outputs` gives the
    unit of each result, and `precision` the floating-point type that a sweep uses by default.
    """

    outputs: ClassVar[dict[str, str]] = {}
    precision: ClassVar[str] = "float64"

    @abc.abstractmethod
    def __call__(self, seed: Seed) -> dict[str, Any]:
        """Run once, and return the results by name: numbers, or arrays of a fixed shape.

        It must be traceable in `seed`, an integer, and in every `param` field.
        """
