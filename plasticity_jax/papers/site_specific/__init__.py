"""Site-specific differential Hebbian learning (Saudargiene, Porr & Wörgötter).

The rule is w' = input × the rate of change of the output, as the synapse's own site sees it. Its
window is the change of the weight against the lag from input to output. A steep output gives a
window like that of STDP. A shallow one, as far out on a dendrite, is still rising when a late input
comes, and so potentiates on both sides of 0.

The paper shows that three times: `NMDAWindow`, `CircuitWindow` and `IsoWindow`.
"""

from plasticity_jax.papers.site_specific.experiments import (
    CircuitWindow,
    IsoWindow,
    NMDAWindow,
    TwoSites,
)
from plasticity_jax.papers.site_specific.model import Conditioning
from plasticity_jax.papers.site_specific.theory import closed_form, zero_crossing

__all__ = [
    "CircuitWindow",
    "Conditioning",
    "IsoWindow",
    "NMDAWindow",
    "TwoSites",
    "closed_form",
    "zero_crossing",
]
