"""The cost and the point conditions as functions of both ends, and cutting planes where one has a corner."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import MayerPhase


class Cut(NamedTuple):
    """A `condition` with the length of its cone's vector replaced by the part along a unit `direction`."""

    condition: int
    direction: Array


class Cone(NamedTuple):
    """A condition that is a smooth part plus `sign` times the length of a vector, as an apsis is in e.

    No one tangent describes it where the vector is zero, but a few cuts do. The smooth part and the
    vector's three components are the functions from `first` on.
    """

    sign: float
    first: int

    @property
    def vector(self) -> slice:
        return slice(self.first + 1, self.first + 4)


def _terms(expression: ca.SX, sign: float = 1.0) -> Iterator[tuple[float, ca.SX]]:
    signs = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}.get(expression.op())
    if signs is None:
        yield sign, expression
    for index, own in enumerate(signs or ()):
        yield from _terms(expression.dep(index), sign * own)


def _as_cone(condition: ca.SX) -> tuple[float, list[ca.SX]] | None:
    """The sign, and the smooth part followed by the vector. A guard against a zero length is passed over."""
    terms = [*_terms(condition)]
    for index, (sign, term) in enumerate(terms):
        inner = [*_terms(term.dep(0))] if term.is_op(ca.OP_SQRT) else []
        squares = [
            (side, each) for side, each in inner if not (each.is_constant() and abs(float(each)) < 1e-20)
        ]
        if 0 < len(squares) <= 3 and all(side > 0 and each.is_op(ca.OP_SQ) for side, each in squares):
            smooth = sum((side * each for side, each in terms[:index] + terms[index + 1 :]), ca.SX(0))
            return sign, [smooth, *(each.dep(0) for _, each in squares), *[ca.SX(0)] * (3 - len(squares))]
    return None


class Ends:
    """The *functions* are the cost, the conditions and the parts of the `cones`, in that order.

    A point holds the start and then the end. An allowance's last period is left out, and so are the
    conditions that only fix one state at the start.
    """

    def __init__(self, form: MayerPhase) -> None:
        symbols, equalities, inequalities, cost = form.problem.points
        point, constants = column(*symbols), form.problem.ocp.constants
        kept, pins, self.pinned = [], [], list[int]()
        for condition in equalities.elements():
            first, *more = np.flatnonzero([*ca.which_depends(condition, point, 1, False), True]).tolist()
            if (
                len(more) == 1
                and first < form.size
                and first not in self.pinned
                and ca.is_linear(condition, point)
            ):
                self.pinned.append(first)
                pins.append(-condition / ca.gradient(condition, point)[first])
            else:
                kept.append(condition)
        conditions = [*kept, *inequalities.elements()[: inequalities.numel() - (form.allowed is not None)]]
        self.bounded = np.arange(len(conditions)) >= len(kept)
        functions, self.cones = [cost, *conditions], dict[int, Cone]()
        for index, condition in enumerate(conditions):
            if (cone := _as_cone(condition)) and (cone[0] > 0 or not self.bounded[index]):
                self.cones[index] = Cone(cone[0], len(functions))
                functions += cone[1]
        self.free = [i for i in range(form.size) if i not in self.pinned]
        self.reach = np.tile(np.minimum(form.scale, 1), 2)
        self._constants, self._count, rows = constants.values, len(functions), column(*functions)
        self._pins = compiled("pins", [symbols[0], constants.symbols], [column(*pins)])
        self._tangents = compiled("ends", [point, constants.symbols], [rows, ca.jacobian(rows, point)])

    @property
    def conditions(self) -> slice:
        """Their place among the functions."""
        return slice(1, 1 + len(self.bounded))

    def start_error(self, start: Array) -> Array:
        """The change that puts the fixed states right."""
        change = np.zeros(len(start))
        change[self.pinned] = evaluate(self._pins, start, self._constants)[0][0]
        return change

    def tangents(self, points: Array) -> tuple[Array, Array]:
        """The functions' values and gradients at one point, or at rows of them."""
        values, gradients = evaluate(self._tangents, points, self._constants)
        shape = *points.shape[:-1], self._count
        return values.reshape(shape), gradients.reshape(*shape, -1)

    def rows(self, cuts: Sequence[Cut]) -> Array:
        """Takes the functions to the conditions and then the cuts. A condition that has cuts is zero."""
        matrix = np.eye(len(self.bounded) + len(cuts), self._count, 1)
        matrix[[cut.condition for cut in cuts]] = matrix[len(self.bounded) :] = 0
        for row, (condition, direction) in zip(matrix[len(self.bounded) :], cuts, strict=True):
            cone = self.cones[condition]
            row[cone.first], row[cone.vector] = 1, cone.sign * direction
        return matrix

    def signs(self, cuts: Sequence[Cut]) -> Array:
        """That which the multiplier of each of those rows must have, or zero. A cut is one-sided."""
        signs = np.append(1.0 * self.bounded, [self.cones[cut.condition].sign for cut in cuts])
        signs[[cut.condition for cut in cuts]] = 1
        return signs

    def hessian(self, point: Array, weights: Array) -> Array:
        """Of that sum of the functions. Central differences keep it finite at a corner."""
        steps = 1e-5 * self.reach
        above, below = (weights @ self.tangents(point + side * np.diag(steps))[1] for side in (1, -1))
        matrix = (above - below) / (2 * steps[:, None])
        return np.asarray((matrix + matrix.T) / 2)


@lru_cache(maxsize=4)
def ends_of(form: MayerPhase) -> Ends:
    return Ends(form)
