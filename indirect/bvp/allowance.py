"""Each period's multiplier of an allowance, found from that period alone.

The allowance is used up by one bang-bang control, whose switching function the multiplier shifts. Where that
function is nearly flat, a small error turns the control on or off for the whole period, and no linear model
leads back. So the trial points of Newton's method first have their multipliers set by bisection.
"""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.pmp.interior import PERIOD
from extremal.models.core.arrays import Array, Indices, evaluate
from extremal.models.core.monitor import Monitor

_SAMPLES, _BISECTIONS, _ROUNDS = 48, 50, 3
# Newton's method is left to remove an error of this share of what a period's control could use.
_LINEAR = 0.01
# The same as a share of what it leaves unused, down to an error that the checks cannot see.
_ONSET, _ROUND_OFF = 0.5, 1e-10


@lru_cache(maxsize=4)
def _response(flow: Flow) -> ca.Function:
    """The switching function, its slopes in the multiplier and the control, and the scaled use."""
    form, state = flow.form, flow.form.allowed
    (control,) = (i for i in form.bang_bang if ca.depends_on(form.rates[state], form.u[i]))
    switching, reach = flow.law.switching[control], np.ptp(form.control_bounds[:, control])
    shift = -ca.gradient(switching, form.costate[state]) * flow.scale[form.size + (state or 0)]
    curvature = ca.substitute(ca.hessian(form.penalty, form.u[control])[0], form.authority, 1) * reach
    use = ca.gradient(form.rates[state], form.u[control]) * reach / flow.scale[state]
    return flow.function("response", [flow.along(ca.vertcat(switching, shift, curvature, use))])


def _totals(periods: Indices, values: Array) -> Array:
    return np.asarray(np.bincount(periods, values), dtype=float)


class _Model:
    """What each period would use with other multipliers, from samples of the switching function."""

    def __init__(self, arc: Arc, periods: Indices, monitor: Monitor) -> None:
        spans, shares = np.diff(arc.knots), (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        flown = arc.propagate(monitor, grids := list(spans[:, None] * shares))
        flags = np.vstack([one.flags_at(grid) for one, grid in zip(flown, grids, strict=True)])
        values = evaluate(
            _response(arc.flow), np.vstack([one.samples for one in flown]), arc.constants, flags
        )[0]
        switching, slope, curvature, use = np.moveaxis(values.reshape(len(spans), _SAMPLES, -1), -1, 0)
        self._periods, self._switching, self._use = (
            periods,
            switching / -slope,
            use * spans[:, None] / _SAMPLES,
        )
        # A switch between two samples counts in proportion, as if the control were smoothed over that step.
        steps = np.abs(np.gradient(self._switching, axis=1))
        self._width = np.maximum(np.maximum(curvature / -slope, steps), 1e-15)

    def used(self, shifts: Array) -> Array:
        shares = np.clip(0.5 + (self._switching - shifts[self._periods, None]) / self._width, 0, 1)
        return _totals(self._periods, np.sum(self._use * shares, axis=1))

    def unused(self, shifts: Array) -> Array:
        return _totals(self._periods, self._use.sum(axis=1)) - self.used(shifts)

    def shifts(self, excess: Array, least: Array) -> Array:
        """The change in each multiplier, at `least` that, which would remove the `excess`."""
        wanted, reach = self.used(0 * excess) - excess, 2 * np.abs(self._switching).max() + self._width.max()
        low, high = np.maximum(least, -reach), np.maximum(least, reach)
        for _ in range(_BISECTIONS):
            over = self.used(middle := (low + high) / 2) > wanted
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        return np.asarray(low)


def rebalanced(arc: Arc, last_held: bool, monitor: Monitor) -> Arc:
    """With every period nearly within its allowance, and on it if its multiplier is positive.

    The last period's multiplier is that of an end inequality, and stays zero unless that is `last_held`.
    """
    state, interior, allowance = arc.form.allowed, arc.interior, arc.form.phase.allowance
    if state is None or interior is None or allowance is None:
        return arc
    costate, ends = arc.form.size + state, np.flatnonzero(interior.kinds == PERIOD)
    periods = np.append(0, np.cumsum(interior.kinds == PERIOD))
    firsts, least = np.append(0, ends + 1), np.append(np.zeros(len(ends)), -np.inf if last_held else 0)
    small = _LINEAR * np.diff(np.append(arc.knots[firsts], arc.span)) / max(arc.span, allowance.period)
    for _ in range(_ROUNDS):
        gains = arc.segment_ends(monitor)[:, state] - arc.nodes[:, state]
        excess, multipliers = _totals(periods, gains), -arc.nodes[firsts, costate]
        errors, model = np.where(multipliers > least, np.abs(excess), excess), None
        if arc.form.authority_events.numel() or not np.all(multipliers > 0):
            # A period may then be at the edge of its allowance, with its control hardly ever off.
            model = _Model(arc, periods, monitor)
            small = np.minimum(small, np.maximum(_ONSET * model.unused(0 * excess), _ROUND_OFF))
        wrong = (errors > small) | (multipliers < least - 1e-6)
        wrong[-1] &= last_held
        if not wrong.any():
            break
        shifts = (model or _Model(arc, periods, monitor)).shifts(excess, least - multipliers)
        multipliers, nodes = multipliers + shifts * wrong, arc.nodes.copy()
        nodes[:, costate] = np.where(wrong[periods], -multipliers[periods], nodes[:, costate])
        given, held = interior.multipliers.copy(), interior.held.copy()
        given[ends], held[ends] = multipliers[:-1], np.where(wrong[:-1], multipliers[:-1] > 0, held[ends])
        arc = replace(
            arc, nodes=nodes, interior=(interior := interior._replace(multipliers=given, held=held))
        )
    return arc
