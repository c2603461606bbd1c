"""The second variation of the cost along an extremal, from its state-transition matrices.

The path is cut into steps, each with a few variables for all the variations of its control (see `steps`).
With the curvature of the point conditions and the arcs' free lengths, that is a quadratic form in finitely
many variables, as broken geodesics give in Morse theory. On the variations that keep every condition, it has
as many negative directions as the second variation itself. That is the test for conjugate and focal points,
and for folds at the switches, in one. Everything is in scaled variables.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.verify.first_order import ENDS_LIMIT
from extremal.indirect.verify.steps import WEAK, Looks, Step, integrated_stms, step_of, steps_of
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import interpolate

# A singular value of the conditions below the first may be zero, and so may a curvature below the second.
_DEPENDENT, _FLAT = 1e-8, 1e-9
# A curvature counts if it is this many times what the matrices' own errors could make of it.
_SAFETY = 3.0
_BISECTIONS = 14
# Rates that differ by this share across a junction are continuous there.
_CONTINUOUS = 1e-6


class _Ends(NamedTuple):
    """At the arcs' scaled ends: the Hessian of cost + nu . conditions, and the conditions' unit gradients.

    `weak` marks the inequalities that are met with equality but have no multiplier to speak of.
    """

    hessian: Array
    gradients: Array
    weak: NDArray[np.bool_]


def _ends(extremal: Extremal, monitor: Monitor) -> _Ends:
    arcs, constants = extremal.arcs, extremal.problem.ocp.constants
    symbols, equalities, inequalities, cost = extremal.points
    y, every = column(*symbols), column(equalities, inequalities)
    nu = ca.SX.sym("nu", every.numel())
    total = cost / arcs[0].cost_unit + ca.dot(nu, every)
    outputs = [every, ca.jacobian(every, y), ca.gradient(total, y), ca.hessian(total, y)[0]]
    function = compiled("ends", [y, nu, constants.symbols], outputs)
    states = np.concatenate(extremal.end_states)
    scale = np.concatenate([np.tile(arc.form.scale, 2) for arc in arcs])
    (values,), (gradients,), (pull,), _ = evaluate(function, states, np.zeros(nu.numel()), constants.values)
    gradients = gradients.reshape(len(values), -1) * scale
    lengths = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    is_equality = np.arange(len(values)) < equalities.numel()
    active = is_equality | (values > -10 * ENDS_LIMIT)
    unit = (gradients / lengths[:, None])[active]
    signed = [
        sign * z[arc.form.size :]
        for arc in arcs
        for sign, z in ((1, arc.nodes[0]), (-1, arc.segment_ends(monitor)[-1]))
    ]
    multipliers = np.zeros(len(values))
    multipliers[active] = np.linalg.lstsq(unit.T, np.concatenate(signed) - pull * scale, rcond=1e-9)[0]
    hessian = evaluate(function, states, multipliers / lengths, constants.values)[3].reshape(len(scale), -1)
    return _Ends(hessian * scale * scale[:, None], unit, (~is_equality & (multipliers < WEAK))[active])


class Variation(NamedTuple):
    """A direction in one arc: the change of z at each of its nodes, and the relative change of its length."""

    nodes: Array
    length: float


class Curvatures(NamedTuple):
    """The lowest eigenvalues of the second variation, how uncertain each is, and its direction by arc."""

    values: Array
    errors: Array
    directions: list[list[Variation]]

    @property
    def negative(self) -> int:
        return int(np.sum(self.values < -self.errors))

    @property
    def flat(self) -> list[int]:
        return [int(i) for i in np.flatnonzero(np.abs(self.values) <= self.errors)]


class _Form:
    """A quadratic form. Its variables are, for each arc: dy and w by step, the last dy, and the length."""

    def __init__(self, steps: Sequence[Sequence[Step]]) -> None:
        self.steps = steps
        size = sum(sum(sum(step.inputs.shape) for step in arc) + len(arc[0].carry) + 1 for arc in steps)
        self.matrix, self._eye = np.zeros((size, size)), np.eye(size)
        self.states: list[list[slice]] = []
        links, at = [], 0
        for arc in steps:
            n = len(arc[0].carry)
            self.states.append([slice(at, at + n)])
            for step in arc:
                y, w = slice(at, at + n), slice(at + n, at := at + sum(step.inputs.shape))
                self.matrix[y, y], self.matrix[w, w] = step.curvature, np.diag(step.signs)
                links.append(self._eye[at : at + n] - step.carry @ self._eye[y] - step.inputs @ self._eye[w])
                self.states[-1].append(slice(at, at + n))
            at += n + 1
        self.links = np.vstack(links)

    def rows(self, place: slice) -> Array:
        return self._eye[place]

    def reduced(self, conditions: Array) -> tuple[Array, Array, Array]:
        """Eigenvalues where the links and `conditions` hold; their directions; and the links' multipliers."""
        constraints = np.vstack([self.links, conditions])
        lengths = np.maximum(np.linalg.norm(constraints, axis=1, keepdims=True), 1e-300)
        left, singular, right = np.linalg.svd(constraints / lengths)
        noise = max(step.noise for arc in self.steps for step in arc)
        rank = int(np.sum(singular > max(_DEPENDENT, 10 * noise)))
        values, vectors = np.linalg.eigh(right[rank:] @ self.matrix @ right[rank:].T)
        directions = right[rank:].T @ vectors
        multipliers = left[:, :rank] / singular[:rank] @ (right[:rank] @ self.matrix @ directions) / lengths
        return values, directions, multipliers[: len(self.links)]


