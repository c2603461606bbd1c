"""What a pass that grazes a shadow does to the shooting equations, in closed form.

The margin of a pass is the least value m of the shadow's event function on it. That function is a parabola
in s there, so the thrust lost on the pass grows as sqrt(-m). The best path often just touches the shadow on
some revolution, and there no linear model reaches further than the shadow function's ramp is wide. So
Newton's method takes its Jacobian with a wide ramp. What the true ramp adds is one jump in the costates on
each such pass, a known function of m, and each step solves for those jumps in full.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Responses
from extremal.indirect.multirev.stm_interpolation import IntermediateStms, can_interpolate, interpolated_stms
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array, Indices, evaluate
from extremal.models.core.mayer import Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION, interpolate

# A ramp this wide spans the change in a shadow's margin over several revolutions.
WIDE_SHADOW = 0.03
# Further than this from the edge, the two ramps have the same effect.
_NEAR = 2 * WIDE_SHADOW
_SAMPLES_A_REVOLUTION, _MOST_PASSES = 12, 300
# A margin that changes more slowly than this is grazing the ramp, not crossing it.
_CROSSING = 0.2
# Six points integrate the quintic ramp of a parabola exactly.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_STEPS, _ROUNDS = 200, 4


class Passes(NamedTuple):
    """For each pass: its segment, its s, its margin, and the margin's gradient in the scaled state there.

    `coefficients` is the control's scaled effect on K, times sqrt(2 / the margin's curvature).
    """

    segments: Indices
    places: Array
    margins: Array
    gradients: Array
    coefficients: Array


class _Functions(NamedTuple):
    margin: ca.Function
    passes: ca.Function
    ramp: ca.Function


@lru_cache(maxsize=2)
def _functions(flow: Flow) -> _Functions:
    form = flow.form
    assert form.phase.shadow is not None
    margin, motion = flow.along(form.phase.shadow.event), ca.SX.sym("motion", flow.size)
    slope = ca.jtimes(margin, flow.z, motion)
    slope, bend = ca.substitute([slope, ca.jtimes(slope, flow.z, motion)], [motion], [flow.rates])
    coefficient = flow.along(ca.gradient(form.hamiltonian, form.authority))
    gradient, size = ca.gradient(margin, flow.z), flow.form.size
    steep = (
        -coefficient
        * ca.gradient(flow.along(form.authority), flow.z)[:size]
        / (flow.scale[0] * flow.scale[size])
    )
    return _Functions(
        flow.function("margin", [margin]),
        flow.function("passes", [margin, slope, bend, flow.rates, gradient, coefficient]),
        flow.function("ramp", [slope, gradient, ca.vertcat(ca.SX.zeros(size), steep)]),
    )


def find_passes(arc: Arc, hints: Array, monitor: Monitor) -> Passes:
    """The passes near the edge. Their margins are exact if `hints` holds their places, or very nearly."""
    s = np.union1d(
        np.arange(0, arc.span, REVOLUTION / _SAMPLES_A_REVOLUTION), hints[(hints > 0) & (hints < arc.span)]
    )
    cuts = np.searchsorted(s, arc.knots)
    grids = [s[a:b] - knot for knot, (a, b) in zip(arc.knots, pairwise(cuts), strict=False)]
    propagations = arc.propagate(monitor, grids)
    z = np.vstack([propagation.samples for propagation in propagations])
    flags = np.vstack(
        [propagation.flags_at(grid) for propagation, grid in zip(propagations, grids, strict=True)]
    )
    margin, describe, _ = _functions(arc.flow)
    values = evaluate(margin, z, arc.constants, flags)[0][:, 0]
    lows = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    z, flags, places = z[lows], flags[lows], s[lows]
    for _ in range(4):
        least, slope, bend, rates, gradients, coefficients = evaluate(describe, z, arc.constants, flags)
        step = np.clip(
            -slope / np.abs(bend), -REVOLUTION / _SAMPLES_A_REVOLUTION, REVOLUTION / _SAMPLES_A_REVOLUTION
        )
        z, places = z + step * rates, places + step[:, 0]
    least, coefficients = least[:, 0], coefficients[:, 0] * np.sqrt(2 / np.abs(bend[:, 0]))
    near = np.argsort(np.abs(least))[:_MOST_PASSES]
    near = np.sort(near[(np.abs(least[near]) < _NEAR) & (coefficients[near] > 0) & (bend[near, 0] > 0)])
    segments = np.searchsorted(arc.knots[1:-1], places[near])
    return Passes(segments, places[near], least[near], gradients[near], coefficients[near] / arc.cost_unit)


def lost(margins: Array, shadow_width: float, shadow_centre: float) -> Array:
    """The integral over v of 1 - (the shadow function at margin + v^2), and two derivatives in the margin."""
    x = (margins - shadow_centre) / shadow_width + 0.5
    inner, outer = np.sqrt(np.maximum(-x, 0)), np.sqrt(np.maximum(1 - x, 0))
    r = np.clip(x[:, None] + (inner[:, None] + (outer - inner)[:, None] * (_ROOTS + 1) / 2) ** 2, 0, 1)
    shut = [1 - r**3 * (10 + r * (6 * r - 15)), -30 * (r * (1 - r)) ** 2, -60 * r * (1 - r) * (1 - 2 * r)]
    values = np.array(shut) @ _WEIGHTS * (outer - inner)
    values[0] += 2 * inner
    return np.asarray(values * shadow_width ** np.array([[0.5], [-0.5], [-1.5]]))


def _excess(passes: Passes, smoothing: Smoothing, moves: Array) -> Array:
    """What the true ramp costs beyond the wide one when the margins move so far, with two derivatives."""
    true, wide = (
        lost(passes.margins + moves, e, smoothing.shadow_centre)
        for e in (smoothing.shadow_width, WIDE_SHADOW)
    )
    return np.asarray(passes.coefficients * (true - wide))


@dataclass(frozen=True, eq=False)
class CostateJumps:
    """The passes' part in the shooting equations.

    A step dx moves the margins by `reach` dx + `carry` q, where q is the change in the jumps, and q changes
    the residual by `effects` q.
    """

    passes: Passes
    smoothing: Smoothing
    reach: Array
    carry: Array
    effects: Array

    @property
    def share(self) -> Array:
        """What the jumps add to the residual, as they stand."""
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
            # So short a step is as good as linear, and what it gains is lost in round-off.
            if np.abs(basis @ step).max() < 1e-4 * self.smoothing.shadow_width:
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


def _in_segments(arc: Arc, places: Array) -> Array:
    return np.interp(places, arc.knots, np.arange(len(arc.knots)))


def with_ramps(arc: Arc, stms: Array, monitor: Monitor, sign: int = 1) -> Array:
    """`stms` with the steep part of a ramp on which a segment starts or ends put in, or else taken out.

    Across a ramp the costates gain an amount that depends on the event function m alone, so a change of m
    by dm adds their steep rate times dm / m'.
    """
    factors = []
    for z, which, sense in ((arc.segment_ends(monitor), -1, sign), (arc.nodes, 0, -sign)):
        slope, gradient, steep = evaluate(_functions(arc.flow).ramp, z, arc.constants, arc.flags(which))
        shift = sense * gradient * np.where(np.abs(slope) > _CROSSING, 1 / slope, 0)
        factors.append(np.eye(arc.flow.size) + steep[:, :, None] * shift[:, None])
    return np.asarray(factors[0] @ stms @ factors[1])


def wide_stms(arc: Arc, find: Callable[[], Passes], monitor: Monitor) -> tuple[Array, IntermediateStms]:
    """With the wide ramp: each segment's STM, less `with_ramps`, and those up to the passes.

    `find` gives the passes, and is not called where the matrices are interpolated.
    """
    smoothing = replace(arc.smoothing, shadow_width=WIDE_SHADOW)
    wide = arc if smoothing == arc.smoothing else replace(arc, smoothing=smoothing)
    if can_interpolate(wide):
        whole, intermediate = interpolated_stms(wide, monitor)
    else:
        passes = find()
        grids = [passes.places[passes.segments == i] - knot for i, knot in enumerate(arc.knots[:-1])]
        whole, parts = arc.flow.variational.stms(
            arc.nodes, np.diff(arc.knots), wide.constants, monitor, grids
        )
        intermediate = IntermediateStms(_in_segments(arc, passes.places), parts)
    return with_ramps(wide, whole, monitor, -1), intermediate


def _up_to(wanted: Array, stms: Array, known: IntermediateStms | None) -> Array:
    """STMs at `wanted`, linear between the known ones and the ends of the segments."""
    starts = np.arange(len(stms), dtype=float)
    parts = [(starts, 0 * stms + np.eye(stms.shape[1])), (starts + 1 - 1e-9, stms)]
    places, matrices = (
        np.concatenate(part) for part in zip(*parts, *([known] if known else []), strict=True)
    )
    order = np.argsort(places)
    rows = interpolate(wanted, places[order], matrices[order].reshape(len(order), -1))
    return rows.reshape(-1, *stms.shape[1:])


class Linear(NamedTuple):
    """What the Jacobian was made of: the STMs of the segments and within them, and z' at the nodes."""

    stms: Array
    intermediate: IntermediateStms | None
    rates: Array


