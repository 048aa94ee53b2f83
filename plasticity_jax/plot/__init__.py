"""Figures and report pages. The helpers listed in `__init__.pyi` are imported on first use.

Most helpers draw on the Matplotlib axes `ax`, or on new ones, and return them. So several calls can
share one panel, and the result can be changed further. A `label` puts a line in the legend.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
