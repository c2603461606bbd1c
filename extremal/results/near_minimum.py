"""The checks of a linearised plan that stand in for Pontryagin's conditions and the second-order test."""

import numpy as np

from extremal.indirect.verify import first_order
from extremal.indirect.verify.repropagate import fly_samples
from extremal.models.core.mission import Check, CheckKind
from extremal.models.core.monitor import Monitor
from extremal.transcription.linearised.gap import GAP_LIMIT, Gap
from extremal.transcription.linearised.plan import Plan
from extremal.transcription.linearised.solve import Linearised

# The flight check takes this many of its own steps across the longest step of a plan, and more if that has
# more cells than this.
_STEPS_A_CELL, _MANY_CELLS = 4, 3000


def miss(plan: Plan, monitor: Monitor) -> float:
    """When its thrust is flown through the check model, in one piece."""
    knots, widths = plan.flight.knots, plan.flight.widths
    spacing = Linearised(plan.form, monitor, plan.span).spacing
    # The error along the track grows as the square of the span, and falls as the eighth power of the step.
    longest = spacing / _STEPS_A_CELL / max(1, plan.span / spacing / _MANY_CELLS) ** 0.25
    edges = np.append(0, np.cumsum(np.ceil(widths / longest)))
    return fly_samples(
        plan.form, plan.interpolated, np.interp(np.arange(edges[-1] + 1), edges, knots), monitor
    )


def joins(plan: Plan) -> Check:
    """From each step to the next."""
    jumps = np.abs(plan.flight.defects) / np.maximum(plan.form.scale, np.ptp(plan.flight.states, axis=0))
    return Check("joins", first_order.worst_of(jumps), first_order.ENDS_LIMIT, CheckKind.FEASIBILITY)


def duality_gap(plan: Plan) -> Check:
    """As a share of the cost. Any multipliers of the right signs give a true bound, so none is trusted."""
    linear, (conditions, periods, cuts) = plan.linearisation, plan.multipliers
    signed = np.all(conditions * linear.ends.signs(cuts) >= 0) and np.all(periods >= 0)
    valid = signed and all(np.linalg.norm(cut.direction) < 1 + 1e-12 for cut in cuts)
    share = abs(Gap(linear, plan.multipliers).total) / max(abs(plan.cost), 1e-300) if valid else np.inf
    return Check("gap", share, GAP_LIMIT, CheckKind.FIRST_ORDER)


def descent(plan: Plan, monitor: Monitor) -> tuple[Check, Plan | None]:
    """A small gap alone would pass a saddle. If this is one, a cheaper relaxed plan comes with the check."""
    saved, cheaper = Linearised(plan.form, monitor, plan.span).descent(plan)
    return Check("negative curvature", saved, GAP_LIMIT, CheckKind.MINIMUM), cheaper
