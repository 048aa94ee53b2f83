"""`tune`: search for the parameters that meet targets or minimise a loss.

The `strategy` proposes points of the unit cube, and `space` turns them into parameter values.
`trials` runs them as a sweep does, and the `objective` ranks them. `search` repeats this for each
generation, and then picks and tests a winner. The `verdict` on it is printed and saved by `result`.
"""
