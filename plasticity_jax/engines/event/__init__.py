"""The event engine: it updates only the synapses of the neurons that spiked, however many did.

`plan.py` decides once how each part of a projection is kept, `scheduler.py` orders one step, and
`engine.py` offers both to the time loop. The package uses these terms:

work
    The engine's own arrays, which stand for a `ProjectionState` during a run (`work.py`).
group
    Synapses that are read and written together, such as those of one neuron (`groups.py`).
visit
    Reading the entries of one group, changing them, and writing them back in place.
pending change
    What a rule has done to a synapse since its last visit, and is not yet in the stored weight.
settle
    Apply the pending change, so that the stored values are those that the clock would have.
learner
    The part that keeps the weights and their pending changes (`between.py` and its subclasses).
reading
    The part that keeps one of the signals that the rule reads (`readings.py`).
pulse
    A signal that is 0 except when a spike arrives: the spike itself, or what the synapse releases.
scale
    A decay factor that many entries share: each value is its stored entry times the scale. To
    *fold* it is to multiply it into the entries, and set it to 1.
restart
    A pass that settles all synapses, folds the scales and sets the running totals to 0.
gate
    What multiplies a trace or a variable in `Rule.products`, or the factor of a `Gate`.
margin
    A lower limit of the distance from a target's weights to their bounds (`margin.py`).
inbox
    The array in which the input of the targets adds up.
token
    An integer that is always 0, which the compiler cannot know. It is passed from one loop to the
    next to fix their order, so that arrays are updated in place (`support.spikes.each_spike`).
"""
