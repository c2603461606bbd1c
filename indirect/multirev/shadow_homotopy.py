"""From an extremal with a wide ramp on its gate to one with the true edge."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.equations import Shot
from extremal.indirect.bvp.shooting import TOLERANCE, shoot
from extremal.indirect.homotopy.proximal import descend
from extremal.indirect.multirev.arrival_crossing import shot_on_a_better_swing
from extremal.indirect.pmp.arcs import Extremal, onwards
from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import SHARP_EDGE
from extremal.models.core.monitor import Watch

# Three steps from a wide ramp to the true one; and a residual at which the next step may follow.
_EDGE_FACTOR, _PASSING = 0.15, 1e-4
# If a step even this short fails, the solution has come to a fold, and the way on is downhill.
_SHORT_STEP, _SHORTEST_STEP = 0.3, 0.9
# A knot keeps this far from any switch, and moves by one of these amounts to do so.
_CLEARANCE = 0.12
_MOVES = np.array(sorted(np.linspace(-0.6, 0.6, 13), key=abs))


def clear_of_edges(path: Extremal, watch: Watch) -> Extremal:
    """The same path, with no knot so near a switch that the costate there could land on its other side."""
    path.fly(watch)
    places = path.knots[1:-1, None] + _MOVES * min(1.0, np.diff(path.knots).min() / 1.5)
    room = np.abs(places[..., None] - path.switches()).min(axis=2, initial=_CLEARANCE)
    chosen = room.argmax(axis=1)
    if not chosen.any():
        return path
    knots = np.concatenate([[0.0], places[np.arange(len(places)), chosen], [path.span]])
    return replace(path, knots=knots, nodes=path.scaled(knots[:-1])[0])


def _on_the_same_ramp(old: Extremal, new: Extremal, watch: Watch) -> Extremal:
    """If `old` arrives on the ramp, as is often best, `new` is made to arrive as far up its own."""
    form = old.form
    place = column(form.on_ramp - 0.5, ca.jtimes(form.on_ramp, form.y, form.rates))

    def arrival(path: Extremal) -> Array:
        path.fly(watch)
        states, _, controls = path.ends()
        return np.asarray(form.measure(place, states, controls, path.smoothing)[1])

    if abs(wanted := arrival(old)[0]) > 0.5:
        return new
    up, rate = arrival(new)
    longer = (wanted - up) / rate
    return replace(new, knots=new.knots + longer * (new.knots == new.span)) if abs(longer) < 1 else new


def sharpen(shot: Shot, watch: Watch) -> Shot:
    """Narrow a gate's ramp to its true width, by geometric steps that adapt to their success."""
    factor, previous = _EDGE_FACTOR, None
    while (edge := shot.path.smoothing.edge) > SHARP_EDGE:
        wanted = edge * factor if edge * factor**1.2 > SHARP_EDGE else SHARP_EDGE
        if (clear := clear_of_edges(shot.path, watch)) is not shot.path:
            previous, shot = None, replace(shot, path=clear)
        watch.say(f"shooting with the edge smoothing at {wanted:.1g}")
        path = _on_the_same_ramp(shot.path, onwards(previous, shot.path, "edge", wanted), watch)
        trial, tolerance = replace(shot, path=path), TOLERANCE if wanted == SHARP_EDGE else _PASSING
        try:
            try:
                moved, factor = shoot(trial, watch, tolerance, 3), max(factor**1.5, _EDGE_FACTOR)
            except Failure:
                if (other := shot_on_a_better_swing(trial, watch, tolerance)) is not None:
                    previous, shot = None, other
                    continue
                if factor < _SHORT_STEP:
                    raise
                moved = descend(trial, watch, tolerance, held=False)
            previous, shot = shot.path, moved
        except Failure:
            if (factor := np.sqrt(wanted / edge)) > _SHORTEST_STEP:
                raise Failure(f"the edge smoothing could not be brought below {edge:.1g}") from None
    return shot
