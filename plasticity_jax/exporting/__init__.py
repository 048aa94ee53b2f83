"""Rules as source for other simulators.

`export` checks the arguments and chooses the writer. NEST has a fixed list of synapses, so `nest`
only finds the one that equals the rule, and converts the parameters. Brian2 takes any code, so the
rule is translated, in three layers:

1. `terms` runs a JAX function on symbols, and gives its result as text.
2. `synapse` does so for the rule's hooks and filters, in the order of a step. `periodic` adds the
   updates that come once in a while.
3. `brian2` sets those statements in a Python module.

No rule has export code of its own. The functions that are run on symbols are those of
`form.stages`, which the engines run on numbers, and that is why the weights agree.
"""
