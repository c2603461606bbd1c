"""From an extremal of the blurred problem to one of the true problem.

The quick forcing is a function of time. Arcs that start at fixed values of a Sundman variable move through it
with every Newton step, and the costate of time, which swings with it, feeds into the other costates. With
time itself as the independent variable neither happens, so the blur is removed there.
"""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.bvp.equations import Shot
from extremal.indirect.bvp.shooting import TOLERANCE, active_in, shoot
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form
from extremal.models.core.monitor import Watch

# A solve on the way to another needs no more than this.
_ROUGH = 1e-5
_LEAST_STEP = 0.005
_PATIENCE = 4
# Newton's method on the length of each arc starts within a radian of an orbit, and needs no more steps.
_KNOT_STEPS = 5
# It converges quadratically, so after a step this short only rounding is left.
_CLOSE = 1e-7


@lru_cache(maxsize=2)
def _clocked(form: Form) -> Flow:
    """The flow of the same problem in time."""
    return Flow(Form(replace(form.statement, pace=1.0, phase=None)))


def _times(path: Extremal) -> Array:
    index = path.form.time_index
    return np.append(0.0, [*path.nodes[1:, index] * path.scale[index], path.final_state[index]])


def _relaid(timed: Extremal, like: Extremal, watch: Watch) -> Extremal:
    """The arcs of `timed` in the flow of `like`, each as long as it takes to reach the next."""
    form, times = like.form, _times(timed)
    path = replace(like, nodes=timed.nodes, smoothing=timed.smoothing)
    for _ in range(_KNOT_STEPS):
        ends = np.array([course.end for course in path.fly(watch)])[:, : form.size] * form.scale
        paces = form.measure(ca.SX(form.statement.pace), ends)[:, 0]
        short = (times[1:] - ends[:, form.time_index]) / paces
        path = replace(path, knots=path.knots + np.append(0.0, np.cumsum(short)))
        if np.abs(short).max() < _CLOSE:
            break
    return path


def focus(blurred: Extremal, watch: Watch) -> Extremal:
    """Take the blur away: at once if that works, or else by steps that adapt to their success."""
    timed = replace(blurred, flow=_clocked(blurred.form), knots=_times(blurred), centred=False)
    shot, step = Shot(timed, active_in(blurred.form, blurred)), 1.0
    while blur := shot.path.smoothing.blur:
        wanted = max(0.0, blur - step)
        watch.say(f"shooting with the blur at {wanted:.2g}")
        path = replace(shot.path, smoothing=replace(shot.path.smoothing, blur=wanted))
        try:
            shot = shoot(replace(shot, path=path), watch, _ROUGH if wanted else TOLERANCE, _PATIENCE)
            step *= 3
        except Failure:
            step = (blur - wanted) / 5
            if step < _LEAST_STEP:
                raise Failure(f"the blur could not be brought below {blur:.2g}") from None
    return shoot(Shot(_relaid(shot.path, blurred, watch), shot.active), watch).path
