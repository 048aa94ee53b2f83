"""The papers, experiments and rules that can be asked for by name. Each loads on first use.

An entry is `module:attribute` within the package. Since it is only text, this low layer can name
what lies above it, and the command line can list everything without importing JAX.
"""

import importlib
from typing import Any

from plasticity_jax.support.errors import unknown

PAPERS = {
    name: f"papers.{name}.claims:PAPER"
    for name in (
        "site_specific",
        "stimulus_response",
        "combinatorial_switch",
        "clique_bars",
        "bimodal_memory",
    )
}

REPORTS = PAPERS | {
    name: f"papers.{name}.claims:PAPER" for name in ("dendrites", "networks", "learned_clusters")
}
"""All that `reproduce` knows. What is not among the papers runs only when it is named."""

EXPERIMENTS = {
    "song": "workloads.song:Song",
    "vogels": "workloads.vogels:Vogels",
    "distal_reward": "workloads.distal_reward:DistalReward",
    "assemblies": "workloads.assemblies:Assemblies",
    "polychronous": "workloads.polychronous:Polychronous",
    "rule_network": "workloads.rule_network:RuleNetwork",
    "dendritic_window": "dendrites.window:DendriticWindow",
    "iso_window": "papers.site_specific.experiments:IsoWindow",
    "nmda_window": "papers.site_specific.experiments:NMDAWindow",
    "conditioning": "papers.site_specific.model:Conditioning",
    "letters": "papers.stimulus_response.experiments:Letters",
    "practice": "papers.stimulus_response.experiments:Practice",
    "sparse_classifier": "papers.combinatorial_switch.experiments:SparseClassifier",
    "apple_stone": "papers.combinatorial_switch.experiments:AppleStone",
    "bars": "papers.clique_bars.experiments:Bars",
    "hops": "papers.clique_bars.experiments:Hops",
    "bimodal": "papers.bimodal_memory.experiments:Bimodal",
    "bimodal_recall": "papers.bimodal_memory.experiments:Recall",
}

RULES = {
    "pair_stdp": "rules.stdp:PairSTDP",
    "triplet_stdp": "rules.stdp:TripletSTDP",
    "inhibitory_stdp": "rules.stdp:InhibitorySTDP",
    "clopath": "rules.voltage:Clopath",
    "graupner_brunel": "rules.calcium:GraupnerBrunel",
    "deperrois_graupner": "rules.calcium:DeperroisGraupner",
    "meissner_bernard": "rules.veto:MeissnerBernard",
    "bcm": "rules.rate:BCM",
    "oja": "rules.rate:Oja",
    "differential_hebb": "rules.differential:DifferentialHebb",
    "btsp": "rules.plateau:BTSP",
    "urbanczik_senn": "rules.prediction:UrbanczikSenn",
    "burst_dependent": "rules.burst:BurstDependent",
    "consolidation": "rules.consolidation:Consolidation",
    "costa": "rules.expression:Costa",
    "shouval": "rules.nmda_calcium:Shouval",
    "luboeinski_tetzlaff": "rules.tagging:LuboeinskiTetzlaff",
    "eprop": "rules.eprop:EProp",
}

_TABLES = {"paper": REPORTS, "experiment": EXPERIMENTS, "rule": RULES}


def load(kind: str, name: str) -> Any:
    """Return the named `paper` record, or the class of the named `experiment` or `rule`."""
    table = _TABLES[kind]
    if name not in table:
        raise unknown(kind, name, table)
    module, attribute = table[name].split(":")
    return getattr(importlib.import_module(f"plasticity_jax.{module}"), attribute)
