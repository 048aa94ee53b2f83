"""What a rule will do, worked out from its equations. Each name is imported on first use.

Under Poisson trains a weight takes a random walk. Its *drift* is the mean change per second, and
its *diffusion* is the growth of the change's variance per second. `drift` gives those two, and the
functions here find what follows from them.

For those who read the source: `changes.py` has the entry points. They hold the weight
(`holding.py`), read the rule as polynomials (`equations.py`) and solve those (`moments.py`), or
else simulate it (`sampling.py`). `steady.py` and `linear_cell.py` draw the consequences.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
