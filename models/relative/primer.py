"""The primer vector of linear relative motion in closed form, and integrals along it.

With the transition matrix Phi and the thrust matrix B, let M(t) = Phi(-t) B. An acceleration U(t) moves the
offsets that a coast back to time 0 would give by the integral of M U. The costate psi at time 0 has the
primer p = M^T psi, along which optimal thrust points (eq. 11 and 12 of Chou, Ishkov and Filippov).
"""

from collections.abc import Mapping

import numpy as np
from numpy.polynomial.legendre import leggauss

from extremal.models.core.arrays import Array
from extremal.models.relative.hill import roots

IN_PLANE: Array = np.array([1.0, 1, 1, 1, 0, 0])
LATERAL: Array = 1 - IN_PLANE
# Six Gauss points integrate to rounding over a quarter of a radian, or a panel that is no longer than its
# distance from a kink.
_POINTS, _WEIGHTS = leggauss(6)
_PANEL, _LEAST_PANELS = 0.25, 24
_GRADING = 0.5 ** np.arange(18)
# A turn counts as a flip if it is this many times faster than the orbit's, or than a radian in the whole leg.
FLIP_RATE = 10.0


def influence(times: Array) -> Array:
    """M at each time: offsets by thrust axes."""
    s, c = np.sin(times), np.cos(times)
    matrices = np.zeros((len(times), 6, 3))
    matrices[:, 1, 0], matrices[:, 2, 0], matrices[:, 3, 0] = -2, s, c
    matrices[:, 0, 1], matrices[:, 1, 1], matrices[:, 2, 1], matrices[:, 3, 1] = 2, 3 * times, 2 * c, -2 * s
    matrices[:, 4, 2], matrices[:, 5, 2] = c, -s
    return matrices


def primer(costate: Array, times: Array | float) -> tuple[Array, Array]:
    """p and its rate, as rows. `costate` is one for all times, or has a row for each."""
    dr, along, lx, ly, xz, yz = costate.T
    s, c = np.sin(times), np.cos(times)
    sine, cosine = lx * s + ly * c, lx * c - ly * s
    vector = sine - 2 * along, 2 * (dr + cosine) + 3 * along * times, xz * c - yz * s
    return np.array(vector).T, np.array([cosine, 3 * along - 2 * sine, -xz * s - yz * c]).T


def primer_length(costate: Array, times: Array) -> Array:
    return np.asarray(np.linalg.norm(primer(costate, times)[0], axis=-1))


def even_edges(begin: float, end: float) -> Array:
    return np.linspace(begin, end, _LEAST_PANELS + int((end - begin) / _PANEL))


def gauss(low: Array, high: Array) -> tuple[Array, Array]:
    """Points and weights, with a row for each panel."""
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (1 + _POINTS), half * _WEIGHTS


def quadrature(edges: Array) -> tuple[Array, Array]:
    times, weights = gauss(edges[:-1], edges[1:])
    return times.ravel(), weights.ravel()


def _dips(costate: Array, grid: Array) -> Array:
    """The times at which |p| has a minimum, by Gauss and Newton's method from the grid."""
    slopes = np.sum(np.multiply(*primer(costate, grid)), axis=1)
    found = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    low, high = grid[found], grid[found + 1]
    times = low + (high - low) * slopes[found] / (slopes[found] - slopes[found + 1])
    for _ in range(4):
        vector, rate = primer(costate, times)
        step = np.sum(vector * rate, axis=1) / np.maximum(np.sum(rate**2, axis=1), 1e-300)
        # The step is good for the deep dips, which are those that matter.
        trial = np.clip(times - step, low, high)
        times = np.where(primer_length(costate, trial) < np.linalg.norm(vector, axis=1), trial, times)
    return np.asarray(times)


def graded_edges(costate: Array, begin: float, end: float) -> Array:
    """Panels that shrink towards each dip of |p|, down to the width of its corner."""
    even = even_edges(begin, end)
    width = even[1] - even[0]
    dips = _dips(costate, np.concatenate([[begin - width], even, [end + width]]))
    vector, rate = (np.linalg.norm(part, axis=1)[:, None] for part in primer(costate, dips))
    reach = width * _GRADING * (2 * width * _GRADING * rate > vector)
    return np.unique(
        np.clip(np.concatenate([even, *(dips[:, None] + [reach, -reach]).reshape(2, -1)]), begin, end)
    )


def steering_rates(costates: Array) -> Mapping[str, Array]:
    """The rates of alpha = atan2(radial, along-track) and beta = asin(cross-track), for rows of costates.

    Where the primer has no part in the plane, the angles stand still between jumps, and the rates are zero.
    """
    vector, rate = primer(costates, np.zeros(len(costates)))
    (radial, along, cross), (radial_rate, along_rate, cross_rate) = vector.T, rate.T
    square = radial**2 + along**2
    square = np.where(square > 0, square, np.inf)
    flat_rate = (radial * radial_rate + along * along_rate) / square
    return {
        "alpha": (along * radial_rate - radial * along_rate) / square,
        "beta": (cross_rate - cross * flat_rate) / (np.sqrt(square) * (1 + cross**2 / square)),
    }


def flips(costate: Array, span: float) -> tuple[Array, Array]:
    """The times at which the primer swings round past zero, and its rate of turn |p'| / |p| there."""
    grid = np.linspace(0, span, 8 * len(even_edges(0, span)))
    times = roots(lambda t: np.sum(np.multiply(*primer(costate, t)), axis=1), grid, rising=True)
    length, speed = (np.linalg.norm(part, axis=1) for part in primer(costate, times))
    sharp = speed * min(1, span) > FLIP_RATE * length
    # Rounding leaves a primer that passes through zero about this long.
    rates = np.where(length > 1e-9 * speed, speed / np.maximum(length, 1e-300), np.inf)
    return times[sharp], rates[sharp]
