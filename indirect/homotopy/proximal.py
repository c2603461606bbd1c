"""Shooting along valleys of the cost, where Newton's method alone goes astray.

A symmetry, a free end or time to spare leaves directions in which the cost hardly changes. A quadratic
penalty on the distance from the present path makes the problem well-conditioned there. Moving its reference
along and weakening it is the proximal-point method, which goes downhill: towards a minimum and not a saddle.
"""

from dataclasses import replace

import numpy as np

from extremal.indirect.bvp.equations import Equations, linearised, step_weights, with_stms
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.linear import inverse, sparse
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# A step downhill is solved no more closely than this.
_PASSING = 1e-5
# Multiples of the usual stiffness.
_WEAKEST, _STIFFEST = 1e-5, 1e4
# The trust region's radius, in the scaled state and costate.
_FIRST_RADIUS, _LEAST_RADIUS = 0.05, 1e-4
_JACOBIANS = 4
# The radius grows when Newton's method took fewer steps than this.
_EASY_STEPS = 6


def is_no_worse(found: Iterate, start: Iterate, slack: float = 0.0) -> bool:
    """Whether the cost has not risen by more than a rough solve leaves uncertain."""
    noise = 100 * ROUGH * start.extremal.problem.ocp.cost_scale
    return found.extremal.cost <= start.extremal.cost + noise + slack


def _penalised(iterate: Iterate, level: float, held: bool) -> Iterate:
    return iterate.held(max(level, held), level) if level or held else iterate.released()


def let_go(iterate: Iterate, monitor: Monitor, tolerance: float) -> Iterate:
    """Without an inequality that holds the path back the wrong way, which a rough solve may not notice."""
    if not any(iterate.active):
        return iterate
    equations = Equations(iterate.released(), monitor)
    wrong = equations.wrong_inequality(equations.start, tolerance)
    return replace(iterate, active=tuple(held and i != wrong for i, held in enumerate(iterate.active)))


def _weakest(
    iterate: Iterate, monitor: Monitor, held: bool, stiffest: float, radius: float
) -> tuple[float, float]:
    """The weakest penalty, down to none, that keeps Newton's first step within `radius`; and its length.

    As it weakens the step grows, until the cost curves downwards more than the penalty makes up for. The step
    then turns back, and would lead to a saddle.
    """
    (none, residual), (usual, _), (double, _) = (
        linearised(_penalised(iterate, level, held), monitor) for level in (0.0, 1.0, 2.0)
    )
    none, usual, double = map(sparse, (none, usual, double))
    weights = np.concatenate([step_weights(part.arc, part.length_weight) for part in iterate.parts])
    found, last = (stiffest, radius), None
    for level in [*np.geomspace(stiffest, _WEAKEST, int(np.log2(stiffest / _WEAKEST)) + 1), 0.0]:
        matrix = none + level * (usual - none) if level < 1 else usual + (level - 1) * (double - usual)
        step = inverse(matrix)(residual)[: len(weights)] * weights
        length = float(np.abs(step).max())
        if last is not None and (length > radius or step @ last < 0):
            break
        found, last = (float(level), length), step
    return found


def descend(iterate: Iterate, monitor: Monitor, tolerance: float, steps: int, held: bool = False) -> Iterate:
    """The extremal downhill from `iterate`: with the usual penalty on its end if `held`, or else with none.

    Each penalty is set for a step that Newton's method can be trusted to take, as in a trust-region method.
    """
    level = 1.0 if held else 0.1
    monitor.log("proximal descent")
    while True:
        try:
            iterate = shoot(_penalised(iterate, level, held), monitor, _PASSING, _JACOBIANS)
            break
        except Failure:
            if (level := 20 * level) > _STIFFEST:
                raise
    iterate, radius, passing = iterate.changed(stms=None), _FIRST_RADIUS, _PASSING
    for number in range(1, steps + 1):
        iterate = with_stms(let_go(iterate, monitor, tolerance), monitor)
        level, length = _weakest(iterate, monitor, held, min(100 * max(level, _WEAKEST), _STIFFEST), radius)
        monitor.log(f"proximal descent, step {number}")
        wanted = max(passing * min(1.0, 10 * length), tolerance) if level else tolerance
        before = monitor.iterations["indirect"]
        try:
            moved = shoot(_penalised(iterate, level, held), monitor, wanted, _JACOBIANS)
        except Failure:
            moved = None
        if moved is None or not (level or held or is_no_worse(moved, iterate, _PASSING)):
            radius, level = length / 3, max(level, 1e-2)
            if radius < _LEAST_RADIUS:
                break
        elif level:
            taken = monitor.iterations["indirect"] - before
            # A slope gentler than the tolerance moves nothing.
            passing = passing if taken else passing / 30
            iterate = moved.changed(stms=None)
            radius = max(radius, 2 * length) if taken < _EASY_STEPS else radius
        else:
            return moved
    raise Failure(Cause.DESCENT, "proximal descent found no minimum of the cost")
