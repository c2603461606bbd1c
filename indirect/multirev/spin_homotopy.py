"""From an extremal of a field that is averaged over a body's spin to one of the full field.

The quick forcing is a function of time. Segments that start at fixed values of a Sundman variable move
through it with every Newton step, and the costate of time, which oscillates with it, feeds into the other
costates. With time itself as the independent variable neither happens, so the homotopy is followed there.
"""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import ArcIterate, Iterate
from extremal.indirect.bvp.shooting import TOLERANCE, shoot
from extremal.indirect.homotopy.smoothing import predicted
from extremal.indirect.homotopy.stepper import Homotopy, Move, follow
from extremal.indirect.multirev.spiral import part_of
from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.monitor import Monitor

# A solve on the way to another needs no more than this.
_PASSING = 1e-5
_SHORTEST_STEP = 0.005
_JACOBIANS = 4
# Newton's method on the length of each segment starts within a radian of an orbit, and needs no more steps.
_KNOT_STEPS = 5
# It converges quadratically, so after a step this short only round-off is left.
_CLOSE = 1e-7


@lru_cache(maxsize=2)
def _flow_in_time(problem: MayerProblem) -> Flow:
    return Flow(MayerProblem(problem.ocp.with_phase(sundman=1.0, fast_angle=None)).only)


def _times(arc: Arc) -> Array:
    index = arc.form.time_index
    return np.append(0.0, [*arc.nodes[1:, index] * arc.scale[index], arc.final_state[index]])


def _relaid(in_time: Arc, like: Arc, monitor: Monitor) -> Arc:
    """The segments of `in_time` in the flow of `like`, each as long as it takes to reach the next."""
    form, times = like.form, _times(in_time)
    arc = replace(like, nodes=in_time.nodes, smoothing=in_time.smoothing)
    for _ in range(_KNOT_STEPS):
        ends = arc.segment_ends(monitor)[:, : form.size] * form.scale
        short = (times[1:] - ends[:, form.time_index]) / form.measure(ca.SX(form.phase.sundman), ends)[:, 0]
        arc = replace(arc, knots=arc.knots + np.append(0.0, np.cumsum(short)))
        if np.abs(short).max() < _CLOSE:
            break
    return arc


def to_full_field(averaged: Iterate, monitor: Monitor, steps: int) -> Iterate:
    def correct(last: Iterate, move: Move) -> Iterate:
        trial = predicted((None, last), "spin_averaging", move.wanted)
        return shoot(trial, monitor, _PASSING if move.wanted else TOLERANCE, _JACOBIANS)

    arc = averaged.only.arc
    in_time = Arc(_flow_in_time(arc.form.problem), _times(arc), arc.nodes, arc.scale, arc.smoothing)
    homotopy = Homotopy("spin averaging", arc.smoothing.spin_averaging, 0.0, 1.0, _SHORTEST_STEP)
    full = follow(homotopy, Iterate([ArcIterate(in_time)], averaged.active), correct, monitor, steps)
    return shoot(Iterate([part_of(_relaid(full.only.arc, arc, monitor))], full.active), monitor)
