"""Claim records, their verdicts, and the report that shows them.

A paper is described by the `records`. `reproduce` runs its studies and gathers a `report`, in which
a `scorecard` groups the rows, for the page and for the `terminal`.

Two words are kept apart. A row's *verdict* says whether it met its own criterion, and every row has
one. Its *standing* says how the paper's statement fares, and only the paper's own claims have one.
A paper's score counts standings, so adding controls or variants cannot raise it.
"""
