"""Meshes of Legendre-Gauss-Radau intervals, and the polynomials on them."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from extremal.models.core.arrays import Array, Indices

DEGREE = 3


class Radau(NamedTuple):
    """The scheme on [0, 1]: `nodes` end at 1, and `points` are 0 and the nodes.

    `derivative` takes values at the points to slopes at the nodes; `weights` integrate values at the nodes.
    """

    points: Array
    nodes: Array
    weights: Array
    derivative: Array


def lagrange(points: Array, at: Array, order: int = 0) -> Array:
    """Row i holds the Lagrange polynomials of `points` (or their derivatives) at `at[i]`."""
    coefficients = polynomial.polyder(np.linalg.inv(np.vander(points, increasing=True)), order)
    return np.asarray(polynomial.polyval(at, coefficients)).T


@cache
def radau(degree: int) -> Radau:
    """The nodes are the roots of P(degree) - P(degree - 1), as in the Radau IIA methods."""
    roots = np.real(legendre.legroots([0] * (degree - 1) + [-1, 1]))
    nodes = np.append((roots[:-1] + 1) / 2, 1.0)
    points = np.append(0.0, nodes)
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, degree + 1))
    return Radau(points, nodes, np.asarray(weights, dtype=float), lagrange(points, nodes, order=1))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals between `breaks`, which rise from 0 to 1 as fractions of the span."""

    breaks: Array
    degree: int = DEGREE

    @staticmethod
    def uniform(intervals: int, degree: int = DEGREE) -> "Mesh":
        return Mesh(np.linspace(0, 1, intervals + 1), degree)

    def __len__(self) -> int:
        return len(self.breaks) - 1

    @property
    def scheme(self) -> Radau:
        return radau(self.degree)

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    def spread(self, local: Array) -> Array:
        """The places `local` (in [0, 1]) of every interval, in order."""
        return np.asarray(self.breaks[:-1, None] + self.widths[:, None] * local).ravel()

    @property
    def nodes(self) -> Array:
        return self.spread(self.scheme.nodes)

    def locate(self, fractions: Array) -> tuple[Indices, Array]:
        """The interval of each fraction, and its place within it."""
        interval = np.clip(np.searchsorted(self.breaks, fractions) - 1, 0, len(self) - 1).astype(np.int64)
        return interval, (fractions - self.breaks[interval]) / self.widths[interval]

    def interpolate(self, values: Array, fractions: Array, order: int = 0) -> Array:
        """Evaluate `values`, given for each interval at its points or at its nodes alone."""
        interval, local = self.locate(fractions)
        support = self.scheme.points if values.shape[1] > self.degree else self.scheme.nodes
        basis = lagrange(support, local, order) / self.widths[interval, None] ** order
        return np.asarray(np.einsum("ij,ij...->i...", basis, values[interval]))

    def through(self, fractions: Array) -> "Mesh":
        """A mesh as fine as this with breaks at `fractions`, and two intervals or more between those."""
        marks = np.unique(np.round(np.concatenate([[0.0], np.clip(fractions, 0, 1), [1.0]]), 9))
        if len(marks) == 2:
            return self
        return Mesh(marks, self.degree).split(
            np.maximum(2, np.ceil(np.diff(marks) * len(self))).astype(np.int64)
        )

    def with_breaks(self, fractions: Array) -> "Mesh":
        """With breaks at those increasing `fractions`, in place of any that would leave a sliver."""
        if not len(fractions):
            return self
        inner, room = self.breaks[1:-1], np.minimum(self.widths[1:], self.widths[:-1]) / 3
        clear = np.searchsorted(fractions, inner - room) == np.searchsorted(fractions, inner + room)
        return Mesh(np.unique(np.concatenate([[0.0, 1.0], inner[clear], fractions])), self.degree)

    def split(self, pieces: Indices) -> "Mesh":
        """Each interval cut into that many equal pieces."""
        edges = np.append(0, np.cumsum(pieces))
        return Mesh(np.interp(np.arange(edges[-1] + 1), edges, self.breaks), self.degree)
