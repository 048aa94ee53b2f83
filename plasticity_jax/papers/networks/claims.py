"""The studies of the report `networks`, which runs only when it is named."""

from plasticity_jax import Paper, Study
from plasticity_jax.papers.networks.studies import (
    assemblies,
    btsp,
    burst,
    consolidation,
    dendritic_prediction,
    distal_reward,
    polychronous,
    rewiring,
)

# By the id of its claim: a module with `study(settings)`, and its `DEPARTURES` from the paper.
_MODULES = {
    "distal-reward": distal_reward,
    "assemblies": assemblies,
    "polychronous": polychronous,
    "btsp": btsp,
    "dendritic-prediction": dendritic_prediction,
    "burst": burst,
    "consolidation": consolidation,
    "rewiring": rewiring,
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
