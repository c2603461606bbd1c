"""What a pass that grazes a gate's edge does to the shooting equations, in closed form.

Near its least value m the margin is a parabola in s, so the control lost on that pass grows as sqrt(-m). The
best path often just touches the edge on some revolution, and there no linear model reaches further than the
ramp is wide. So Newton's method takes its Jacobian with a wide ramp. What the true ramp adds is one kick to
the costates on each such pass, a known function of m, and each step solves for those kicks in full.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.multirev.stm_interpolation import Partway, can_skim, skim
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array, Indices, evaluate
from extremal.models.core.mayer import Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN, interpolate

# A ramp this wide spans the change in a shadow's margin over several revolutions.
WIDE_EDGE = 0.03
# Further than this from the edge, the two ramps have the same effect.
_NEAR = 2 * WIDE_EDGE
_SAMPLES_A_TURN, _MOST_PASSES = 12, 300
# A margin that changes more slowly than this is grazing the ramp, not crossing it.
_CROSSING = 0.2
# Six points integrate the quintic ramp of a parabola exactly.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_STEPS, _ROUNDS = 200, 4


class Passes(NamedTuple):
    """For each pass: its arc, its s, the least margin, and that margin's gradient in the scaled state there.

    `stakes` is the scaled worth of the control for one unit of s, times sqrt(2 / the margin's curvature).
    """

    arcs: Indices
    places: Array
    margins: Array
    gradients: Array
    stakes: Array


class _Functions(NamedTuple):
    margin: ca.Function
    passes: ca.Function
    ramp: ca.Function


@lru_cache(maxsize=2)
def _functions(flow: Flow) -> _Functions:
    form = flow.form
    assert form.statement.gate is not None
    margin, motion = flow.along(form.statement.gate.margin), ca.SX.sym("motion", flow.size)
    slope = ca.jtimes(margin, flow.z, motion)
    slope, bend = ca.substitute([slope, ca.jtimes(slope, flow.z, motion)], [motion], [flow.rates])
    stake = flow.along(ca.gradient(form.hamiltonian, form.open))
    gradient, size = ca.gradient(margin, flow.z), flow.form.size
    steep = -stake * ca.gradient(flow.along(form.open), flow.z)[:size] / (flow.scale[0] * flow.scale[size])
    return _Functions(
        flow.function("margin", [margin]),
        flow.function("passes", [margin, slope, bend, flow.rates, gradient, stake]),
        flow.function("ramp", [slope, gradient, ca.vertcat(ca.SX.zeros(size), steep)]),
    )


def find_passes(path: Extremal, hints: Array, watch: Watch) -> Passes:
    """The passes near the edge. Their margins are exact if `hints` holds their places, or very nearly."""
    s = np.union1d(np.arange(0, path.span, TURN / _SAMPLES_A_TURN), hints[(hints > 0) & (hints < path.span)])
    cuts = np.searchsorted(s, path.knots)
    grids = [s[a:b] - knot for knot, (a, b) in zip(path.knots, pairwise(cuts), strict=False)]
    courses = path.fly(watch, grids)
    z = np.vstack([course.samples for course in courses])
    sides = np.vstack([course.sides_at(grid) for course, grid in zip(courses, grids, strict=True)])
    margin, describe, _ = _functions(path.flow)
    values = evaluate(margin, z, path.constants, sides)[0][:, 0]
    lows = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    z, sides, places = z[lows], sides[lows], s[lows]
    for _ in range(4):
        least, slope, bend, rates, gradients, stakes = evaluate(describe, z, path.constants, sides)
        step = np.clip(-slope / np.abs(bend), -TURN / _SAMPLES_A_TURN, TURN / _SAMPLES_A_TURN)
        z, places = z + step * rates, places + step[:, 0]
    least, stakes = least[:, 0], stakes[:, 0] * np.sqrt(2 / np.abs(bend[:, 0]))
    near = np.argsort(np.abs(least))[:_MOST_PASSES]
    near = np.sort(near[(np.abs(least[near]) < _NEAR) & (stakes[near] > 0) & (bend[near, 0] > 0)])
    arcs = np.searchsorted(path.knots[1:-1], places[near])
    size = path.scale[0] * path.scale[path.form.size]
    return Passes(arcs, places[near], least[near], gradients[near], stakes[near] / size)


def lost(margins: Array, edge: float, centre: float) -> Array:
    """The integral over v of 1 - opening(margin + v^2), and its first two derivatives in the margin."""
    x = (margins - centre) / edge + 0.5
    inner, outer = np.sqrt(np.maximum(-x, 0)), np.sqrt(np.maximum(1 - x, 0))
    r = np.clip(x[:, None] + (inner[:, None] + (outer - inner)[:, None] * (_ROOTS + 1) / 2) ** 2, 0, 1)
    shut = [1 - r**3 * (10 + r * (6 * r - 15)), -30 * (r * (1 - r)) ** 2, -60 * r * (1 - r) * (1 - 2 * r)]
    values = np.array(shut) @ _WEIGHTS * (outer - inner)
    values[0] += 2 * inner
    return np.asarray(values * edge ** np.array([[0.5], [-0.5], [-1.5]]))


def _excess(passes: Passes, smoothing: Smoothing, moves: Array) -> Array:
    """What the true ramp costs beyond the wide one when the margins move so far, with two derivatives."""
    true, wide = (lost(passes.margins + moves, e, smoothing.centre) for e in (smoothing.edge, WIDE_EDGE))
    return np.asarray(passes.stakes * (true - wide))


@dataclass(frozen=True, eq=False)
class Kicks:
    """The passes' part in the shooting equations.

    A step dx moves the margins by `reach` dx + `carry` q, where q is the change in the kicks, and q changes
    the residual by `effects` q.
    """

    passes: Passes
    smoothing: Smoothing
    reach: Array
    carry: Array
    effects: Array

    @property
    def share(self) -> Array:
        """What the kicks add to the residual, as they stand."""
        return np.asarray(self.effects @ _excess(self.passes, self.smoothing, np.zeros(1))[1])

    def step(self, residual: Array, solve: Callable[[Array], Array]) -> Array:
        """The step that zeroes the residual if all else is linear, at a least cost near the present one.

        The margins move by u = free - R q(u). As R is symmetric, R = B B', that is where w.w / 2 + cost(u)
        is stationary, with u = free + B w. What R lacks in symmetry is made up by iteration.
        """
        plain, responses = -solve(residual), solve(self.effects)
        free, compliance = self.reach @ plain, self.reach @ responses - self.carry
        if not np.isfinite(compliance).all():
            return plain
        values, vectors = np.linalg.eigh(compliance + compliance.T)
        kept = values > 1e-6 * np.abs(values).max()
        basis = vectors[:, kept] * np.sqrt(values[kept] / 2)
        w = -(basis.T @ free) / (values[kept] / 2 + 1e-3 * values.max())
        present, change = _excess(self.passes, self.smoothing, np.zeros(1))[1], np.zeros(len(free))
        for _ in range(_ROUNDS):
            origin = free - compliance @ change + basis @ (basis.T @ change)
            w = self._settle(origin, basis, w, present)
            change = _excess(self.passes, self.smoothing, origin + basis @ w)[1] - present
        return np.asarray(plain - responses @ change)

    def _settle(self, origin: Array, basis: Array, w: Array, present: Array) -> Array:
        """Downhill from `w` by Newton's method, with negative curvature turned over and steps halved."""

        def state(w: Array) -> tuple[float, Array, Array]:
            moves = origin + basis @ w
            cost, slope, curvature = _excess(self.passes, self.smoothing, moves)
            return w @ w / 2 + cost.sum() - present @ moves, w + basis.T @ (slope - present), curvature

        energy, gradient, curvature = state(w)
        for _ in range(_MOST_STEPS):
            values, vectors = np.linalg.eigh(np.eye(len(w)) + basis.T * curvature @ basis)
            step = -vectors @ (gradient @ vectors / np.maximum(np.abs(values), 0.05))
            # So short a step is as good as linear, and what it gains is lost in rounding.
            if np.abs(basis @ step).max() < 1e-4 * self.smoothing.edge:
                return np.asarray(w + step)
            for _ in range(30):
                trial = state(w + step)
                if trial[0] < energy + 0.1 * gradient @ step:
                    break
                step /= 2
            else:
                break
            w, (energy, gradient, curvature) = w + step, trial
        return w


def _in_arcs(path: Extremal, places: Array) -> Array:
    return np.interp(places, path.knots, np.arange(len(path.knots)))


def with_ramps(path: Extremal, transitions: Array, watch: Watch, sign: int = 1) -> Array:
    """`transitions` with the steep part of a ramp on which an arc starts or ends put in, or else taken out.

    Across a ramp the costates gain an amount that depends on the margin m alone, so a change of m by dm
    adds their steep rate times dm / m'.
    """
    courses = path.fly(watch)
    factors = []
    for z, which, sense in ((np.array([c.end for c in courses]), -1, sign), (path.nodes, 0, -sign)):
        sides = np.array([course.crossings[which].sides for course in courses])
        slope, gradient, steep = evaluate(_functions(path.flow).ramp, z, path.constants, sides)
        shift = sense * gradient * np.where(np.abs(slope) > _CROSSING, 1 / slope, 0)
        factors.append(np.eye(path.flow.size) + steep[:, :, None] * shift[:, None])
    return np.asarray(factors[0] @ transitions @ factors[1])


def wide_transitions(path: Extremal, find: Callable[[], Passes], watch: Watch) -> tuple[Array, Partway]:
    """With the wide ramp: each arc's transition matrix, less `with_ramps`, and those up to the passes.

    `find` gives the passes, and is not called where the matrices are skimmed.
    """
    smoothing = replace(path.smoothing, edge=WIDE_EDGE)
    wide = path if smoothing == path.smoothing else replace(path, smoothing=smoothing)
    if can_skim(wide):
        whole, partway = skim(wide, watch)
    else:
        passes = find()
        grids = [passes.places[passes.arcs == arc] - knot for arc, knot in enumerate(path.knots[:-1])]
        spans = np.diff(path.knots)
        whole, parts = path.flow.sampled_transitions(path.nodes, spans, wide.constants, watch, grids)
        partway = Partway(_in_arcs(path, passes.places), parts)
    return with_ramps(wide, whole, watch, -1), partway


def _up_to(wanted: Array, transitions: Array, known: Partway | None) -> Array:
    """Transition matrices at `wanted`, linear between the known ones and the ends of the arcs."""
    starts = np.arange(len(transitions), dtype=float)
    parts = [(starts, 0 * transitions + np.eye(transitions.shape[1])), (starts + 1 - 1e-9, transitions)]
    places, matrices = (
        np.concatenate(part) for part in zip(*parts, *([known] if known else []), strict=True)
    )
    order = np.argsort(places)
    rows = interpolate(wanted, places[order], matrices[order].reshape(len(order), -1))
    return rows.reshape(-1, *transitions.shape[1:])


def kicks(
    path: Extremal, passes: Passes, known: Partway | None, transitions: Array, carried: Array, rates: Array
) -> Kicks:
    """`carried` is the residual's derivative in each node by way of its arc's end; `rates` are z' there.

    A kick on a pass acts as one at the arc's start along the symplectic gradient of the margin.
    """
    arcs, size, phase = passes.arcs, path.nodes.shape[1], path.form.phase
    local = passes.gradients * (np.arange(size) != phase)
    gradients = np.einsum("pi,pij->pj", local, _up_to(_in_arcs(path, passes.places), transitions, known))
    # A start further along the same path has the same passes.
    gradients[:, phase] -= np.sum(gradients * rates[arcs], axis=1) / rates[arcs, phase]
    pushes = np.hstack([-gradients[:, size // 2 :], gradients[:, : size // 2]])
    reach = np.zeros((len(arcs), carried.shape[1]))
    reach[np.arange(len(arcs))[:, None], arcs[:, None] * size + np.arange(size)] = gradients
    carry = np.tril(gradients @ pushes.T) * (arcs[:, None] == arcs)
    return Kicks(passes, path.smoothing, reach, carry, np.einsum("pij,pj->ip", carried[arcs], pushes))
