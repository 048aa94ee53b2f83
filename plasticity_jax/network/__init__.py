"""What a model is, as plain data. Nothing here runs it.

A user describes a `Projection`, perhaps with a `Connect`, distributions and functions. When the
`Blueprint` is built, `wire.py` draws those, and leaves only a layout and arrays for the engines.
What changes in a run is in a `State`, and what is kept of it is said by the recorders of
`record.py`.

| Files | Job |
|---|---|
| `projection`, `blueprint`, `environment`, `record` | What a user writes |
| `connectivity`, `slots`, `matrices` | The layouts of synapses |
| `wire`, `connect`, `pairs`, `parts`, `functions`, `specification` | Drawing a network |
| `held` | One process's share of the synapses |
| `state`, `origin`, `notes`, `variables`, `by_synapse` | The state, and what its arrays mean |
| `carry_over`, `transit` | Giving a state to a changed network |
| `spike_order` | A check of given spikes against the step |

A variable called `link` is a `ProjectionState` here, and `p` is a `Projection`.
"""
