"""Guesses that blend the elements of one orbit into those of another, with mu = 1."""

from functools import cache

import casadi as ca
import numpy as np

from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import Array, accumulated, compiled, evaluate


def circular_speed(elements: Array) -> Array:
    """That of the circular orbit with the same period. An open orbit counts as a long ellipse."""
    return np.asarray(
        np.sqrt(np.maximum(1 - elements[..., 1] ** 2 - elements[..., 2] ** 2, 0.01) / elements[..., 0])
    )


def orbit_change(first: Array, last: Array) -> Array:
    """Roughly the delta-v between orbits with those equinoctial elements, in Edelbaum's manner."""
    early, late = circular_speed(first), circular_speed(last)
    shape, plane = (np.linalg.norm((last - first)[..., part], axis=-1) for part in (slice(1, 3), slice(3, 5)))
    return np.asarray(
        np.sqrt((early - late) ** 2 + early * late * ((0.55 * shape) ** 2 + (2.4 * plane) ** 2))
    )


@cache
def _effects() -> ca.Function:
    orbit, thrust = Orbit(), ca.SX.sym("thrust", 3)
    return compiled(
        "effects", [orbit.elements], [ca.jacobian(orbit.change(thrust), thrust)[:5, :], orbit.sundman]
    )


def along_blend(rows: Array) -> tuple[Array, Array]:
    """For rows of elements: the time of each, and the local direction that pushes them on their way."""
    effects, sundman = evaluate(_effects(), rows)
    change = np.gradient(rows[:, :5], axis=0) + 1e-3 * (rows[-1, :5] - rows[0, :5]) / len(rows)
    change[:, 0] /= 4 * rows[:, 0] ** 2
    thrust = np.einsum("nij,ni->nj", effects.reshape(-1, 5, 3), change) + 1e-30
    return accumulated(sundman[:, 0], rows[:, 5]), thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
