"""The equations of multiple shooting, and their Jacobian."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.bvp.newton import Advice
from extremal.indirect.multirev.grazing import (
    WIDE_EDGE,
    Kicks,
    Passes,
    find_passes,
    kicks,
    wide_transitions,
    with_ramps,
)
from extremal.indirect.multirev.stm_interpolation import Partway, can_skim, skimmed_transitions
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN

# When the last arc is at least this long it alone takes up changes of the span. The other knots then keep
# their phases, and a Jacobian stays good for longer.
_ROOMY_ARC = 4 * TURN
# A multiplier is uncertain by this many times the tolerance.
_NOISE = 100
# Behind a gate a Jacobian is dear, and is kept while it shrinks the corrections even this slowly.
_GATED_CONTRACTION = 0.7
# With fewer revolutions a kick is too strong to be taken as small, and exact Jacobians are cheap.
_GRAZING_TURNS = 40


class Spring(NamedTuple):
    """A cost of d . `stiffness` d / 2 for d = y - `rest`, on the scaled state y at the end of each arc."""

    stiffness: Array
    rest: Array


@dataclass(frozen=True, eq=False)
class Shot:
    """An extremal with what the next solve can reuse: its spring, and its arcs' transition matrices.

    `partway` goes with those, and `places` are where the path passes near a gate's edge. `active` says
    which of the inequalities at the start and then the end are held as equalities.
    """

    path: Extremal
    active: tuple[bool, ...]
    spring: Spring | None = None
    transitions: Array | None = None
    partway: Partway | None = None
    places: Array | None = None


@lru_cache(maxsize=8)
def _boundary(form: Form) -> ca.Function:
    """The end and transversality conditions, and their Jacobian in (first z, last z, multipliers).

    A condition that is not held has its multiplier set to zero instead.
    """
    size = form.size
    first, last, scale = (ca.SX.sym(name, 2 * size) for name in ("first", "last", "scale"))
    stiffness, rest = ca.SX.sym("stiffness", size, size), ca.SX.sym("rest", size)

    def at(z: ca.SX, *expressions: ca.SX) -> ca.SX:
        return ca.substitute(column(*expressions), form.y, (z * scale)[:size])

    equal = column(at(first, *form.start.equal), at(last, *form.end.equal))
    conditions = column(equal, at(first, *form.start.below), at(last, *form.end.below))
    multipliers, weights, held = (ca.SX.sym(name, conditions.numel()) for name in ("nu", "weights", "held"))
    conditions = weights * conditions
    total = at(last, form.cost) / (scale[0] * scale[size]) + ca.dot(multipliers, conditions)
    total += ca.bilin(stiffness, last[:size] - rest) / 2

    residual = column(
        first[size:] - ca.gradient(total, first[:size]),
        last[size:] + ca.gradient(total, last[:size]),
        held * conditions + (1 - held) * multipliers,
    )
    unknowns = column(first, last, multipliers)
    inputs = [unknowns, weights, held, ca.vec(stiffness), rest, scale, form.constants]
    return compiled("boundary", inputs, [residual, ca.jacobian(residual, unknowns), conditions])


def grazes(path: Extremal) -> bool:
    """Whether passes near a gate's edge are solved for apart from the Jacobian."""
    gated = path.form.statement.gate is not None and path.form.phase is not None
    return gated and path.smoothing.edge <= WIDE_EDGE and path.span > _GRAZING_TURNS * TURN