def _is_smooth(before: Arc, after: Arc) -> bool:
    """Whether two arcs of a phase meet with the same rates. Moving that junction changes no path."""
    if before.form is not after.form or before.flow.mode.sides != after.flow.mode.sides:
        return False
    size, z = before.form.size, before.propagations[-1].end
    left = evaluate(before.flow.slopes, z, before.constants, before.flags(-1)[-1])[0][0, :size]
    right = evaluate(after.flow.slopes, after.nodes[0], after.constants, after.flags(0)[0])[0][0, :size]
    return bool(np.abs(left - right).max() <= _CONTINUOUS * np.abs(left).max())


class SecondVariation:
    """`stms` supplies each arc's matrices. Raises `Failure` if it cannot be worked out."""

    def __init__(
        self, extremal: Extremal, monitor: Monitor, stms: Callable[[Arc, Monitor], Looks] = integrated_stms
    ) -> None:
        self._extremal, self._monitor = extremal, monitor
        self._ends = ends = _ends(extremal, monitor)
        self._form = form = _Form([steps_of(arc, stms(arc, monitor)) for arc in extremal.arcs])
        moves, self._fixed = [], []
        for arc, after, states in zip_longest(extremal.arcs, extremal.arcs[1:], form.states):
            last, length = states[-1], states[-1].stop
            if after is not None and _is_smooth(arc, after):
                self._fixed.append(form.rows(slice(length, length + 1)))
            z, flags = arc.segment_ends(monitor)[-1], arc.flags(-1)[-1]
            motion, pull = np.split(arc.span * evaluate(arc.flow.slopes, z, arc.constants, flags)[0][0], 2)
            # Going on for ds more costs (lambda' . dy) ds + (lambda' . y') ds^2 / 2.
            form.matrix[last, length] = form.matrix[length, last] = pull
            form.matrix[length, length] = pull @ motion
            moves += [
                form.rows(states[0]),
                form.rows(last) + motion[:, None] * form.rows(slice(length, length + 1)),
            ]
        self._moves = np.vstack(moves)
        form.matrix += self._moves.T @ ends.hessian @ self._moves
        if not np.isfinite(form.matrix).all():
            raise Failure(Cause.NOT_FINITE, "the second derivatives are not finite at an end")

    @property
    def has_weak_inequalities(self) -> bool:
        return bool(self._ends.weak.any())

    def curvatures(self, hold_weak: bool) -> Curvatures:
        """All that are not clearly positive, or else the lowest. A minimum needs that without `hold_weak`."""
        form, ends = self._form, self._ends
        held = ends.gradients if hold_weak else ends.gradients[~ends.weak]
        values, directions, multipliers = form.reduced(np.vstack([held @ self._moves, *self._fixed]))
        errors, fields, row = np.full(len(values), _FLAT), [], 0
        for steps, states in zip(form.steps, form.states, strict=True):
            field = []
            for step, place in zip(steps, states, strict=False):
                y, after = directions[place], -multipliers[row : (row := row + len(step.carry))]
                field.append(z := np.vstack([y, step.carry.T @ after - step.curvature @ y]))
                errors += _SAFETY * np.sum(np.abs(z) * (step.defect @ np.abs(z)), axis=0)
            fields.append(np.array(field))
        kept = np.flatnonzero((values <= errors) | (np.arange(len(values)) == 0))

        def variation(i: int, number: int) -> Variation:
            begins, knots = (
                np.array([step.begin for step in form.steps[number]]),
                self._extremal.arcs[number].knots,
            )
            nodes = interpolate(knots[:-1], begins, fields[number][:, :, i])
            return Variation(nodes, float(directions[form.states[number][-1].stop, i]))

        return Curvatures(
            values[kept], errors[kept], [[variation(int(i), n) for n in range(len(fields))] for i in kept]
        )

    def _has_conjugate_point(self, steps: Sequence[Step]) -> bool:
        """Whether a variation that the start allows, and that ends at no change, lowers the cost."""
        form, ends, arc = _Form([steps]), self._ends, self._extremal.arcs[0]
        first, last, size = form.states[0][0], form.states[0][-1], arc.form.size
        form.matrix[first, first] += ends.hessian[:size, :size]
        at_start = ends.gradients[~ends.gradients[:, size:].any(axis=1), :size]
        # The integral of the running cost is no part of where the path is.
        fixed = form.rows(last)[: arc.form.time_index + 1]
        values = form.reduced(np.vstack([at_start @ form.rows(first), fixed, form.rows(slice(-1, None))]))[0]
        return bool(values.min(initial=0) < -1e3 * _FLAT)

    def conjugate_point(self) -> float | None:
        """The s of the first point of the first arc that is conjugate to the start, if there is one."""
        arc, steps = self._extremal.arcs[0], self._form.steps[0]
        if arc.interior is not None or len(arc.nodes) > len(steps) or not self._has_conjugate_point(steps):
            return None
        count = 1 + bisect_left(
            range(1, len(steps)), True, key=lambda n: self._has_conjugate_point(steps[:n])
        )
        begin = low = steps[count - 1].begin
        high = steps[count].begin if count < len(steps) else arc.span
        z, flags = arc.scaled(np.array([begin]))
        start = np.hstack([z, flags[:, arc.flow.ode.flags.numel() :]])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            (stm,) = arc.flow.stms(start, np.array([middle - begin]), arc.constants, self._monitor)
            found = self._has_conjugate_point([*steps[: count - 1], step_of(begin, stm)])
            low, high = (low, middle) if found else (middle, high)
        return high
