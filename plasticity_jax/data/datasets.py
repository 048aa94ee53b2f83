"""The bundled data sets. The numbers are their authors' work: cite the papers."""

import dataclasses
import importlib.resources
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from plasticity_jax.support.errors import unknown

if TYPE_CHECKING:
    from plasticity_jax.io.mapping import Choice
    from plasticity_jax.io.measurements import Measurements


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Where a table comes from, and which details of its protocol are assumed."""

    citation: str
    summary: str
    assumptions: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        """The summary, followed by the assumptions."""
        return " ".join([self.summary, *(f"Assumption: {text}" for text in self.assumptions)])


_SJOSTROM = (
    "Sjöström, Turrigiano & Nelson (2001), Neuron 32:1149; as tabulated by Pfister & Gerstner "
    "(2006), J Neurosci 26:9673, Table 1"
)

DATASETS = {
    "sjostrom2001_bursts": Dataset(
        _SJOSTROM,
        "Visual cortex, pairs at ±10 ms and 0.1 to 50 Hz, as the slices received them: 15 bursts "
        "of 5 pairs, one burst in 10 s, or 50 single pairs at 0.1 Hz.",
    ),
    "sjostrom2001_pairs": Dataset(
        _SJOSTROM,
        "The outcomes of sjostrom2001_bursts, with the protocol to which the published triplet "
        "parameters were fitted.",
        ("60 evenly spaced pairs stand in for the bursts that the slices received.",),
    ),
    "wang2005": Dataset(
        "Wang, Gerkin, Nauen & Bi (2005), Nat Neurosci 8:187; as tabulated by Pfister & Gerstner "
        "(2006), J Neurosci 26:9673, Table 2",
        "Hippocampal cultures: pairs, triplets and quadruplets of spikes, each given 60 times.",
        (
            "The patterns are repeated at 1 Hz.",
            "The interval T of a quadruplet runs from the middle of its post-pre pair to the "
            "middle of its pre-post pair.",
        ),
    ),
    "nevian2006": Dataset(
        "Nevian & Sakmann (2006), J Neurosci 26:11001",
        "Somatosensory cortex, layer 2/3: one EPSP with a burst of up to three postsynaptic "
        "spikes, and each alone, 60 times at 0.1 Hz. The values are those of the Results; the "
        "caption of Figure 2 differs for three conditions.",
    ),
    "bi_poo1998": Dataset(
        "Bi & Poo (1998), J Neurosci 18:10464, Figure 7",
        "Hippocampal cultures: 42 single experiments, each of 60 pairs at 1 Hz and one lag. They "
        "are second-hand readings of the figure; two such readings agree within 2.2 ms and 0.04.",
        ("The set is incomplete: the second reading has three more points, at +6 to +8 ms.",),
    ),
    "markram1997": Dataset(
        "Markram, Lübke, Frotscher & Sakmann (1997), Science 275:213",
        "Somatosensory cortex, layer 5: 10 bursts of 5 pairs at 2 to 40 Hz, one burst in 4 s. They "
        "are second-hand readings of the figures. The condition at 10 Hz and +5 ms is left out, "
        "since two readings of it disagree.",
        ("The two conditions at ±10 ms had 10 bursts; the source says 10 to 15.",),
    ),
    "egger1999": Dataset(
        "Egger, Feldmeyer & Sakmann (1999), Nat Neurosci 2:1098",
        "Barrel cortex, spiny stellate cells of layer 4: 10 bursts of 5 pairs at +10 ms and 1 to "
        "50 Hz, which depress. The values are second-hand, from one source.",
    ),
    "zilberter2009": Dataset(
        "Zilberter et al. (2009), Cereb Cortex 19:2308",
        "Visual cortex, layer 2/3: 40 single pairs or bursts of 5, at ±10 ms, one in 5 s. The "
        "values are second-hand, from one source.",
    ),
    "letzkus2006": Dataset(
        "Letzkus, Kampa & Stuart (2006), J Neurosci 26:10420",
        "Somatosensory cortex, layer 2/3 to layer 5: one EPSP with three spikes at 200 Hz, at "
        "proximal and distal synapses, with opposite outcomes. The values are second-hand. "
        "Spike times alone cannot explain them: group them by location.",
        (
            "Each pairing was given 150 times; the source says 100 to 200.",
            "At -10 ms the third spike coincides with the EPSP. It is taken to reach the synapse "
            "just after it, since it must first travel up the dendrite: the lag is -9.99 ms.",
        ),
    ),
    "mishra2016": Dataset(
        "Mishra, Kim, Guzman & Jonas (2016), Nat Commun 7:11552, Table 1",
        "Hippocampus, recurrent synapses of CA3: 300 pairs at 1 Hz, which potentiate at both +10 "
        "and -10 ms, and each side alone. The outcomes are those printed in the table, without "
        "the drugs; the number and rate of the pairs are second-hand.",
        ("Each side alone was also stimulated 300 times at 1 Hz.",),
    ),
}


def dataset(
    name: str, *, where: "Mapping[str, Choice] | None" = None, by: str | Sequence[str] = ()
) -> "Measurements":
    """Return a bundled data set, with its protocols and citation.

    Args:
        name: One of those that `plasticity-jax list` shows, such as `wang2005`.
        where: The rows to keep, as in `read_measurements`.
        by: The columns that sort the rows into groups, such as `location` in `letzkus2006`.

    >>> dataset("wang2005")
    <Measurements 'wang2005': 13 conditions>
    """
    # Imported here so that `plasticity-jax list` can name the data sets without loading JAX.
    from plasticity_jax.io.measurements import read_measurements

    if name not in DATASETS:
        raise unknown("data set", name, DATASETS)
    entry = DATASETS[name]
    resource = importlib.resources.files("plasticity_jax.data") / f"{name}.csv"
    with importlib.resources.as_file(resource) as path, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ignored column 'location'")  # It is in the labels.
        found = read_measurements(path, where=where, by=by)
    return dataclasses.replace(
        found,
        name=name,
        citation=entry.citation,
        assumptions=(*entry.assumptions, *found.assumptions),
    )
