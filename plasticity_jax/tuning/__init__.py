"""`tune`: search for the parameters that meet targets or minimise a loss.

A network of spiking neurons has no useful gradient, so the search only compares runs. A *candidate*
is one value for each free parameter, and a *generation* is a batch of candidates.

The `strategy` proposes points of the unit cube, and `space` turns them into candidates. `trials`
runs them as a sweep does, and the `objective` ranks them. `search` repeats this for each
generation, and then picks and tests a winner. The `verdict` on it is printed and saved by `result`.
"""
