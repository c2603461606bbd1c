"""Constraints at the knots within an arc: touch points of state constraints, and the ends of an allowance's
periods.

At such a knot the constraint c(y) <= 0 has a multiplier nu >= 0, and the costate jumps by nu dc/dy. A touch
point lies where c' = 0. A period ends at a fixed s, where the allowance's state starts again from zero, its
costate is free, and K may jump.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array, Indices, evaluate

# The kinds of knot that are no touch point. Any other kind is the index of a path constraint.
PLAIN, PERIOD = -1, -2


class Interior(NamedTuple):
    """For each knot within an arc: its kind, its scaled multiplier, and whether c = 0 is held there.

    `touched` are the path constraints that may have touch points.
    """

    kinds: Indices
    multipliers: Array
    held: NDArray[np.bool_]
    touched: tuple[int, ...] = ()

    @staticmethod
    def of(kinds: Indices, touched: tuple[int, ...]) -> "Interior":
        return Interior(kinds, np.zeros(len(kinds)), kinds != PLAIN, touched)

    @property
    def knots(self) -> Indices:
        """The segments that end at a constraint."""
        return np.flatnonzero(self.kinds != PLAIN)


class Terms(NamedTuple):
    """At some points: c with two derivatives in the scaled state, c' with its gradient in z, and c''.

    `kept` is zero for a state that starts again.
    """

    value: Array
    gradient: Array
    hessian: Array
    slope: Array
    slope_gradient: Array
    curvature: Array
    kept: Array


@lru_cache(maxsize=16)
def _function(flow: Flow, kind: int) -> ca.Function:
    form = flow.form
    value = flow.along(form.overdraft if kind == PERIOD else form.path_constraints[kind].expression)
    hessian, gradient = ca.hessian(value, flow.z[: form.size])
    slope = ca.SX(0) if kind == PERIOD else ca.dot(gradient, flow.rates[: form.size])
    turning = ca.gradient(slope, flow.z)
    kept = ca.SX([float(kind != PERIOD or i != form.allowed) for i in range(form.size)])
    return flow.function(
        "interior", [value, gradient, hessian, slope, turning, ca.dot(turning, flow.rates), kept]
    )


def terms(flow: Flow, kinds: Indices, z: Array, constants: Array, flags: Array) -> Terms:
    count, size = len(kinds), flow.form.size
    shapes = [(), (size,), (size, size), (), (2 * size,), (), (size,)]
    found = [np.zeros((count, *shape)) for shape in shapes]
    for kind in np.unique(kinds).tolist():
        rows = kinds == kind
        for whole, part in zip(
            found, evaluate(_function(flow, kind), z[rows], constants, flags[rows]), strict=True
        ):
            whole[rows] = part.reshape(len(part), *whole.shape[1:])
    return Terms(*found)
