"""Measures of recorded activity."""

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Array, InputError, numpy_for, precise, require


@precise
def template_correlation(responses: ArrayLike, templates: ArrayLike) -> np.ndarray | Array:
    """Return Pearson's r between each response and each template, over all their entries.

    A response or template that is constant, such as an empty raster, has r = 0 with everything.
    Concrete arrays give NumPy float64. It also works under `jit` and `vmap`.

    Args:
        responses: Shape `(..., *shape)`: one response, or any array of them.
        templates: Shape `(m, *shape)`. For rasters, `shape` is (time bins, neurons).

    Returns:
        An array of shape `(..., m)`.

    >>> templates = [[[1, 0], [0, 1]], [[1, 1], [0, 0]], [[0, 0], [0, 0]]]
    >>> template_correlation([[1, 0], [0, 1]], templates).tolist()
    [1.0, 0.0, 0.0]
    """
    xp = numpy_for(responses, templates)
    found, known = xp.asarray(responses, float), xp.asarray(templates, float)
    shape = known.shape[1:]
    if not shape or 0 in shape or found.shape[-len(shape) :] != shape:
        raise InputError(
            f"template_correlation needs templates of shape (m, *shape) and responses of shape "
            f"(..., *shape), got {known.shape} and {found.shape}."
        )

    def standardised(x: np.ndarray | Array, name: str) -> np.ndarray | Array:
        """Flatten each to mean 0 and length 1, so that r is a dot product."""
        require(xp.isfinite(x), f"template_correlation: the {name} hold NaN or infinity.")
        x = x.reshape(*x.shape[: -len(shape)], int(np.prod(shape)))
        varies = (x != x[..., :1]).any(-1, keepdims=True)
        x = x - x.mean(-1, keepdims=True)
        return x * (varies / xp.sqrt(xp.where(varies, (x * x).sum(-1, keepdims=True), 1)))

    r = standardised(found, "responses") @ standardised(known, "templates").T
    return xp.clip(r, -1, 1)
