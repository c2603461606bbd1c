"""The conditions that only some arcs have: on a boundary, singular, or with constraints at their knots."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD
from extremal.indirect.verify.first_order import ENDS_LIMIT, LAW_LIMIT, TRANSVERSALITY_LIMIT, worst_of
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.mission import Check, CheckKind
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Samples

# A constraint's slope where the path meets it, for a span of one radian or else the whole arc.
_TANGENCY_LIMIT = 1e-7


def along_arc(arc: Arc, z: Array, flags: Array, samples: Samples) -> Iterator[Check]:
    """From the rows of the arc."""
    flow, form, mode = arc.flow, arc.form, arc.flow.mode

    def values(expression: ca.SX) -> Array:
        return evaluate(flow.function("values", [expression]), z, arc.constants, flags)[0]

    if mode.boundary:
        held = column(*(form.path_constraints[j].expression for j in mode.boundary))
        off = np.abs(form.measure(held, samples.states, samples.controls))
        yield Check("tangency", worst_of(off), _TANGENCY_LIMIT, CheckKind.FIRST_ORDER)
        yield Check(
            "multiplier sign",
            worst_of(-values(flow.multipliers / flow.law.usual)),
            LAW_LIMIT,
            CheckKind.FIRST_ORDER,
        )
    if flow.clebsch.numel():
        gains = values(flow.clebsch)
        wrong = worst_of(-gains / np.maximum(np.abs(gains).max(axis=0), 1e-300))
        yield Check("Legendre-Clebsch", wrong, 0.0, CheckKind.MAXIMUM)
    if mode.sides:
        events = values(flow.along(column(*(jump.event for jump in form.phase.discontinuities))))
        yield Check(
            "discontinuities",
            worst_of(np.where(mode.sides, -events, events)),
            ENDS_LIMIT,
            CheckKind.PATH_CONSTRAINT,
        )


def at_knots(arc: Arc) -> Iterator[Check]:
    """Each multiplier is fitted to the costate's jump, and owes nothing to the one that shooting found."""
    form, interior, size = arc.form, arc.interior, arc.form.size
    if form.phase.allowance is not None:
        period, found = (
            form.phase.allowance.period,
            arc.knots[1:-1][interior.kinds == PERIOD] if interior else [],
        )
        wanted = period * np.arange(1, arc.span / period - 1e-9)
        apart = worst_of(np.abs(found - wanted)) if len(found) == len(wanted) else np.inf
        yield Check(f"limit: {form.phase.allowance.name}", apart, ENDS_LIMIT, CheckKind.PATH_CONSTRAINT)
    if interior is None:
        return
    ends, flags = arc.segment_ends(Monitor()), arc.flags(-1)
    for kind in np.unique(interior.kinds[interior.knots]).tolist():
        at = np.flatnonzero(interior.kinds == kind)
        limit = form.overdraft if kind == PERIOD else form.path_constraints[kind].expression
        states, _, controls = arc.unscaled(ends[at], flags[at])
        outputs = column(limit, ca.jtimes(limit, form.y, form.rates), ca.gradient(limit, form.y) * form.scale)
        (values,), (slopes,), gradients = np.split(
            form.measure(outputs, states, controls, arc.smoothing).T, [1, 2]
        )
        jumps = (arc.nodes[at + 1] - ends[at])[:, size:]
        if kind == PERIOD:
            jumps[:, form.allowed] = -ends[at, size + (form.allowed or 0)]
        lengths = np.linalg.norm(gradients, axis=0)
        multipliers = np.sum(jumps * gradients.T, axis=1) / lengths
        left = (jumps - (multipliers / lengths * gradients).T) * form.costate_weights
        yield Check("costate jumps", worst_of(np.abs(left)), TRANSVERSALITY_LIMIT, CheckKind.FIRST_ORDER)
        yield Check("multiplier sign", worst_of(-multipliers), LAW_LIMIT, CheckKind.FIRST_ORDER)
        pressing = multipliers > TRANSVERSALITY_LIMIT
        off = np.abs([values, 0 * slopes if kind == PERIOD else slopes * min(arc.span, form.stride / np.pi)])
        yield Check("tangency", worst_of(off[:, pressing]), _TANGENCY_LIMIT, CheckKind.FIRST_ORDER)
        if kind == PERIOD and form.phase.allowance is not None:
            yield Check(
                f"limit: {form.phase.allowance.name}", worst_of(values), ENDS_LIMIT, CheckKind.PATH_CONSTRAINT
            )
