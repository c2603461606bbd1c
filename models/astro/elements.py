"""Conversions between position and velocity, classical elements and modified equinoctial elements.

Any consistent units; angles in radians. Every function broadcasts over leading axes, with the
components of a vector on the last. The equinoctial elements are those of Walker, Ireland and Owens,
"A set of modified equinoctial orbit elements" (1985), singular only at an inclination of 180 degrees.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

# An eccentricity or a sine of inclination below this is rounding error, and its direction is noise.
DEGENERATE = 1e-12


class Classical(NamedTuple):
    """Floats for one state, arrays for many. i lies in [0, pi], the other angles in [0, 2 pi)."""

    a: Any
    e: Any
    i: Any
    raan: Any
    argp: Any
    true_anomaly: Any


def classical_to_cartesian(
    mu: float,
    a: ArrayLike,
    e: ArrayLike,
    i: ArrayLike,
    raan: ArrayLike,
    argp: ArrayLike,
    true_anomaly: ArrayLike,
) -> tuple[Array, Array]:
    """Position and velocity, from the conic r = p / (1 + e cos(true_anomaly)) with p = a (1 - e^2)."""
    a, e = _broadcast(a, e)
    return conic_to_cartesian(mu, a * (1 - e) * (1 + e), e, i, raan, argp, true_anomaly)


def conic_to_cartesian(mu: float, p: ArrayLike, e: ArrayLike, *angles: ArrayLike) -> tuple[Array, Array]:
    """The same for any conic. The `angles` are i, raan, argp and the true anomaly."""
    p, e, i, raan, argp, true_anomaly = _broadcast(p, e, *angles)
    node = np.stack([np.cos(raan), np.sin(raan), np.zeros_like(raan)], axis=-1)
    ahead = np.stack([-np.cos(i) * np.sin(raan), np.cos(i) * np.cos(raan), np.sin(i)], axis=-1)
    return _on_conic(mu, p, e * np.cos(argp), e * np.sin(argp), argp + true_anomaly, node, ahead)


def cartesian_to_classical(mu: float, r: ArrayLike, v: ArrayLike) -> Classical:
    """Classical elements, from the angular-momentum and eccentricity vectors.

    The node of an equatorial orbit is put on the x axis, and the periapsis of a circular one at the node.
    """
    r, v = _broadcast(r, v)
    _, normal, eccentricity = _invariants(mu, r, v)
    e = np.linalg.norm(eccentricity, axis=-1)
    sine = np.hypot(normal[..., 0], normal[..., 1])
    raan = np.where(sine > DEGENERATE, np.arctan2(normal[..., 0], -normal[..., 1]), 0.0)
    node = np.stack([np.cos(raan), np.sin(raan), np.zeros_like(raan)], axis=-1)
    ahead = np.cross(normal, node)
    argp = np.where(e > DEGENERATE, np.arctan2(_dot(eccentricity, ahead), _dot(eccentricity, node)), 0.0)
    latitude = np.arctan2(_dot(r, ahead), _dot(r, node))
    with np.errstate(divide="ignore"):  # a parabola's a is infinite
        a = 1 / (2 / np.linalg.norm(r, axis=-1) - _dot(v, v) / mu)
    return Classical(a, e, np.arctan2(sine, normal[..., 2]), _wrap(raan), _wrap(argp), _wrap(latitude - argp))


def equinoctial_to_cartesian(
    mu: float, p: ArrayLike, f: ArrayLike, g: ArrayLike, h: ArrayLike, k: ArrayLike, L: ArrayLike
) -> tuple[Array, Array]:
    """Position and velocity, from the conic r = p / (1 + f cos L + g sin L) in the equinoctial axes."""
    p, f, g, h, k, L = _broadcast(p, f, g, h, k, L)
    return _on_conic(mu, p, f, g, L, *_equinoctial_axes(h, k))


def cartesian_to_equinoctial(mu: float, r: ArrayLike, v: ArrayLike) -> Array:
    """(p, f, g, h, k, L) along the last axis, with L in [0, 2 pi)."""
    r, v = _broadcast(r, v)
    p, normal, eccentricity = _invariants(mu, r, v)
    x, y, z = np.moveaxis(normal, -1, 0)
    # 1 + cos i, in a form that keeps its digits on nearly retrograde orbits.
    divisor = np.where(z >= 0, 1 + z, (x * x + y * y) / (1 + np.abs(z)))
    h, k = -y / divisor, x / divisor
    first, second = _equinoctial_axes(h, k)
    L = _wrap(np.arctan2(_dot(r, second), _dot(r, first)))
    return np.stack([p, _dot(eccentricity, first), _dot(eccentricity, second), h, k, L], axis=-1)


def true_anomalies_of(mean_anomaly: ArrayLike, e: ArrayLike) -> Array:
    """On an ellipse, in the same revolution. From pi, Newton's method always solves Kepler's equation."""
    mean_anomaly, e = _broadcast(mean_anomaly, e)
    turns, within = np.divmod(mean_anomaly, 2 * np.pi)
    eccentric = np.full_like(within, np.pi)
    for _ in range(60):
        eccentric -= (eccentric - e * np.sin(eccentric) - within) / (1 - e * np.cos(eccentric))
    half = np.arctan2(np.sqrt(1 + e) * np.sin(eccentric / 2), np.sqrt(1 - e) * np.cos(eccentric / 2))
    return np.asarray(2 * (half + np.pi * turns))


def true_anomaly_of(mean_anomaly: float, e: float) -> float:
    return float(true_anomalies_of(mean_anomaly, e))


def local_axes(r: ArrayLike, v: ArrayLike) -> Array:
    """The radial, transverse and normal unit vectors, as the rows of a matrix."""
    r, v = _broadcast(r, v)
    normal = np.cross(r, v)
    axes = np.stack([r, np.cross(normal, r), normal], axis=-2)
    return np.asarray(axes / np.linalg.norm(axes, axis=-1, keepdims=True))


def _broadcast(*values: ArrayLike) -> tuple[Array, ...]:
    return np.broadcast_arrays(*(np.asarray(value, dtype=np.float64) for value in values))


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.sum(a * b, axis=-1))


def _wrap(angle: Array) -> Array:
    """To [0, 2 pi); a rounding error below zero becomes zero, not a whole turn."""
    wrapped = np.mod(angle, 2 * np.pi)
    return np.where(wrapped > 2 * np.pi - 1e-14, 0.0, wrapped)[()]


def _invariants(mu: float, r: Array, v: Array) -> tuple[Array, Array, Array]:
    """The semi-latus rectum, the unit normal and the eccentricity vector."""
    momentum = np.cross(r, v)
    size = np.linalg.norm(momentum, axis=-1, keepdims=True)
    eccentricity = np.cross(v, momentum) / mu - r / np.linalg.norm(r, axis=-1, keepdims=True)
    return size[..., 0] ** 2 / mu, momentum / size, eccentricity


def _equinoctial_axes(h: Array, k: Array) -> tuple[Array, Array]:
    scale = (1 + h * h + k * k)[..., None]
    first = np.stack([1 + h * h - k * k, 2 * h * k, -2 * k], axis=-1) / scale
    second = np.stack([2 * h * k, 1 - h * h + k * k, 2 * h], axis=-1) / scale
    return first, second


def _on_conic(
    mu: float, p: Array, ex: Array, ey: Array, angle: Array, x_axis: Array, y_axis: Array
) -> tuple[Array, Array]:
    """The state at `angle` from `x_axis`, where (ex, ey) is the eccentricity vector in the same axes."""
    p, ex, ey, angle = (np.asarray(value)[..., None] for value in (p, ex, ey, angle))
    cos, sin = np.cos(angle), np.sin(angle)
    position = p / (1 + ex * cos + ey * sin) * (cos * x_axis + sin * y_axis)
    velocity = np.sqrt(mu / p) * ((cos + ex) * y_axis - (sin + ey) * x_axis)
    return position, velocity