def costate_jumps(
    arc: Arc, passes: Passes, linear: Linear, columns: slice, responses: Responses
) -> CostateJumps:
    """The last two arguments are as in `Linearisation.nonsmooth`.

    A jump on a pass acts as one at the segment's start along the symplectic gradient of the margin.
    """
    segments, size, angle = passes.segments, arc.nodes.shape[1], arc.form.fast_angle
    local, rates = passes.gradients * (np.arange(size) != angle), linear.rates[segments]
    stms = _up_to(_in_segments(arc, passes.places), linear.stms, linear.intermediate)
    gradients = np.einsum("pi,pij->pj", local, stms)
    # A start further along the same path has the same passes.
    gradients[:, angle] -= np.sum(gradients * rates, axis=1) / rates[:, angle]
    jumps = np.hstack([-gradients[:, size // 2 :], gradients[:, : size // 2]])
    reach = np.zeros((len(segments), columns.stop))
    reach[np.arange(len(segments))[:, None], columns.start + segments[:, None] * size + np.arange(size)] = (
        gradients
    )
    carry = np.tril(gradients @ jumps.T) * (segments[:, None] == segments)
    effects = responses(segments, np.einsum("pij,pj->pi", linear.stms[segments], jumps))
    return CostateJumps(passes, arc.smoothing, reach, carry, effects)
