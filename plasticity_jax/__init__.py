"""Local synaptic plasticity rules in JAX: simulate, sweep, fit and reproduce.

Choose a rule, then apply it to one synapse with `induce`, or to a `Network` with `simulate`.
Times are in ms, voltages in mV and rates in Hz. `help(pj.NAME)` describes each name.

>>> import plasticity_jax as pj
>>> rule = pj.chain(pj.PairSTDP(), pj.Clip(0.0, 1.0))
>>> round(float(pj.induce(rule, pj.pairing(lag=10.0, n=1))), 5)
0.00607

The main names:

- Rules on spike times: `PairSTDP`, `TripletSTDP`, `InhibitorySTDP`, `BurstDependent`, `BTSP`,
  `Consolidation`, `Costa`, `PolynomialSTDP`
- Rules on voltage or calcium: `Clopath`, `MeissnerBernard`, `UrbanczikSenn`, `DifferentialHebb`,
  `GraupnerBrunel`, `DeperroisGraupner`, `Shouval`, `LuboeinskiTetzlaff`, `EProp`
- Rules on rates: `BCM`, `Oja`, `PolynomialRate`
- Stages to `chain` after a rule: `Clip`, `SoftBounds`, `PowerLaw`, `Decay`, `Normalise`,
  `Modulate`, `Gate`, `Rewire`
- One synapse: `induce`, `Protocol`, `pairing`, `triplets`, `bursts`, `voltage_clamp`
- What a rule will do: `drift`, and what follows from it in `theory`
- Networks: `Network`, `Projection`, `Connect`, `simulate`, `Probe`, `SpikeLog`
- Neurons: `CurrentLIF`, `ConductanceLIF`, `AdaptiveLIF`, `AdEx`, `Izhikevich`, `HodgkinHuxley`,
  `DendriticCell`, `TwoCompartment`, `LinearRate`, and reconstructed cells in `dendrites`
- Your own neuron and synapses: `PointNeuron`, `Receptor`
- Inputs: `Poisson`, `SpikeTimes`, `Clamp`, `Schedule`
- Signals and filters: `pre`, `post`, `site`, `Trace`, `LowPass`, `Delay`, `TsodyksMarkram`
- Parameters: `parameters`, `replace`, `sweep`, `tune`
- Measured data: `fit`, `compare`, `atlas`, `dataset`, `read_measurements`, `read_spikes`
- Recordings: `read_sweeps`, `responses`, `detect_spikes`, `outcomes`
- Results: `plot`, `save_state`, `save_sweep`, `export`
- Your own parts: `Rule`, `Neuron`, `Filter`, `Experiment`, `param`, `option`
- Published models: `reproduce`, `Song`, `Vogels`, `DistalReward`, `Assemblies`, `Polychronous`

The parts that serve one published model come from its package in `plasticity_jax.papers`.
`__all__` and `__init__.pyi` list every public name by group. Each is imported on first use.
"""

import re
from pathlib import Path

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# lazy_loader sorts the names. Restore the order of the stub, which has them in groups.
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
__all__.sort(key=re.findall(r" as (\w+)", _STUB).index)  # pyright: ignore[reportUnsupportedDunderAll]
