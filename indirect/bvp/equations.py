"""The equations of multiple shooting, and their Jacobian.

The unknowns are, for each arc, the start of each segment and the relative change in its length; and then the
multipliers of the point conditions. The equations are, for each arc, the continuity defects and K = 0; and
then transversality at both ends of each arc, and the point conditions.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Iterate, Proximal
from extremal.indirect.bvp.newton import NewtonOptions, Nonsmooth
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.junctions import Layout, point_conditions
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.monitor import Monitor

# A multiplier is uncertain by this many times the tolerance.
_NOISE = 100


@lru_cache(maxsize=8)
def _boundary(problem: MayerProblem, layout: Layout) -> ca.Function:
    """The transversality and point conditions, and their Jacobian in (each arc's two z, the multipliers).

    A condition that is not held has its multiplier set to zero instead.
    """
    ends, equalities, inequalities, cost = point_conditions(problem, layout)
    sizes = [end.numel() for end in ends]
    z = [ca.SX.sym("z", 2 * size) for size in sizes]
    states = [one[:size] for one, size in zip(z, sizes, strict=True)]
    scales, unit = ca.SX.sym("scale", sum(sizes)), ca.SX.sym("unit")
    conditions, cost = ca.substitute(
        [column(equalities, inequalities), cost], [column(*ends)], [column(*states) * scales]
    )
    multipliers, weights, held = (ca.SX.sym(name, conditions.numel()) for name in ("nu", "weights", "held"))
    conditions = weights * conditions
    total, penalties = cost / unit + ca.dot(multipliers, conditions), []
    for last, size in zip(states[1::2], sizes[1::2], strict=True):
        stiffness, reference = ca.SX.sym("stiffness", size, size), ca.SX.sym("reference", size)
        total += ca.bilin(stiffness, last - reference) / 2
        penalties += [ca.vec(stiffness), reference]
    transversality = [
        one[state.numel() :] + (1 if number % 2 else -1) * ca.gradient(total, state)
        for number, (one, state) in enumerate(zip(z, states, strict=True))
    ]
    residual = column(*transversality, held * conditions + (1 - held) * multipliers)
    unknowns = column(*z, multipliers)
    inputs = [
        unknowns,
        weights,
        held,
        column(*penalties),
        column(scales, unit),
        problem.ocp.constants.symbols,
    ]
    return compiled("boundary", inputs, [residual, ca.jacobian(residual, unknowns), conditions])


class _Place(NamedTuple):
    """Where one arc stands: its first unknown, its first equation, and its first z among the ends."""

    column: int
    row: int
    end: int


class Equations:
    """The system near one iterate. Its first `approximations` Jacobians may be cheap and inexact."""

    def __init__(self, iterate: Iterate, monitor: Monitor, approximations: int = 0) -> None:
        self.iterate, self.monitor = iterate, monitor
        self._base = arcs = list(iterate.extremal.arcs)
        self._boundary = _boundary(iterate.extremal.problem, iterate.extremal.layout)
        self._linear = [part.linearisation(approximations, monitor) for part in iterate.parts]
        self._penalties = [part.penalty or _no_penalty(part.arc) for part in iterate.parts]
        sizes = [(0, 0, 0), *((a.nodes.size + 1, a.nodes[1:].size + 1, 2 * a.flow.size) for a in arcs)]
        *self._places, self._rest = (_Place(*place) for place in np.cumsum(sizes, axis=0).tolist())
        self._weights = np.ones(self._boundary.nnz_in(1))
        self._held = np.append(np.ones(len(self._weights) - len(iterate.active)), iterate.active)
        self.start = np.concatenate([*(np.append(arc.nodes, 0.0) for arc in arcs), self._fit_multipliers()])
        self._last = self.start, arcs

    def _fit_multipliers(self) -> Array:
        """Weigh the conditions to unit gradient, and fit their multipliers to the costates."""
        residual, jacobian, _ = self._ends(self._base, np.zeros(len(self._weights)))
        if not np.isfinite(jacobian).all():
            raise Failure(Cause.NOT_FINITE, "the end conditions are not finite at the first estimate")
        costates = self._rest.end // 2
        gradients = jacobian[:costates, self._rest.end :]
        self._weights = 1 / np.maximum(np.linalg.norm(gradients, axis=0), 1e-6)
        held = gradients * self._weights * self._held
        return np.asarray(np.linalg.lstsq(held, -residual[:costates], rcond=1e-9)[0])

    def arcs(self, x: Array) -> list[Arc]:
        if not np.array_equal(x, self._last[0]):
            arcs = []
            for arc, linear, (first, _, _) in zip(self._base, self._linear, self._places, strict=True):
                last = first + arc.nodes.size
                knots = arc.knots + x[last] * linear.stretch
                if np.diff(knots).min() <= 0:
                    raise Failure(Cause.NEWTON, "the length of an arc fell to zero")
                arcs.append(replace(arc, knots=knots, nodes=x[first:last].reshape(arc.nodes.shape)))
            self._last = x, arcs
        return self._last[1]

    def iterate_at(self, x: Array) -> Iterate:
        parts = [linear.result(arc) for linear, arc in zip(self._linear, self.arcs(x), strict=True)]
        return replace(self.iterate, parts=parts)

    def wrong_inequality(self, x: Array, tolerance: float) -> int | None:
        """The inequality that is most broken, or else the held one that pulls hardest the wrong way."""
        first, multipliers = len(self._held) - len(self.iterate.active), x[self._rest.column :]
        broken = (self._ends(self.arcs(x), multipliers)[2] / self._weights * (1 - self._held))[first:]
        for faults in (broken, -multipliers[first:] / _NOISE):
            if faults.max(initial=0) > tolerance:
                return int(np.argmax(faults))
        return None

    def _ends(self, arcs: list[Arc], multipliers: Array) -> tuple[Array, Array, Array]:
        z = [one for arc in arcs for one in (arc.nodes[0], arc.propagate(self.monitor)[-1].end)]
        unknowns = np.concatenate([*z, multipliers])
        penalties = np.concatenate([part[-1].ravel() for penalty in self._penalties for part in penalty])
        scales = np.concatenate(
            [*(np.tile(arc.scale[: arc.form.size], 2) for arc in arcs), [arcs[0].cost_unit]]
        )
        constants = arcs[0].form.problem.ocp.constants.values
        residual, jacobian, conditions = evaluate(
            self._boundary, unknowns, self._weights, self._held, penalties, scales, constants
        )
        return residual[0], jacobian.reshape(-1, len(unknowns)), conditions[0]

    def residual(self, x: Array) -> Array:
        arcs, parts = self.arcs(x), []
        for arc, linear, (stiffness, reference) in zip(arcs, self._linear, self._penalties, strict=True):
            linear.visit(arc)
            defects, size = arc.defects(self.monitor), arc.form.size
            defects[:, size:] += np.einsum(
                "aij,aj->ai", stiffness[:-1], arc.nodes[1:, :size] - reference[:-1]
            )
            parts += [defects.ravel(), _hamiltonian(arc, linear.stretch)[0].sum(axis=0)]
        return np.concatenate([*parts, self._ends(arcs, x[self._rest.column :])[0]])

    def error(self, residual: Array) -> float:
        weights = []
        for arc in self._base:
            costates = arc.form.costate_weights
            weights += [
                *[np.ones(arc.form.size), costates] * (len(arc.nodes) - 1),
                costates.min(keepdims=True),
            ]
        weights += [*(np.tile(arc.form.costate_weights, 2) for arc in self._base), 1 / self._weights]
        return float(np.abs(residual * np.concatenate(weights)).max())

    def jacobian(self, x: Array) -> Array:
        for arc, linear in zip(self.arcs(x), self._linear, strict=True):
            linear.update(arc)
        return self.known_jacobian(x)

    @property
    def has_stms(self) -> bool:
        return all(linear.stms is not None for linear in self._linear)

    def known_jacobian(self, x: Array) -> Array:
        """The Jacobian from the state-transition matrices at hand."""
        arcs, rest, matrix = self.arcs(x), self._rest, np.zeros((len(x), len(x)))
        self._at_ends = self._ends(arcs, x[rest.column :])[1]
        matrix[rest.row :, rest.column :] = self._at_ends[:, rest.end :]
        for arc, linear, penalty, place in zip(
            arcs, self._linear, self._penalties, self._places, strict=True
        ):
            (segments, size), length = arc.nodes.shape, place.column + arc.nodes.size
            rates = evaluate(arc.flow.slopes, arc.segment_ends(self.monitor), arc.constants, arc.flags(-1))[0]
            stms, lengthening = linear.matrices(arc), rates * np.diff(linear.stretch)[:, None]
            own = matrix[place.row :, place.column : length + 1]
            for i in range(segments - 1):
                here = slice(i * size, (i + 1) * size)
                own[here, here], own[here, -1] = stms[i], lengthening[i]
                following = own[here, (i + 1) * size : (i + 2) * size]
                following -= np.eye(size)
                following[size // 2 :, : size // 2] = penalty.stiffness[i]
            own[(segments - 1) * size, :-1] = _hamiltonian(arc, linear.stretch)[1].ravel()
            first, last = np.hsplit(self._at_ends[:, place.end : place.end + 2 * size], 2)
            matrix[rest.row :, place.column : place.column + size] = first
            matrix[rest.row :, length - size : length] += last @ stms[-1]
            matrix[rest.row :, length] = last @ lengthening[-1]
        return matrix

    def _end_effects(self, arc: Arc, place: _Place) -> Array:
        segments, size = arc.nodes.shape
        effects = np.zeros((segments, len(self.start), size))
        for i in range(segments - 1):
            effects[i, place.row + i * size : place.row + (i + 1) * size] = np.eye(size)
        effects[-1, self._rest.row :] = self._at_ends[:, place.end + size : place.end + 2 * size]
        return effects

    def _nonsmooth(self, x: Array) -> Nonsmooth | None:
        """That of the first arc that has any. Newton's method takes the rest as the Jacobian's error."""
        each = zip(self.arcs(x), self._linear, self._places, strict=True)
        found = (
            linear.nonsmooth(arc, at.column, partial(self._end_effects, arc, at)) for arc, linear, at in each
        )
        return next(filter(None, found), None)

    @property
    def options(self) -> NewtonOptions:
        sizes = np.concatenate([*(step_weights(arc) for arc in self._base), np.ones(len(self._weights))])
        return NewtonOptions(sizes, max(linear.contraction for linear in self._linear), self._nonsmooth)


def step_weights(arc: Arc, length: float = 1.0) -> Array:
    """What each of an arc's unknowns counts for in a step; `length` is the weight of its length."""
    return np.append(
        np.tile(np.append(np.ones(arc.form.size), arc.form.costate_weights), len(arc.nodes)), length
    )


def _no_penalty(arc: Arc) -> Proximal:
    segments, size = len(arc.nodes), arc.form.size
    return Proximal(np.zeros((segments, size, size)), np.zeros((segments, size)))


def _hamiltonian(arc: Arc, stretch: Array) -> list[Array]:
    """K and its gradient on each segment, weighted by the share of a change in length that it takes up."""
    shares = np.diff(stretch)[:, None] / stretch[-1]
    return [
        shares * values for values in evaluate(arc.flow.slopes, arc.nodes, arc.constants, arc.flags(0))[1:]
    ]


def with_stms(iterate: Iterate, monitor: Monitor) -> Iterate:
    if all(part.stms is not None for part in iterate.parts):
        return iterate
    equations = Equations(iterate, monitor, 1)
    equations.jacobian(equations.start)
    return equations.iterate_at(equations.start)


def linearised(iterate: Iterate, monitor: Monitor) -> tuple[Array, Array]:
    """The Jacobian and the residual at an iterate that has its state-transition matrices."""
    equations = Equations(iterate, monitor, 1)
    return equations.known_jacobian(equations.start), equations.residual(equations.start)
