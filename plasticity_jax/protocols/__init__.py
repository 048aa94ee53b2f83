"""Induction protocols, and `induce`, which runs a rule under one.

A *protocol* is what an experimenter does to one synapse: a pattern of spikes and prescribed signals
that is given a number of times. One such pattern is a *repeat*. A *side* is `pre` or `post`.

`standard` builds the usual kinds of `protocol`. `induce` lays one out for the exact engine
(`spikewise`) or as a network of two `driven` cells (`clocked`), and `settling` decides when the
weight is read. `irregular` draws random versions of a protocol, `baseline` puts recorded voltages
on one scale, and `summary` names and compares protocols.

Spike times may be traced. Where `xp` appears, it is NumPy for known values and `jax.numpy` for
traced ones, so that a direct call compiles nothing for its preparations.
"""
