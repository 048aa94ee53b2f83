"""The catalogue of neurons and stimuli, one family a file. `core/neuron.py` has their contract.

Most neurons are written as equations, on three layers:

| Class | Adds |
|---|---|
| `Membrane` | Variables and their derivatives, sites and receptors, and one step of integration |
| `Equations` | A threshold, a reset, the pause after a spike, an injected current and noise |
| `PointNeuron` | The fields for those, with plain defaults. Users subclass this one. |

`methods.py` holds the methods of integration. Sources and clamps keep the bare contract.
"""
