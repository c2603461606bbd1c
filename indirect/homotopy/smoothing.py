"""Homotopy in one field of an extremal's smoothing, and in that of its controls above all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.knots import blended
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.indirect.homotopy.stepper import Homotopy, Move, follow
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import column, compiled, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import MayerProblem, Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path

# Where the switching function is as flat as this the arc is singular, and a smoothing this small may stay.
SINGULAR_SMOOTHING = 1e-3
# The control smoothing goes straight to zero from about here.
_LEAST_SMOOTHING = 1e-6
# Steps in the logarithm. One this short that fails has met a fold or a kink, which shorter ones will not
# pass.
SHORT_STEP, SHORTEST_STEP = -math.log(0.3), -math.log(0.8)
# The first step of a homotopy, and the longest of the control smoothing's.
FIRST_STEP, _LONGEST_STEP = -math.log(0.15), -math.log(0.02)
# Such a step is handed to the slower methods this often in one homotopy.
RECOVERIES = 6
# The secant predictor goes no further than this many times the last step.
_FURTHEST = 5.0

# Takes an iterate from which Newton's method failed, and a tolerance, to the solution by slower methods.
Recover = Callable[[Iterate, float], Iterate]
# The last solution of a homotopy, after the one before it if there is one.
History = tuple[Iterate | None, Iterate]


def predicted(history: History, field: str, wanted: float) -> Iterate:
    """The last solution with that `field` of its smoothing at `wanted`, and moved on along the secant."""
    previous, last = history
    smoothing = last.extremal.smoothing
    arcs = [replace(arc, smoothing=replace(smoothing, **{field: wanted})) for arc in last.extremal.arcs]
    if previous is None:
        return last.on(arcs)
    value = getattr(smoothing, field)
    share = min(_FURTHEST, (wanted - value) / (value - getattr(previous.extremal.smoothing, field)))

    pairs = zip(arcs, previous.extremal.arcs, strict=True)
    return last.on([blended([arc, before], [1 + share, -share]) for arc, before in pairs])


def reduce_smoothing(
    iterate: Iterate,
    field: str,
    homotopy: Homotopy,
    recover: Recover,
    monitor: Monitor,
    steps: int,
    recoveries: int = RECOVERIES,
) -> Iterate:
    """Follow a geometric `homotopy` in that `field`, roughly. Any proximal penalty moves along."""

    def correct(history: History, move: Move) -> History:
        nonlocal recoveries
        trial = predicted(history, field, move.wanted)
        # Where the value reached would do, only the last step before giving up is worth the time.
        short = (move.last or (move.length < SHORT_STEP and move.value > homotopy.enough)) and recoveries > 0
        recoveries -= short
        try:
            # A switch that appears or vanishes takes more Jacobians than a smooth change.
            moved = shoot(trial, monitor, ROUGH, 3 if homotopy.goal else 5)
        except Failure:
            if not short:
                raise
            moved = recover(trial, ROUGH)
        return history[1], moved.held() if moved.regularised else moved

    start: History = (None, iterate)
    return follow(homotopy, start, correct, monitor, steps)[1]


def control_homotopy(problem: MayerProblem, start: float) -> Homotopy:
    """To bang-bang control."""
    # Round-off in the switching function, over the smoothing, must stay small beside the mean throttle.
    least = _LEAST_SMOOTHING / float(np.clip(2 * min(form.duty for form in problem.phases), 0.2, 1))
    return Homotopy(
        "control smoothing", start, 0.0, FIRST_STEP, SHORTEST_STEP, _LONGEST_STEP, True, least, least
    )


def switching_size(flows: Sequence[Flow], estimate: Path) -> float:
    """The smoothing that would keep a switching control between its bounds for about half of the time.

    A greater one changes the kind of solution, and is no way to the switching one.
    """
    sizes = []
    for flow, phase in zip(flows, estimate.phases, strict=True):
        form, law = flow.form, flow.law
        if law.switching:
            switching = ca.substitute(column(*law.switching.values()), form.weights, 0 * form.weights)
            inputs = [form.y, form.costate, form.u, law.usual, form.constants]
            size = form.explicit(switching / (form.phase.sundman * ca.mmax(form.weights)))
            samples = phase.sample(np.sort(np.random.default_rng(0).uniform(0, phase.span, 200)))
            sizes.append(
                evaluate(compiled("size", inputs, [size]), *samples, [0.0], form.values(Smoothing(1.0)))[
                    0
                ].ravel()
            )
    if not sizes:
        return 0.0
    return max(float(np.nanmedian(np.abs(np.concatenate(sizes)))), SINGULAR_SMOOTHING)
