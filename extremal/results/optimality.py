"""What the second variation proves of an extremal, and the way down from a saddle."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.equations import step_weights
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.seeding import active_at
from extremal.indirect.bvp.shooting import TOLERANCE, shoot_by_least_squares
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.multirev.stm_interpolation import can_interpolate, interpolated_stms
from extremal.indirect.pmp.arcs import Arc, Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify.first_order import ENDS_LIMIT
from extremal.indirect.verify.second_order import Curvatures, SecondVariation, Variation
from extremal.indirect.verify.steps import WEAK, Looks
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Monitor

# Where a curvature is lost in errors larger than this, the matrices are integrated again to this tolerance.
_ROUGH_ERROR, _FINE_TOLERANCE = 1e-8, 1e-12
# Interpolated matrices serve if the least curvature is this many times its error, and at least this large.
_PLAIN_MARGIN, _PLAIN_CURVATURE = 10.0, 1e-4
_INTERPOLATED_FLOOR = 1e-5
# A flat direction is followed this far, in scaled variables, to see whether the cost stays within this share.
_FAMILY_STEP, _SAME_COST, _FAMILY_JACOBIANS = 0.02, 1e-9, 8


class Optimality(StrEnum):
    """From the weakest claim to the strongest."""

    EXTREMAL = "extremal"
    NEAR = "near minimum"
    LOCAL = "local minimum"
    GLOBAL = "global minimum"


class Assessment(NamedTuple):
    """`doubt` says why no minimum is proved. A saddle has `negative` directions; `downhill` is one."""

    optimality: Optimality | None
    doubt: str = ""
    negative: int = 0
    downhill: Sequence[Variation] = ()
    conjugate_point: float | None = None


def _as_step(extremal: Extremal, direction: Sequence[Variation]) -> Array:
    """In the measure in which shooting takes its steps."""
    each = zip(extremal.arcs, direction, strict=True)
    return np.concatenate(
        [np.append(*one) * step_weights(arc, part_of(arc).length_weight) for arc, one in each]
    )


def displaced(extremal: Extremal, direction: Sequence[Variation], size: float) -> Iterate:
    """The extremal moved along `direction`, until the largest scaled change is `size`."""
    factor = size / np.abs(_as_step(extremal, direction)).max()
    parts = []
    for arc, (nodes, length) in zip(extremal.arcs, direction, strict=True):
        # The nodes' changes hold at their own s, so the last segment takes up the length, if it can.
        longer = factor * length * arc.span
        fits = longer > (arc.knots[-2] - arc.span) / 2
        knots = arc.knots + longer * (arc.knots == arc.span if fits else arc.knots / arc.span)
        parts.append(part_of(replace(arc, nodes=arc.nodes + factor * nodes, knots=knots)))
    return Iterate(parts, active_at(extremal))


def _lies_in_family(extremal: Extremal, found: Curvatures, monitor: Monitor) -> bool:
    """Whether the flat directions lead to other extremals of the same cost, as those of a symmetry do.

    One random blend of them is followed, which only a family of their full dimension can contain.
    """
    weights = np.random.default_rng(0).uniform(0.5, 1, len(found.flat))
    blend = [
        Variation(*(np.tensordot(weights, part, 1) for part in zip(*ones, strict=True)))  # type: ignore[arg-type]
        for ones in zip(*(found.directions[i] for i in found.flat), strict=True)
    ]

    def moved(other: Extremal) -> Array:
        each = zip(other.arcs, extremal.arcs, strict=True)
        return _as_step(extremal, [Variation(a.nodes - b.nodes, a.span / b.span - 1) for a, b in each])

    for size in (_FAMILY_STEP, -_FAMILY_STEP):
        start = displaced(extremal, blend, size)
        try:
            other = shoot_by_least_squares(start, monitor, TOLERANCE, _FAMILY_JACOBIANS).extremal
        except Failure:
            return False
        wanted, same = (
            moved(start.extremal),
            abs(other.cost - extremal.cost) < _SAME_COST * extremal.problem.ocp.cost_scale,
        )
        if not (same and np.linalg.norm(moved(other) - wanted) < 0.1 * np.linalg.norm(wanted)):
            return False
    return True


def interpolated_looks(arc: Arc, monitor: Monitor) -> Looks:
    """One on each revolution."""
    whole, (places, matrices) = interpolated_stms(arc, monitor)
    within = [(places[places // 1 == i] - i) * span for i, span in enumerate(np.diff(arc.knots))]
    return Looks(within, whole, matrices, _INTERPOLATED_FLOOR)


def _is_plainly_positive(extremal: Extremal, monitor: Monitor) -> bool:
    """By the interpolated matrices of a long spiral, which settle only a case that is far from doubt."""
    if not all(can_interpolate(arc) and arc.form.phase.shadow is None for arc in extremal.arcs):
        return False
    with suppress(Failure):
        values, errors, _ = SecondVariation(extremal, monitor, interpolated_looks).curvatures(hold_weak=False)
        return bool(np.all(values > np.maximum(_PLAIN_MARGIN * errors, _PLAIN_CURVATURE)))
    return False


def _has_weak_knots(arc: Arc) -> bool:
    """Whether a constraint at a knot is met with equality, but has no multiplier to speak of."""
    if arc.interior is None:
        return False
    weak = arc.interior.multipliers[arc.interior.knots] <= WEAK
    return bool(np.any(weak & (arc.interior_terms.value > -10 * ENDS_LIMIT)))


def _assess(extremal: Extremal, monitor: Monitor) -> Assessment:
    if _is_plainly_positive(extremal, monitor):
        return Assessment(Optimality.LOCAL)
    variation = SecondVariation(extremal, monitor)
    found = variation.curvatures(hold_weak=False)
    if found.errors[found.flat].max(initial=0) > _ROUGH_ERROR:
        fine = [replace(arc, flow=Flow(arc.form, _FINE_TOLERANCE, arc.flow.mode)) for arc in extremal.arcs]
        variation = SecondVariation(Extremal(fine), monitor)
        found = variation.curvatures(hold_weak=False)
    if found.negative and any(arc.flow.held or _has_weak_knots(arc) for arc in extremal.arcs):
        return Assessment(
            Optimality.EXTREMAL, "it depends on a path limit that the test does not hold everywhere"
        )
    if found.negative:
        found = variation.curvatures(hold_weak=True) if variation.has_weak_inequalities else found
        if not found.negative:
            return Assessment(Optimality.EXTREMAL, "it depends on an inequality that is only just active")
        downhill = found.directions[int(np.argmax(found.values < -found.errors))]
        return Assessment(None, "", found.negative, downhill, variation.conjugate_point())
    if found.flat and not _lies_in_family(extremal, found, monitor):
        return Assessment(Optimality.EXTREMAL, "the cost is flat to second order in some direction")
    return Assessment(Optimality.LOCAL)


def assess(extremal: Extremal, monitor: Monitor) -> Assessment:
    """The second-order test of an extremal that meets the first-order conditions."""
    if extremal.smoothing.control or any(arc.flow.law.singular for arc in extremal.arcs):
        return Assessment(Optimality.EXTREMAL, "the switching function is zero along part of the path")
    try:
        return _assess(extremal, monitor)
    except Failure as failure:
        return Assessment(Optimality.EXTREMAL, str(failure))
    except np.linalg.LinAlgError:
        return Assessment(Optimality.EXTREMAL, "a state-transition matrix is singular")
