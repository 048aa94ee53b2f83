"""The studies of the report `networks`, which runs only when it is named."""

import importlib

from plasticity_jax import Paper, Study

STUDIES: list[str] = [
    "distal-reward",
    "assemblies",
    "polychronous",
    "btsp",
    "dendritic-prediction",
    "burst",
    "consolidation",
    "rewiring",
]
"""The id of each study's claim. Its module has that name, with underscores for hyphens.

A module has `study(settings)`, and lists its `DEPARTURES` from the paper in plain sentences.
"""

_MODULES = {
    name: importlib.import_module(f"{__package__}.studies.{name.replace('-', '_')}")
    for name in STUDIES
}

PAPER = Paper(
    name="networks",
    title="Classic networks and newer rules",
    citation="Each claim names its paper.",
    model="Each study builds one published model from the library's public parts, and tests the "
    "result for which that model is known. A control changes one thing, and must lose that result.",
    departures=[f"{name}: {x}" for name, module in _MODULES.items() for x in module.DEPARTURES],
    studies=[Study(name, module.study) for name, module in _MODULES.items()],
)
