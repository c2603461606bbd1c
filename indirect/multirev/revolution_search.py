"""The choice among the extremals that arrive on neighbouring revolutions."""

import numpy as np

from extremal.indirect.bvp.equations import Shot
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.homotopy.proximal import ROUGH
from extremal.indirect.homotopy.smoothing import release
from extremal.indirect.multirev.angle_penalty import pin_of
from extremal.indirect.multirev.revolution_count import shifted
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import TURN

# Revolutions are not searched for a relative gain below this.
_LEAST_GAIN = 2e-7
_MOST_MOVES, _FIRST_LEAP, _LONGEST_LEAP = 8, 2, 6
# Below this many revolutions the slope is too rough a guide, and both neighbours are tried.
_BOTH_SIDES = 100


def gain_of_a_turn(path: Extremal) -> float:
    """The share of the cost that one more revolution saves, to first order: the phase's mean costate."""
    first_turn = path.sample(np.linspace(0, TURN, 32, endpoint=False))
    return float(-TURN * first_turn.costates[:, path.form.phase].mean() / path.form.statement.cost_scale)


def _downhill(path: Extremal) -> int:
    """Whether a later (1) or an earlier (-1) revolution is cheaper."""
    return -1 if gain_of_a_turn(path) < 0 else 1


def best_revolution(shot: Shot, watch: Watch) -> Shot:
    """Walk from the shot's arrival revolution to the best one nearby.

    The cost has a local minimum on each revolution, and those minima lie on a parabola.
    """
    many = shot.path.span >= _BOTH_SIDES * TURN
    if many and is_symmetric(shot.path.form, shot.path) and not pin_of(shot.path):
        return shot  # Turning it has already brought the sweep to its best.
    downhill = _downhill(shot.path)
    found = {0: shot}
    costs = {0: shot.path.cost}
    least_gain = _LEAST_GAIN * shot.path.form.statement.cost_scale

    leap = _FIRST_LEAP

    def visit(turns: int) -> None:
        nonlocal leap
        nearest = min(found, key=lambda known: abs(known - turns))
        watch.say(f"trying an arrival {abs(turns)} revolutions {'later' if turns > 0 else 'earlier'}")
        try:
            found[turns] = shoot(shifted(found[nearest], turns - nearest), watch, ROUGH, 3)
            costs[turns] = found[turns].path.cost
            leap = (
                min(max(leap, 2 * abs(turns - nearest)), _LONGEST_LEAP) if len(costs) == len(found) else leap
            )
        except Failure:
            costs[turns], leap = np.inf, 1

    for _ in range(_MOST_MOVES):
        best = min(costs, key=lambda turns: costs[turns])
        if many and best and _downhill(found[best].path) != downhill:
            break
        sides = (downhill,) if many else (downhill, -downhill)
        options = [best + side for side in sides if best + side not in costs]
        if len(found) >= 3:
            near = sorted(found, key=lambda turns: abs(turns - best))[:3]
            parabola = np.polynomial.Polynomial.fit(near, [costs[turns] for turns in near], 2)
            reach = [best + step for step in range(-leap, leap + 1) if best + step not in costs]
            options = [
                turns for turns in sorted(reach, key=parabola) if parabola(turns) < costs[best] - least_gain
            ]
        if not options:
            break
        visit(options[0])
    for turns in sorted(found, key=lambda turns: costs[turns])[:2]:
        if turns == 0 or costs[turns] > costs[0] - least_gain:
            break
        try:
            better = release(found[turns], watch)
        except Failure:
            continue
        return min(shot, better, key=lambda one: one.path.cost)
    return shot