class Equations:
    """Unknowns: each arc's start, the span, the multipliers. Equations: joins, K = 0, both ends.

    The first `skims` Jacobians may be cheap ones: interpolated, or taken with a wide ramp.
    """

    def __init__(self, shot: Shot, watch: Watch, skims: int) -> None:
        self.base = path = shot.path
        self.skims, self.partway = skims, shot.partway
        self.watch, self.transitions, self.inequalities = watch, shot.transitions, len(shot.active)
        self.boundary = _boundary(path.form)
        self.grazing = skims > 0 and grazes(path)
        self._passes: dict[bytes, Passes] = {}
        self.places = shot.places
        if self._narrow:
            self._find_passes(path)
        arcs, size = len(path.nodes), path.form.size
        self.spring = shot.spring or Spring(np.zeros((arcs, size, size)), np.zeros((arcs, size)))
        roomy = path.form.phase is not None and path.knots[-1] - path.knots[-2] > _ROOMY_ARC
        self.stretch = path.span * (path.knots == path.span) if roomy else path.knots
        self.weights = np.ones(self.boundary.nnz_in(1))
        self.held = np.append(np.ones(len(self.weights) - len(shot.active)), shot.active)
        multipliers = self._fit_multipliers()
        self.start = np.concatenate([path.nodes.ravel(), [0.0], multipliers])
        self._last = self.start, path

    @property
    def _narrow(self) -> bool:
        return self.grazing and self.base.smoothing.edge < WIDE_EDGE

    @property
    def advice(self) -> Advice:
        sizes, size = np.ones(len(self.start)), self.base.form.size
        sizes[: self.base.nodes.size].reshape(-1, 2 * size)[:, size:] = self.base.form.costate_weights
        return Advice(sizes, _GATED_CONTRACTION, self._kicks) if self.grazing else Advice(sizes)

    def _fit_multipliers(self) -> Array:
        """Weigh the conditions to unit gradient, and fit their multipliers to the costates."""
        path, count, size = self.base, len(self.weights), 2 * self.base.form.size
        residual, jacobian, _ = self._ends(path, np.zeros(count))
        gradients = jacobian[:size, 2 * size :]
        self.weights = 1 / np.maximum(np.linalg.norm(gradients, axis=0), 1e-6)
        if not np.isfinite(jacobian).all():
            raise Failure("the end conditions are not finite at the first estimate")
        held = gradients * self.weights * self.held
        return np.asarray(np.linalg.lstsq(held, -residual[:size], rcond=1e-9)[0])

    def misfit(self, x: Array, tolerance: float) -> int | None:
        """The inequality that is most broken, or else the held one that pulls hardest the wrong way."""
        first = len(self.held) - self.inequalities
        multipliers = x[self.base.nodes.size + 1 :]
        broken = (self._ends(self.path(x), multipliers)[2] / self.weights * (1 - self.held))[first:]
        for faults in (broken, -multipliers[first:] / _NOISE):
            if faults.max(initial=0) > tolerance:
                return int(np.argmax(faults))
        return None

    def path(self, x: Array) -> Extremal:
        if not np.array_equal(x, self._last[0]):
            count = self.base.nodes.size
            knots = self.base.knots + x[count] * self.stretch
            if np.diff(knots).min() <= 0:
                raise Failure("the span fell to zero")
            self._last = x, replace(self.base, knots=knots, nodes=x[:count].reshape(self.base.nodes.shape))
        return self._last[1]

    def _find_passes(self, path: Extremal) -> Passes:
        """Once for each path. The first search has no places to start from, and is repeated."""
        key = path.nodes.tobytes() + path.knots.tobytes()
        if key not in self._passes:
            if self.places is None:
                self.places = find_passes(path, np.zeros(0), self.watch).places
            self._passes[key] = find_passes(path, self.places, self.watch)
            self.places = self._passes[key].places
        return self._passes[key]

    def _ends(self, path: Extremal, multipliers: Array) -> tuple[Array, Array, Array]:
        unknowns = np.concatenate([path.nodes[0], path.fly(self.watch)[-1].end, multipliers])
        constants = path.form.values(path.smoothing)
        residual, jacobian, conditions = evaluate(
            self.boundary,
            unknowns,
            self.weights,
            self.held,
            *(part[-1].ravel() for part in self.spring),
            path.scale,
            constants,
        )
        return residual[0], jacobian.reshape(-1, len(unknowns)), conditions[0]

    def _hamiltonian(self, path: Extremal) -> list[Array]:
        """K and its gradient on each arc, weighted by the share of a change in the span that it takes up."""
        sides = np.array([course.crossings[0].sides for course in path.fly(self.watch)])
        shares = np.diff(self.stretch)[:, None] / self.stretch[-1]
        return [
            shares * values for values in evaluate(path.flow.slopes, path.nodes, path.constants, sides)[1:]
        ]

    def residual(self, x: Array) -> Array:
        path = self.path(x)
        if self._narrow:
            self._find_passes(path)
        joins = np.array([course.end for course in path.fly(self.watch)[:-1]]) - path.nodes[1:]
        size, (stiffness, rest) = path.form.size, self.spring
        joins[:, size:] += np.einsum("aij,aj->ai", stiffness[:-1], path.nodes[1:, :size] - rest[:-1])
        ends = self._ends(path, x[path.nodes.size + 1 :])[0]
        return np.concatenate([joins.ravel(), self._hamiltonian(path)[0].sum(axis=0), ends])

    def error(self, residual: Array) -> float:
        form, joins = self.base.form, len(self.base.nodes) - 1
        costates, states = form.costate_weights, np.ones(form.size)
        weights = [
            *[states, costates] * joins,
            costates.min(keepdims=True),
            costates,
            costates,
            1 / self.weights,
        ]
        return float(np.abs(residual * np.concatenate(weights)).max())

    def jacobian(self, x: Array) -> Array:
        path = self.path(x)
        self.skims -= 1
        self.grazing &= self.skims >= 0
        if self.grazing:
            self.transitions, self.partway = wide_transitions(
                path, lambda: self._find_passes(path), self.watch
            )
        elif self.skims >= 0 and can_skim(path) and path.form.statement.gate is None:
            self.transitions = skimmed_transitions(path, self.watch)
        else:
            spans = np.diff(path.knots)
            self.transitions = path.flow.transitions(path.nodes, spans, path.constants, self.watch)
        return self.assemble(x, self.transitions)

    def _kicks(self, x: Array) -> Kicks | None:
        passes = self._find_passes(self.path(x)) if self._narrow else None
        if passes is None or not len(passes.arcs):
            return None
        return kicks(self.path(x), passes, self.partway, *self._linear)

    def assemble(self, x: Array, transitions: Array) -> Array:
        path = self.path(x)
        flow, (arcs, size), span = path.flow, path.nodes.shape, path.nodes.size
        courses = path.fly(self.watch)
        if self.grazing:
            transitions = with_ramps(path, transitions, self.watch)
        ends, sides = np.array([c.end for c in courses]), np.array([c.crossings[-1].sides for c in courses])
        rates, _, after = evaluate(flow.slopes, ends, path.constants, sides)
        lengthening = rates * np.diff(self.stretch)[:, None]
        if path.form.phase is not None:
            # The phase's costate swings too fast for matrices from nearby to follow, but K is conserved.
            sides = np.array([c.crossings[0].sides for c in courses])
            leaving, _, drift = evaluate(flow.slopes, path.nodes, path.constants, sides)
            drift -= np.einsum("ai,aij->aj", after, transitions)
            transitions, swinging = transitions.copy(), path.form.size + path.form.phase
            transitions[:, swinging] += drift / after[:, swinging, None]
        matrix = np.zeros((len(x), len(x)))
        for arc in range(arcs - 1):
            here = slice(arc * size, (arc + 1) * size)
            matrix[here, here], matrix[here, span] = transitions[arc], lengthening[arc]
            following = matrix[here, (arc + 1) * size : (arc + 2) * size]
            following -= np.eye(size)
            following[size // 2 :, : size // 2] = self.spring.stiffness[arc]
        row = span - size
        matrix[row, :span] = self._hamiltonian(path)[1].ravel()
        first, last, multipliers = np.hsplit(self._ends(path, x[span + 1 :])[1], [size, 2 * size])
        matrix[row + 1 :, :size] = first
        matrix[row + 1 :, row:span] += last @ transitions[-1]
        matrix[row + 1 :, span] = last @ lengthening[-1]
        matrix[row + 1 :, span + 1 :] = multipliers
        if self.grazing:
            carried = np.zeros((arcs, len(x), size))
            for arc in range(arcs - 1):
                carried[arc, arc * size : (arc + 1) * size] = transitions[arc]
            carried[-1, row + 1 :] = last @ transitions[-1]
            self._linear = transitions, carried, leaving
        return matrix


def with_transitions(shot: Shot, watch: Watch) -> Shot:
    if shot.transitions is not None:
        return shot
    equations = Equations(shot, watch, 1)
    equations.jacobian(equations.start)
    return replace(shot, transitions=equations.transitions, partway=equations.partway)


def linearised(shot: Shot, watch: Watch) -> tuple[Array, Array]:
    """The Jacobian and the residual at a shot with transitions. The first unknowns are its nodes and span."""
    assert shot.transitions is not None
    equations = Equations(shot, watch, 1)
    return equations.assemble(equations.start, shot.transitions), equations.residual(equations.start)
