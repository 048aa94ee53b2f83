"""Fit rules to measured plasticity, and compare them.

A fit asks one question thousands of times: what would the rule predict with these values? So the
files fall into those that answer it fast, those that ask it, and those that show the outcome.

    Predicting   `rows` turns the data into runs, `model` batches them, and `lanes` is one batch.
                 On the clock, most of each run is skipped: `shortening`, `extrapolation`.
    Searching    `space` has the free parameters, `scores` the error, and `search` the solver.
                 `method` drives it, and has `verification` check the shortcuts.
    Doubting     `scatter` finds the noise, for the `intervals`. `withholding` is leave-one-out.
                 `checks` and `ties` refuse, and `doubts` warns.
    Showing      `estimate` and `result` hold the numbers, `figures` and `curves` draw them, and
                 `report` writes them.
    Comparing    `compare` and `atlas` rank fits by their `leads`. `planning` sizes an experiment.

`fit.py` calls the stages in turn, and is the place to begin. The terms:

- A *condition* is a row of the data: a protocol, and the change that was measured under it.
- A *point* is one value for each free parameter. Arrays of points have one point in each row, since
  all starts, or all refits, are evaluated together.
- A *path* is the full name of a parameter, such as `rules.0.tau_plus`.
- A *refit* is a fit to altered data: with noise added, or with a condition withheld.
- A *plain run* skips nothing, and so gives what `induce` gives.
"""
