"""From an extremal with a wide ramp on its shadow function to one with the true width."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import TOLERANCE, shoot
from extremal.indirect.homotopy.smoothing import (
    FIRST_STEP,
    SHORT_STEP,
    SHORTEST_STEP,
    History,
    Recover,
    predicted,
    reduce_smoothing,
)
from extremal.indirect.homotopy.stepper import Homotopy, Move, follow
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import TRUE_SHADOW_WIDTH
from extremal.models.core.monitor import Monitor

# A rough solution can follow a tenfold change of the width.
_ROUGH_STEP = float(np.log(10))
# A residual at which the next step may follow.
_PASSING = 1e-4
# A knot keeps this far from any switch, and moves by one of these amounts to do so.
_CLEARANCE = 0.12
_MOVES = np.array(sorted(np.linspace(-0.6, 0.6, 13), key=abs))


def clear_of_switches(arc: Arc, monitor: Monitor) -> Arc:
    """The same arc, with no knot so near a switch that the costate there could land on its other side."""
    arc.propagate(monitor)
    places = arc.knots[1:-1, None] + _MOVES * min(1.0, np.diff(arc.knots).min() / 1.5)
    room = np.abs(places[..., None] - arc.switches()).min(axis=2, initial=_CLEARANCE)
    chosen = room.argmax(axis=1) * (1 if arc.interior is None else 0)
    if not chosen.any():
        return arc
    knots = np.concatenate([[0.0], places[np.arange(len(places)), chosen], [arc.span]])
    return replace(arc, knots=knots, nodes=arc.scaled(knots[:-1])[0])


def _on_the_same_ramp(old: Arc, new: Arc, monitor: Monitor) -> Arc:
    """If `old` arrives on the ramp, as is often best, `new` is made to arrive as far up its own."""
    form = old.form
    if form.phase.shadow is None:
        return new
    place = column(form.on_ramp - 0.5, ca.jtimes(form.on_ramp, form.y, form.rates))

    def arrival(arc: Arc) -> Array:
        arc.propagate(monitor)
        states, _, controls = arc.ends()
        return np.asarray(form.measure(place, states, controls, arc.smoothing)[1])

    if abs(wanted := arrival(old)[0]) > 0.5:
        return new
    up, rate = arrival(new)
    longer = (wanted - up) / rate
    return replace(new, knots=new.knots + longer * (new.knots == new.span)) if abs(longer) < 1 else new


def narrow_roughly(iterate: Iterate, goal: float, recover: Recover, monitor: Monitor, steps: int) -> Iterate:
    """Narrow the ramp of a path that may still have a proximal penalty or a smoothed control."""
    width = iterate.extremal.smoothing.shadow_width
    homotopy = Homotopy("shadow width", width, goal, _ROUGH_STEP, SHORTEST_STEP, _ROUGH_STEP, geometric=True)
    return reduce_smoothing(iterate, "shadow_width", homotopy, recover, monitor, steps)


def narrow_fully(iterate: Iterate, recover: Recover, monitor: Monitor, steps: int) -> Iterate:
    """Narrow the ramp of a free extremal to its true width."""

    def correct(history: History, move: Move) -> History:
        previous, last = history
        arcs = [clear_of_switches(arc, monitor) for arc in last.extremal.arcs]
        if arcs != list(last.extremal.arcs):
            previous, last = None, last.on(arcs)
        trial = predicted((previous, last), "shadow_width", move.wanted)
        trial = trial.on(
            [_on_the_same_ramp(*pair, monitor) for pair in zip(arcs, trial.extremal.arcs, strict=True)]
        )
        tolerance = TOLERANCE if move.wanted == TRUE_SHADOW_WIDTH else _PASSING
        try:
            return last, shoot(trial, monitor, tolerance, 3)
        except Failure:
            if move.length >= SHORT_STEP:
                raise
        return last, recover(trial, tolerance)

    width = iterate.extremal.smoothing.shadow_width
    homotopy = Homotopy(
        "shadow width", width, TRUE_SHADOW_WIDTH, FIRST_STEP, SHORTEST_STEP / 2, FIRST_STEP, geometric=True
    )
    start: History = (None, iterate)
    return follow(homotopy, start, correct, monitor, steps)[1]
