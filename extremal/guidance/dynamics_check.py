"""The check that a table of rows follows from Newton's law under the thrust that it states."""

import casadi as ca
import numpy as np

from extremal.indirect.integrate.midpoint import EIGHTH_ORDER, SIXTH_ORDER, extrapolated
from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.mission import Check
from extremal.models.core.ocp import CheckModel
from extremal.models.core.trajectory import Tabulated

# Shares of what full thrust does. The thrust is taken as linear between rows, which is wrong by about
# 0.5% on the whole, and by up to 0.2 in a step where it turns abruptly.
_WHOLE_LIMIT, _WORST_LIMIT = 0.02, 0.4
# A change of velocity below this share of the speed, in one radian, is lost in the integrators' errors.
_RESOLVED = 1e-7
_ROUNDING = 1e-12


def _step_miss(form: MayerPhase, check_model: CheckModel, substeps: tuple[int, ...]) -> ca.Function:
    """(step in s, a row, the next row, constants) -> the miss, in radians of full thrust.

    A row is the check model's position, velocity, propellant and clock, then the thrust vector and its
    length.
    """
    constants, throttle = form.constants, form.u[3]
    # The motion sees only the thrust vector, and the mass only the throttle.
    moving, burning = (
        ca.substitute(check_model.rates, column(throttle, form.authority), column(x, 1))
        for x in (1, throttle)
    )
    rates = ca.Function("rates", [check_model.states, form.u, constants], [column(moving[:6], burning[6:])])
    step, first, second = ca.SX.sym("step"), ca.SX.sym("first", 12), ca.SX.sym("second", 12)
    start, change = first[:8], second[8:] - first[8:]
    flown = extrapolated(lambda y, x: step * rates(y, first[8:] + x * change, constants), start, substeps)
    gap = flown - second[:8]
    coasting, pushed = (rates(start, column(0, level, 0, level), constants) for level in (0, 1))
    radius, speed = ca.norm_2(start[:3]), ca.norm_2(start[3:6])
    effect = ca.fmax(ca.norm_2((pushed - coasting)[3:6]) / speed, _RESOLVED)
    relative = column(gap[:3] / radius, gap[3:6] / speed, gap[7] / coasting[7])
    miss = ca.fmax(ca.norm_2(relative) / effect, ca.fabs(gap[6]) / pushed[6])
    return compiled("miss", [step, first, second, constants], [miss])


def dynamics_checks(form: MayerPhase, path: Tabulated) -> list[Check]:
    """Fly from each row to the next in the Cartesian check model, and compare.

    The miss in position, velocity, mass and time is a share of what full thrust does: over the whole
    flight for the sum of the misses, and over the widest step between rows for the worst of them.
    """
    check_model, steps = form.phase.check_model, np.diff(path.knots)
    assert check_model is not None
    if not len(steps):
        return []
    level = form.u[3] * (form.authority if form.phase.shadow else 1)
    rows = form.measure(column(check_model.state_map, level * form.u[:3], level), path.states, path.controls)
    misses = np.full(len(steps), np.inf)
    # The eighth order is used where the sixth may be what misses.
    for substeps in (SIXTH_ORDER, EIGHTH_ORDER):
        unsure = np.flatnonzero(misses > _WHOLE_LIMIT / 2 * steps.max())
        pairs = steps[unsure, None], rows[unsure], rows[unsure + 1]
        misses[unsure] = evaluate(_step_miss(form, check_model, substeps), *pairs, form.values())[0][:, 0]
    if not (np.isfinite(rows).all() and np.isfinite(misses).all() and steps.min() > 0):
        return [Check("flight", np.inf, _WHOLE_LIMIT)]
    beyond = max(
        np.linalg.norm(rows[:, 8:11], axis=1).max() - 1, rows[:, 11].max() - 1, -rows[:, 11].min(), 0
    )
    return [
        Check("flight", float(misses.sum() / path.span), _WHOLE_LIMIT),
        Check("flight: worst step", float(misses.max() / steps.max()), _WORST_LIMIT),
        Check("thrust bound", abs(float(beyond)), _ROUNDING),
    ]
