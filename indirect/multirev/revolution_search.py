"""The choice among the extremals that arrive on neighbouring revolutions.

The cost has a local minimum on each revolution, and those minima lie on a parabola.
"""

from collections.abc import Callable

import numpy as np

from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.shooting import ROUGH, shoot
from extremal.indirect.multirev.revolution_count import shifted
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Monitor
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import REVOLUTION

# Revolutions are not searched for a relative gain below this.
_LEAST_GAIN = 2e-7
_FIRST_LEAP, _LONGEST_LEAP = 2, 6
# Below this many revolutions the slope is too rough a guide, and both neighbours are tried.
_BOTH_SIDES = 100
# Below the first count the search is left to collocation. Above the second, a neighbouring revolution gains
# less than about 1e-5 of the cost.
_FEWEST, _MOST = 5, 3000
# Beyond this, a least time with an allowance is too tightly bound to its number of revolutions.
_MOST_RATIONED = 20
# With switches a try is costly, so from this many revolutions it must promise this share of the cost.
_MOST_SWITCHING, _PLAIN_GAIN = 300, 5e-5


def _gain_of_a_revolution(arc: Arc) -> float:
    """The share of the cost that one more revolution saves, to first order: the fast angle's mean costate."""
    first = arc.sample(np.linspace(0, REVOLUTION, 32, endpoint=False))
    return float(-REVOLUTION * first.costates[:, arc.form.fast_angle].mean() / arc.form.cost_scale)


def _downhill(iterate: Iterate) -> int:
    """Whether a later (1) or an earlier (-1) revolution is cheaper."""
    return -1 if _gain_of_a_revolution(iterate.only.arc) < 0 else 1


def is_worth_searching(iterate: Iterate) -> bool:
    arc = iterate.only.arc
    revolutions, form = arc.span / REVOLUTION, arc.form
    if not _FEWEST < revolutions < (_MOST_RATIONED if form.is_rationed else _MOST):
        return False
    if revolutions >= _BOTH_SIDES and is_symmetric(form, arc):
        return False  # Rotating it has already brought the transfer angle to its best.
    costly = revolutions >= _MOST_SWITCHING and (form.switches or form.phase.shadow)
    return not costly or abs(_gain_of_a_revolution(arc)) > _PLAIN_GAIN


def best_revolution(
    iterate: Iterate, release: Callable[[Iterate], Iterate], monitor: Monitor, steps: int
) -> Iterate:
    """The best extremal within so many `steps` of the arrival. `release` removes a proximal penalty."""
    many, downhill = iterate.only.arc.span >= _BOTH_SIDES * REVOLUTION, _downhill(iterate)
    found, costs, leap = {0: iterate}, {0: iterate.extremal.cost}, _FIRST_LEAP
    least_gain = _LEAST_GAIN * iterate.only.arc.form.cost_scale
    for _ in range(steps):
        best = min(costs, key=costs.__getitem__)
        if many and best and _downhill(found[best]) != downhill:
            break
        options = [
            best + side
            for side in ((downhill,) if many else (downhill, -downhill))
            if best + side not in costs
        ]
        if len(found) >= 3:
            near = sorted(found, key=lambda shift: abs(shift - best))[:3]
            parabola = np.polynomial.Polynomial.fit(near, [costs[shift] for shift in near], 2)
            reach = [best + step for step in range(-leap, leap + 1) if best + step not in costs]
            options = [
                shift for shift in sorted(reach, key=parabola) if parabola(shift) < costs[best] - least_gain
            ]
        if not options:
            break
        shift = options[0]
        nearest = min(found, key=lambda known: abs(known - shift))
        monitor.log(f"trying an arrival {abs(shift)} revolutions {'later' if shift > 0 else 'earlier'}")
        try:
            found[shift] = shoot(shifted(found[nearest], shift - nearest), monitor, ROUGH, 3)
        except Failure:
            costs[shift], leap = np.inf, 1
        else:
            costs[shift] = found[shift].extremal.cost
            if len(costs) == len(found):
                leap = min(max(leap, 2 * abs(shift - nearest)), _LONGEST_LEAP)
    for shift in sorted(found, key=costs.__getitem__)[:2]:
        if shift == 0 or costs[shift] > costs[0] - least_gain:
            break
        try:
            return min(iterate, release(found[shift]), key=lambda one: one.extremal.cost)
        except Failure:
            continue
    return iterate
