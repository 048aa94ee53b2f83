"""The learning window of ISO learning, worked out without simulation."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, signal

from plasticity_jax import Array, Number, precise, require


@precise
def closed_form(lag: Number, f_i: Number, q_i: Number, f_0: Number, q_0: Number) -> Array:
    """Return Δρ/μ = ∫ h_i(t) h_0'(t - lag) dt for two resonators, with `f` in cycles per ms.

    With a = πf/q, p = (2πf)², b² = p - a², M = p_i - p_0, P = p_i + p_0 and lag T ≥ 0 it is

        [M cos(b_i T) + (a_i P + 2 a_0 p_i) sin(b_i T) / b_i] exp(-a_i T) / D
        D = (P + 2 a_i a_0)² - 4 b_i² b_0²

    For T < 0 the window is minus that of the two filters swapped, at -T.
    """
    lag = jnp.asarray(lag, float)
    size = jnp.abs(lag)
    return jnp.where(
        lag >= 0, _branch(size, f_i, q_i, f_0, q_0), -_branch(size, f_0, q_0, f_i, q_i)
    )


def _branch(lag: Array, f_i: Number, q_i: Number, f_0: Number, q_0: Number) -> Number:
    """The formula for T ≥ 0. Complex exponentials cover every damping, the critical included."""
    a_i, a_0 = jnp.pi * f_i / q_i, jnp.pi * f_0 / q_0
    p_i, p_0 = (2 * jnp.pi * f_i) ** 2, (2 * jnp.pi * f_0) ** 2
    b = jnp.sqrt(p_i - a_i**2 + 0j)  # Imaginary for q < 0.5.
    up, down = jnp.exp((1j * b - a_i) * lag), jnp.exp((-1j * b - a_i) * lag)
    critical = jnp.abs(b * lag) < 1e-5
    sine = jnp.where(critical, lag * up, (up - down) / jnp.where(critical, 1, 2j * b)).real
    total = p_i + p_0
    denominator = (total + 2 * a_i * a_0) ** 2 - 4 * (p_i - a_i**2) * (p_0 - a_0**2)
    cosine = (up + down).real / 2
    return ((p_i - p_0) * cosine + (a_i * total + 2 * a_0 * p_i) * sine) / denominator


def printed_form(lag: np.ndarray, f_i: float, q_i: float, f_0: float, q_0: float) -> np.ndarray:
    """Return the formula as the paper's appendix prints it: a = -πf/q, and |p|² = a² - b²."""
    a_i, a_0 = -np.pi * f_i / q_i, -np.pi * f_0 / q_0
    b_i, b_0 = (np.sqrt((2 * np.pi * f) ** 2 - a**2) for f, a in ((f_i, a_i), (f_0, a_0)))
    p_i, p_0 = a_i**2 - b_i**2, a_0**2 - b_0**2
    difference, total = p_i - p_0, p_i + p_0
    denominator = (total + 2 * a_i * a_0) ** 2 - (2 * b_i * b_0) ** 2

    def branch(a: float, b: float, p: float, other: float) -> np.ndarray:
        wave = b * difference * np.cos(b * lag) + (a * total + 2 * other * p) * np.sin(b * lag)
        return wave * np.exp(-lag * a_i) / (b * denominator)

    return np.where(lag >= 0, branch(a_i, b_i, p_i, a_0), branch(a_0, b_0, p_0, a_i))


def quadrature(
    lags: np.ndarray, f_i: float, f_0: float, q: float = 0.6, f_site: float | None = None
) -> np.ndarray:
    """Integrate the window's definition numerically, from the filters' transfer functions.

    With `f_site`, the output passes through a second resonator of unit gain. Lags are whole ms.
    """

    def poles(f: float) -> list[float]:
        return [1, 2 * np.pi * f / q, (2 * np.pi * f) ** 2]

    step = 0.1
    t = np.arange(0, 3000, step)
    gain, output = 1.0, poles(f_0)
    if f_site is not None:
        gain, output = poles(f_site)[2], np.polymul(output, poles(f_site))
    u = signal.impulse(([1], poles(f_i)), T=t)[1]
    slope = signal.impulse(([gain, 0], output), T=t)[1]

    def overlap(shift: int) -> float:
        late, early = (u, slope) if shift >= 0 else (slope, u)
        return float(integrate.simpson(late[abs(shift) :] * early[: len(t) - abs(shift)], dx=step))

    return np.array([overlap(round(lag / step)) for lag in lags])


def zero_crossing(lags: ArrayLike, dw: ArrayLike) -> float:
    """Return the lag at which depression turns into the main lobe of potentiation.

    It is NaN if there is no such lag, or if `dw` holds NaN. The lags may be in any order.
    """
    lags, dw = np.asarray(lags), np.asarray(dw)
    fits = lags.ndim == 1 and lags.size > 0 and lags.shape == dw.shape
    require(fits, f"zero_crossing needs one dw for each lag: got {dw.shape} for {lags.shape}.")
    order = lags.argsort(kind="stable")
    lags, dw = lags[order], dw[order]
    below = np.flatnonzero(dw[: dw.argmax()] < 0)
    if not below.size or not 0 < dw.max() < np.inf:
        return float("nan")
    k = below[-1]
    return float(np.interp(0, dw[k : k + 2], lags[k : k + 2]))
