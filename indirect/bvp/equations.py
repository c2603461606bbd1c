"""The equations of multiple shooting, and their Jacobian.

The unknowns are, for each arc, the start of each segment and the relative change in its length; and then the
multipliers of the point conditions. The equations are, for each arc, the continuity defects and K = 0; and
then transversality at both ends of each arc, and the point conditions.

A constraint at a knot adds two unknowns after all those, its multiplier and a move of the knot, and two
equations. Last come the hidden conditions of singular and boundary arcs, and those of smooth junctions. They
add no unknowns, since they make some of the other equations redundant.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.allowance import rebalanced
from extremal.indirect.bvp.boundary import boundary_conditions, extra_conditions
from extremal.indirect.bvp.iterate import Iterate, Proximal
from extremal.indirect.bvp.knots import PeriodVanished, has_short_period
from extremal.indirect.bvp.linear import Blocks, Matrix, inverse
from extremal.indirect.bvp.newton import NewtonOptions, Nonsmooth
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD
from extremal.indirect.pmp.junctions import met_smoothly
from extremal.models.core.arrays import Array, Indices, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Side

# A multiplier is uncertain by this many times the tolerance.
_NOISE = 100
_MOST_SETS = 60


class _Place(NamedTuple):
    """Where one arc stands: its first unknown, its first equation, its first z among the ends, and how many
    constraints at knots come before its own.
    """

    column: int
    row: int
    end: int
    interior: int


class Equations:
    """The system near one iterate. Its first `approximations` Jacobians may be cheap and inexact.

    `holds` says which of the constraints at knots are equalities. The others have no multiplier.
    """

    def __init__(self, iterate: Iterate, monitor: Monitor, approximations: int = 0) -> None:
        self.iterate, self.monitor = iterate, monitor
        self._base = arcs = list(iterate.extremal.arcs)
        problem, layout = iterate.extremal.problem, iterate.extremal.layout
        self._boundary = boundary_conditions(problem, layout)
        self._extras = [
            (number, side, function)
            for number, arc in enumerate(arcs)
            for side in Side
            if (
                function := extra_conditions(
                    arc.flow, side, tuple(met_smoothly(problem, layout, number, side))
                )
            )
            is not None
        ]
        self._linear = [part.linearisation(approximations, monitor) for part in iterate.parts]
        self._penalties = [part.penalty or _no_penalty(part.arc) for part in iterate.parts]
        self._knots = [arc.interior.knots if arc.interior else np.zeros(0, int) for arc in arcs]
        sizes = [
            (a.nodes.size + 1, a.nodes[1:].size + 1, 2 * a.flow.size, len(k))
            for a, k in zip(arcs, self._knots, strict=True)
        ]
        *self._places, self._rest = (
            _Place(*place) for place in np.cumsum([(0, 0, 0, 0), *sizes], axis=0).tolist()
        )
        self._weights = np.ones(self._boundary.nnz_in(1))
        self._held = np.append(np.ones(len(self._weights) - len(iterate.active)), iterate.active)
        self.multipliers = slice(self._rest.column, self._rest.column + len(self._weights))
        self._interior_row = self._rest.row + self._boundary.nnz_out(0)
        given = [(arc.interior, at) for arc, at in zip(arcs, self._knots, strict=True) if arc.interior]
        self.holds = np.concatenate([np.zeros(0, bool), *(interior.held[at] for interior, at in given)])
        self._weigh_conditions()
        self.start = np.concatenate(
            [
                *(np.append(arc.nodes, 0.0) for arc in arcs),
                self._fitted_multipliers(arcs),
                *(interior.multipliers[at] for interior, at in given),
                np.zeros(len(self.holds)),
            ]
        )
        self._last = self.start, arcs
        self._touches = np.concatenate(
            [np.zeros(0, bool), *(interior.kinds[at] != PERIOD for interior, at in given)]
        )

    def _weigh_conditions(self) -> None:
        """Weigh the conditions to unit gradient."""
        jacobian = self._ends(self._base, np.zeros(len(self._weights)))[1]
        if not np.isfinite(jacobian).all():
            raise Failure(Cause.NOT_FINITE, "the end conditions are not finite at the first estimate")
        gradients = jacobian[: self._rest.end // 2, self._rest.end :]
        self._weights = 1 / np.maximum(np.linalg.norm(gradients, axis=0), 1e-6)

    def _fitted_multipliers(self, arcs: list[Arc]) -> Array:
        """Those of the point conditions, fitted to the costates."""
        (residual, jacobian, _), costates = (
            self._ends(arcs, np.zeros(len(self._weights))),
            self._rest.end // 2,
        )
        held = jacobian[:costates, self._rest.end :] * self._held
        return np.asarray(np.linalg.lstsq(held, -residual[:costates], rcond=1e-9)[0])

    def _interior(self, number: int) -> tuple[Indices, Indices]:
        """The places of an arc's constraints among all of them, and the columns of their multipliers."""
        own = self._places[number].interior + np.arange(len(self._knots[number]))
        return own, self.multipliers.stop + own

    def arcs(self, x: Array) -> list[Arc]:
        if not np.array_equal(x, self._last[0]):
            self._last = x, [self._arc(number, x) for number in range(len(self._base))]
        return self._last[1]

    def _arc(self, number: int, x: Array) -> Arc:
        arc, first, at = self._base[number], self._places[number].column, self._knots[number]
        last, interior = first + arc.nodes.size, arc.interior
        knots = arc.knots + x[last] * self._linear[number].stretch
        if interior is not None:
            columns, multipliers = self._interior(number)[1], np.zeros(len(interior.kinds))
            knots[at + 1] += x[columns + len(self.holds)] * _move_unit(arc) * (interior.kinds[at] != PERIOD)
            multipliers[at] = x[columns]
            interior = interior._replace(multipliers=multipliers)
        if knots[-1] <= knots[-2] and has_short_period(arc):
            raise PeriodVanished
        if np.diff(knots).min() <= 0:
            raise Failure(Cause.NEWTON, "the length of an arc fell to zero")
        nodes, carried = x[first:last].reshape(arc.nodes.shape), arc.starts[:, arc.flow.size :]
        return replace(arc, knots=knots, nodes=nodes, interior=interior, carried=carried)

    def projected(self, x: Array) -> Array:
        """`x` with the multipliers of any allowance set period by period."""
        if all(arc.form.allowed is None for arc in self._base):
            return x
        given, x, arcs = x, x.copy(), self._holding(x)
        for number, (arc, place) in enumerate(zip(arcs, self._places, strict=True)):
            arcs[number] = arc = rebalanced(arc, self.iterate.holds_allowance(arc.form), self.monitor)
            if arc.interior is not None:
                (own, columns), at = self._interior(number), self._knots[number]
                x[place.column : place.column + arc.nodes.size] = arc.nodes.ravel()
                x[columns], self.holds[own] = arc.interior.multipliers[at], arc.interior.held[at]
        if any(new.nodes is not old.nodes for new, old in zip(arcs, self.arcs(given), strict=True)):
            x[self.multipliers] = self._fitted_multipliers(arcs)
        self._last = x, arcs
        return x

    def _holding(self, x: Array) -> list[Arc]:
        for number, arc in enumerate(arcs := list(self.arcs(x))):
            if arc.interior is not None:
                held = np.zeros_like(arc.interior.held)
                held[self._knots[number]] = self.holds[self._interior(number)[0]]
                arcs[number] = arc.holding(held)
        return arcs

    def iterate_at(self, x: Array) -> Iterate:
        parts = [linear.result(arc) for linear, arc in zip(self._linear, self._holding(x), strict=True)]
        return replace(self.iterate, parts=parts)

    def wrong_inequality(self, x: Array, tolerance: float) -> int | None:
        """The inequality that is most broken, or else the held one that pulls hardest the wrong way."""
        first, multipliers = len(self._held) - len(self.iterate.active), x[self.multipliers]
        broken = (self._ends(self.arcs(x), multipliers)[2] / self._weights * (1 - self._held))[first:]
        for faults in (broken, -multipliers[first:] / _NOISE):
            if faults.max(initial=0) > tolerance:
                return int(np.argmax(faults))
        return None

    def _interior_values(self, x: Array) -> tuple[Array, Array]:
        """The constraints at knots, and their multipliers."""
        values = [arc.interior_terms.value for arc in self.arcs(x) if arc.interior]
        return np.concatenate([np.zeros(0), *values]), x[self.multipliers.stop :][: len(self.holds)]

    def holds_rightly(self, x: Array, tolerance: float) -> bool:
        """Whether no constraint at a knot is broken, and none pulls the wrong way."""
        values, multipliers = self._interior_values(x)
        return bool(np.where(self.holds, -multipliers / _NOISE, values).max(initial=0) <= tolerance)

    def choose_holds(self, tolerance: float) -> None:
        """Hold the periods that need it, and solve the touch points' linear complementarity problem.

        See Hintermueller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton
        method". Where the sets go round in a circle, fewer constraints change at a time.
        """
        x, count = self.start, len(self.holds)
        values, multipliers = self._interior_values(x)
        periods = np.where(self.holds, multipliers >= -_NOISE * tolerance, values > tolerance)
        holds = self.holds = np.where(self._touches, self.holds, periods)
        if not self._touches.any():
            return
        if not self.has_stms:
            self.update_stms(x)
        rows = slice(self._interior_row, self._interior_row + count)
        systems = []
        for held in (False, True):
            self.holds = np.full(count, held)
            systems.append((self.known_jacobian(x), self.residual(x)))
        seen, most = set(), count
        for _ in range(_MOST_SETS):
            chosen = np.zeros(len(systems[0][1]))
            chosen[rows] = holds
            (free, at_free), (bound, at_bound) = systems
            matrix = free * (1 - chosen)[:, None] + bound * chosen[:, None]
            step = -inverse(matrix)(np.where(chosen, at_bound, at_free))
            faults = np.where(holds, -(at_free + free @ step)[rows] / _NOISE, (at_bound + bound @ step)[rows])
            if not (faults := faults * self._touches).max() > tolerance:
                break
            most = (
                max(1, min(most, int(np.sum(faults > tolerance))) // 2) if holds.tobytes() in seen else most
            )
            seen.add(holds.tobytes())
            holds = holds ^ (faults > max(tolerance, np.append(np.sort(faults)[::-1], 0)[most]))
        self.holds = holds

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

    def _extra_terms(self, arcs: list[Arc]) -> Iterator[tuple[int, Side, Array, Array]]:
        for number, side, function in self._extras:
            arc = arcs[number]
            z = arc.nodes[0] if side == Side.START else arc.propagations[-1].end
            values, gradients = evaluate(function, z, arc.constants, arc.flags(-side)[-side])
            yield number, side, values[0], gradients.reshape(values.size, -1)

    def residual(self, x: Array) -> Array:
        arcs, parts = self.arcs(x), []
        for arc, linear, (stiffness, reference) in zip(arcs, self._linear, self._penalties, strict=True):
            linear.visit(arc)
            defects, size = arc.defects(self.monitor), arc.form.size
            defects[:, size:] += np.einsum(
                "aij,aj->ai", stiffness[:-1], arc.nodes[1:, :size] - reference[:-1]
            )
            parts += [defects.ravel(), _hamiltonian(arc, linear.stretch)[0].sum(axis=0)]
        parts += [self._ends(arcs, x[self.multipliers])[0], np.where(self.holds, *self._interior_values(x))]
        for number, (arc, at) in enumerate(zip(arcs, self._knots, strict=True)):
            if arc.interior is not None:
                moves, slopes = x[self._interior(number)[1] + len(self.holds)], arc.interior_terms.slope
                parts.append(
                    np.where(arc.interior.kinds[at] == PERIOD, moves, slopes * _move_unit(self._base[number]))
                )
        return np.concatenate([*parts, *(values for _, _, values, _ in self._extra_terms(arcs))])

    @cached_property
    def _error_weights(self) -> Array:
        weights = []
        for arc in self._base:
            costates = arc.form.costate_weights
            weights += [
                *[np.ones(arc.form.size), costates] * (len(arc.nodes) - 1),
                costates.min(keepdims=True),
            ]
        weights += [*(np.tile(arc.form.costate_weights, 2) for arc in self._base), 1 / self._weights]
        return np.concatenate([*weights, np.ones(self._height - self._interior_row)])

    def error(self, residual: Array) -> float:
        return float(np.abs(residual * self._error_weights).max())

    def jacobian(self, x: Array) -> Matrix:
        self.update_stms(x)
        return self.known_jacobian(x)

    def update_stms(self, x: Array) -> None:
        for arc, linear in zip(self.arcs(x), self._linear, strict=True):
            linear.update(arc)

    @property
    def has_stms(self) -> bool:
        return all(linear.stms is not None for linear in self._linear)

    @property
    def _height(self) -> int:
        return int(self._interior_row + 2 * len(self.holds) + sum(f.nnz_out(0) for _, _, f in self._extras))

    def _end_derivatives(self, number: int, arc: Arc) -> tuple[Indices, Array]:
        """For each segment: the unknowns on which its end depends, and its derivatives in them."""
        linear, first, at = self._linear[number], self._places[number].column, self._knots[number]
        segments, size = arc.nodes.shape
        rates = evaluate(arc.flow.slopes, arc.segment_ends(self.monitor), arc.constants, arc.flags(-1))[0]
        moves, unit = np.full(segments + 1, -1), _move_unit(self._base[number])
        if arc.interior is not None:
            moves[at + 1] = np.where(
                arc.interior.kinds[at] == PERIOD, -1, self._interior(number)[1] + len(self.holds)
            )
        nodes = first + np.arange(arc.nodes.size).reshape(segments, size)
        columns = np.column_stack([nodes, np.full(segments, first + arc.nodes.size), moves[1:], moves[:-1]])
        lengths = np.column_stack([np.diff(linear.stretch), np.tile([unit, -unit], (segments, 1))])
        return columns, np.concatenate([linear.matrices(arc), rates[:, :, None] * lengths[:, None]], axis=2)

    def _end_effects(self, number: int, arc: Arc) -> list[tuple[Indices, Indices, Array]]:
        """Groups of segments, the equations that their ends enter, and those equations' derivatives."""
        (segments, size), place, half = arc.nodes.shape, self._places[number], arc.form.size
        inner, last = np.arange(segments - 1), np.array([segments - 1])
        passing = np.tile(np.eye(size), (segments - 1, 1, 1))
        rows = np.arange(self._rest.row, self._interior_row)
        effects = [
            (inner, place.row + inner[:, None] * size + np.arange(size), passing),
            (last, rows[None], self._at_ends[None, :, place.end + size : place.end + 2 * size]),
        ]
        if arc.interior is not None:
            at, found, own = self._knots[number], arc.interior_terms, self._interior(number)[0]
            passing[at, :half] *= found.kept[:, :, None]
            passing[at, half:, :half] = arc.interior.multipliers[at, None, None] * found.hessian
            values = np.pad(found.gradient * self.holds[own, None], ((0, 0), (0, half)))
            slopes = found.slope_gradient * _move_unit(self._base[number])
            rows = self._interior_row + own[:, None] + [0, len(self.holds)]
            effects.append((at, rows, np.stack([values, slopes], axis=1)))
        return effects

    def known_jacobian(self, x: Array) -> Matrix:
        """The Jacobian from the state-transition matrices at hand."""
        arcs, blocks = self.arcs(x), Blocks()
        self._at_ends = self._ends(arcs, x[self.multipliers])[1]
        at_ends = np.arange(self._rest.row, self._interior_row)
        blocks.add(at_ends, np.arange(len(x))[self.multipliers], self._at_ends[:, self._rest.end :])
        ends = [self._end_derivatives(number, arc) for number, arc in enumerate(arcs)]
        for number, (arc, (columns, derivatives)) in enumerate(zip(arcs, ends, strict=True)):
            (segments, size), place, half = arc.nodes.shape, self._places[number], arc.form.size
            for group, rows, effects in self._end_effects(number, arc):
                blocks.add(rows, columns[group], effects @ derivatives[group])
            defects = place.row + np.arange((segments - 1) * size).reshape(-1, size)
            following = np.tile(-np.eye(size), (segments - 1, 1, 1))
            following[:, half:, :half] = self._penalties[number].stiffness[:-1]
            if arc.interior is not None:
                at, found, (own, multipliers) = (
                    self._knots[number],
                    arc.interior_terms,
                    self._interior(number),
                )
                following[at, half:, half:] *= found.kept[:, :, None]
                blocks.add(defects[at, half:], multipliers[:, None], found.gradient[:, :, None])
                for offset, alone in (
                    (0, ~self.holds[own]),
                    (len(self.holds), arc.interior.kinds[at] == PERIOD),
                ):
                    blocks.add(
                        self._interior_row + offset + own[:, None],
                        offset + multipliers[:, None],
                        1.0 * alone[:, None, None],
                    )
            blocks.add(defects, columns[1:, :size], following)
            gradients = _hamiltonian(arc, self._linear[number].stretch)[1]
            blocks.add(
                np.array([place.row + defects.size]), columns[:, :size].ravel(), gradients.reshape(1, -1)
            )
            blocks.add(at_ends, columns[0, :size], self._at_ends[:, place.end : place.end + size])
        row = self._interior_row + 2 * len(self.holds)
        for number, side, values, gradients in self._extra_terms(arcs):
            (columns, derivatives), rows = ends[number], np.arange(row, row := row + len(values))
            if side == Side.START:
                blocks.add(rows, columns[0, : gradients.shape[1]], gradients)
            else:
                blocks.add(rows, columns[-1], gradients @ derivatives[-1])
        return blocks.matrix(self._height, len(x))

    def _responses(self, number: int, arc: Arc, segments: Indices, changes: Array) -> Array:
        """A column for each of `segments`: what that row of `changes` in its end does to the residual."""
        responses = np.zeros((self._height, len(segments)))
        for group, rows, effects in self._end_effects(number, arc):
            which = np.flatnonzero(np.isin(segments, group))
            places = np.searchsorted(group, segments[which])
            responses[rows[places], which[:, None]] = np.einsum("pij,pj->pi", effects[places], changes[which])
        return responses

    def _nonsmooth(self, x: Array) -> Nonsmooth | None:
        """That of the first arc that has any. Newton's method takes the rest as the Jacobian's error."""
        each = enumerate(zip(self.arcs(x), self._linear, self._places, strict=True))
        found = (
            linear.nonsmooth(arc, slice(at.column, len(x)), partial(self._responses, number, arc))
            for number, (arc, linear, at) in each
        )
        return next(filter(None, found), None)

    @property
    def options(self) -> NewtonOptions:
        sizes = np.ones(len(self.start))
        sizes[: self._rest.column] = np.concatenate([step_weights(arc) for arc in self._base])
        return NewtonOptions(sizes, max(linear.contraction for linear in self._linear), self._nonsmooth)


def _move_unit(arc: Arc) -> float:
    """The change in s for which the unknown move of a knot is one."""
    return min(arc.span, arc.form.stride) / 3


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
    equations.update_stms(equations.start)
    return equations.iterate_at(equations.start)


def linearised(iterate: Iterate, monitor: Monitor) -> tuple[Matrix, Array]:
    """The Jacobian and the residual at an iterate that has its state-transition matrices."""
    equations = Equations(iterate, monitor, 1)
    return equations.known_jacobian(equations.start), equations.residual(equations.start)
