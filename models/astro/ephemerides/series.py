"""A vector function of time as a Chebyshev series, which is as smooth as the solvers need."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from extremal.models.core.arrays import Array

_FEWEST_NODES, _MOST_NODES = 32, 16_384
# The largest error of a truncated series is within about this many times the root sum square of its tail.
_CREST = 3.0


def coefficients_of(function: Callable[[Array], Array], first: float, last: float, count: int) -> Array:
    """Of the polynomial through `count` Chebyshev nodes, by the cosine transform. One row for each degree."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    values = function(first + (last - first) * (1 + np.cos(angles)) / 2)
    spectrum = np.fft.fft(np.vstack([values, values[::-1]]), axis=0)[:count]
    coefficients = (spectrum * np.exp(-0.5j * np.pi * np.arange(count) / count)[:, None]).real / count
    coefficients[0] /= 2
    return np.asarray(coefficients)


def polynomials(x: ca.SX, count: int) -> ca.SX:
    values, twice = [ca.SX(1), x], 2 * x
    while len(values) < count:
        values.append(twice * values[-1] - values[-2])
    return ca.vertcat(*values[:count])


class Series(NamedTuple):
    """It holds from `first` to `last`."""

    first: float
    last: float
    coefficients: Array

    @classmethod
    def fit(cls, function: Callable[[Array], Array], first: float, last: float, share: float) -> "Series":
        """As short as keeps the error within that `share` of the vector's least length, if any can."""
        allowed = share * np.linalg.norm(function(np.linspace(first, last, 257)), axis=1).min()
        count = _FEWEST_NODES
        while True:
            coefficients = coefficients_of(function, first, last, count)
            tails = _CREST * np.sqrt(np.cumsum(np.sum(coefficients**2, axis=1)[::-1])[::-1])
            needed = max(3, int(np.sum(tails > allowed)))
            if needed < 0.75 * count or count >= _MOST_NODES:
                return cls(first, last, coefficients[:needed])
            count *= 2

    @property
    def rate(self) -> "Series":
        return self._replace(
            coefficients=chebyshev.chebder(self.coefficients, scl=2 / (self.last - self.first))
        )

    def at(self, times: Array) -> Array:
        return np.asarray(
            chebyshev.chebval(2 * (times - self.first) / (self.last - self.first) - 1, self.coefficients).T
        )

    def with_rate(self, time: ca.SX) -> tuple[ca.SX, ca.SX]:
        """As expressions. Outside the range, where a polynomial would run away, they stay as they are."""
        x = ca.fmin(1, ca.fmax(-1, 2 * (time - self.first) / (self.last - self.first) - 1))
        basis = polynomials(x, len(self.coefficients))
        return ca.DM(self.coefficients.T) @ basis, ca.DM(self.rate.coefficients.T) @ basis[:-1]
