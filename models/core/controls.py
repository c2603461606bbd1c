"""The sets that a control may take its values in."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array


def _unit(vectors: Array) -> Array:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(np.where(norms > 0, vectors / np.maximum(norms, 1e-300), np.eye(vectors.shape[-1])[0]))


@dataclass(frozen=True, eq=False)
class Direction:
    """A unit vector. The rates must be linear in it."""

    direction: ca.SX

    @property
    def symbols(self) -> ca.SX:
        return self.direction

    def bounds(self) -> tuple[Array, Array]:
        free = np.full(self.direction.numel(), np.inf)
        return -free, free

    def project(self, values: Array) -> Array:
        return _unit(values)


@dataclass(frozen=True, eq=False)
class Throttled:
    """A unit vector and a throttle in [0, 1].

    The rates must be linear in `throttle * direction` and in `throttle`. `price` is roughly the cost of one
    unit of time at full throttle: it sizes the smoothing, and has no effect on the answer.
    """

    direction: ca.SX
    throttle: ca.SX
    price: float | None = None

    @property
    def symbols(self) -> ca.SX:
        return ca.vertcat(self.direction, self.throttle)

    def bounds(self) -> tuple[Array, Array]:
        free = np.full(self.direction.numel(), np.inf)
        return np.append(-free, 0.0), np.append(free, 1.0)

    def project(self, values: Array) -> Array:
        return np.concatenate([_unit(values[..., :-1]), np.clip(values[..., -1:], 0, 1)], axis=-1)


@dataclass(frozen=True, eq=False)
class Box:
    """Components between bounds. The Hamiltonian must be linear or quadratic in each, with no cross terms."""

    symbols: ca.SX
    lower: ArrayLike
    upper: ArrayLike

    def bounds(self) -> tuple[Array, Array]:
        zeros = np.zeros(self.symbols.numel())
        return zeros + np.asarray(self.lower, dtype=float), zeros + np.asarray(self.upper, dtype=float)

    def project(self, values: Array) -> Array:
        return np.asarray(np.clip(values, *self.bounds()))


@dataclass(frozen=True, eq=False)
class Unbounded:
    """Any values, of about the size `scale`.

    The Hamiltonian must be quadratic in them, or, for a single angle, linear in its sine and cosine.
    """

    symbols: ca.SX
    scale: float = 1.0

    def bounds(self) -> tuple[Array, Array]:
        free = np.full(self.symbols.numel(), np.inf)
        return -free, free

    def project(self, values: Array) -> Array:
        return values


ControlSet = Direction | Throttled | Box | Unbounded
