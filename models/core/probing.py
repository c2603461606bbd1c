"""Identities that cancellation hides from a symbolic test, tested at random points instead."""

from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import MayerPhase

_POINTS, _ROUND_OFF = 24, 1e-10
# A path constraint is differentiated no more often than this.
HIGHEST_ORDER = 4


def probe(form: MayerPhase, *expressions: ca.SX) -> list[Array]:
    """Their values at the points where all are finite. A symbol that is not the phase's is of order one."""
    random, given = np.random.default_rng(0), [form.y, form.costate, form.u, form.constants]
    known = {symbol.element_hash() for symbol in column(*given).elements()}
    others = column(
        *(s for s in ca.symvar(column(*map(ca.vec, expressions))) if s.element_hash() not in known)
    )
    y, costates, shares, rest = (
        random.uniform(0.1, 1, (_POINTS, part.numel())) for part in (*given[:3], others)
    )
    y = np.array([variable.typical for variable in form.variables]) + y * form.scale
    costates *= random.choice([-1, 1], costates.shape) * form.cost_scale / form.scale
    if form.phase.running_cost is not None:
        costates[:, -1] = -1
    lower, upper = form.control_bounds
    bounded = np.isfinite(upper - lower)
    controls = np.where(bounded, lower, 0) + shares * np.where(bounded, upper - lower, form.control_scale)
    function = compiled("probe", [*given, others], list(expressions))
    values = evaluate(function, y, costates, controls, form.values(), rest)
    finite = np.isfinite(np.hstack(values)).all(axis=1)
    return [part[finite] for part in values]


def vanishes(form: MayerPhase, expression: ca.SX, beside: ca.SX) -> bool:
    """Whether `expression` is no more than the round-off in `beside`."""
    if ca.SX(expression).is_zero():
        return True
    small, large = (np.abs(values).max(axis=1) for values in probe(form, expression, beside))
    return bool(len(small) and np.all(small <= _ROUND_OFF * np.maximum(large, np.median(large))))


@lru_cache(maxsize=64)
def order_of(form: MayerPhase, constraint: int) -> int:
    """How often a path constraint must be differentiated for a control to appear: 0 for a mixed one."""
    value = form.path_constraints[constraint].expression
    for order in range(HIGHEST_ORDER):
        sizes = ca.fabs(ca.gradient(value, form.y)) * form.scale
        if not vanishes(form, ca.gradient(value, form.u) * form.control_scale, column(value, sizes)):
            return order
        value = ca.jtimes(value, form.y, form.rates)
    return HIGHEST_ORDER


def scales_with_throttle(form: MayerPhase, expression: ca.SX, direction: ca.SX, throttle: ca.SX) -> bool:
    """Whether `expression` sees the direction only through the thrust, throttle times direction."""
    slope = ca.jacobian(expression, direction)
    return bool(ca.is_linear(expression, direction)) and vanishes(
        form, ca.vec(slope - throttle * ca.substitute(slope, throttle, ca.SX(1))), ca.vec(slope)
    )


def touchable(form: MayerPhase) -> tuple[int, ...]:
    """The path constraints that see no control, and so can be met at a single point."""
    return tuple(j for j in range(len(form.path_constraints)) if order_of(form, j) > 0)
