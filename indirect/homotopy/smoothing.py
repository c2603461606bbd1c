"""From an estimate to an exact extremal: remove the smoothing, and free the end."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.indirect.bvp.equations import Shot
from extremal.indirect.bvp.shooting import ARCS, TOLERANCE, active_in, seed, shoot
from extremal.indirect.homotopy.proximal import ROUGH, descend
from extremal.indirect.multirev.angle_penalty import pin_of, spring_at
from extremal.indirect.multirev.arrival_crossing import shot_on_a_better_swing
from extremal.indirect.multirev.arrival_search import slide
from extremal.indirect.multirev.grazing import WIDE_EDGE
from extremal.indirect.multirev.revolution_count import recounted
from extremal.indirect.multirev.shadow_homotopy import clear_of_edges
from extremal.indirect.pmp.arcs import Extremal, onwards
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import compiled, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import SHARP, SHARP_EDGE, Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import Trajectory

# A control smoothing starts no higher, and goes straight to zero from the least.
_MOST_SMOOTHING = 0.2
_LEAST_SMOOTHING = 1e-6
# Where the switching function is as flat as this the arc is singular, and a smoothing this small may stay.
_SINGULAR_SMOOTHING = 1e-3
# How often in one continuation a failed step is tried again by the slower methods.
_RESCUES = 6
# Springs this many times stiffer than usual leave no flat direction.
_TIE = 300.0
_MOST_STAGES = 40


def _persist(shot: Shot, watch: Watch, tolerance: float, patience: int) -> Shot:
    """Newton's method; if that fails, descent where there is a spring; and then Levenberg and Marquardt's."""
    with suppress(Failure):
        return shoot(shot, watch, tolerance, patience)
    if shot.spring is not None:
        with suppress(Failure):
            return descend(shot, watch, tolerance, held=True)
    return shoot(shot, watch, tolerance, 2 * patience, cautious=True)


def _narrow(shot: Shot, watch: Watch, field: str, goal: float, least: float, enough: float) -> Shot:
    """Drive one `field` of the smoothing down to `goal`, by geometric steps that adapt to their success.

    From `least` the next step is to the goal. If the steps stall at `enough` or below, that will do.
    """
    factor, growth, previous, rescues = (0.1 if goal else 0.15), 2.0, None, _RESCUES
    for _ in range(_MOST_STAGES):
        value = getattr(shot.path.smoothing, field)
        if value <= goal:
            return shot
        wanted = goal if value <= least or (factor < 0.03 and goal == 0) else max(value * factor, least)
        watch.say(f"shooting with the {field} smoothing at {wanted:.1g}")
        path = onwards(previous, shot.path, field, wanted)
        try:
            rescued = factor > 0.3 and rescues > 0 and value > enough
            rescues -= rescued
            moved = (_persist if rescued else shoot)(replace(shot, path=path), watch, ROUGH, 3 if goal else 5)
        except Failure:
            factor, growth = np.sqrt(max(factor, 0.01)), 1.3
            if factor > 0.8 or value <= least:
                break
            continue
        if moved.spring is not None:
            moved = replace(moved, spring=spring_at(moved.path, moved.path.final_state))
        previous, shot, factor = shot.path, moved, max(factor**growth, 0.1 if goal else 0.02)
    left = getattr(shot.path.smoothing, field)
    if left <= enough:
        return shot
    raise Failure(f"the {field} smoothing could not be brought below {left:.1g}")


def release(shot: Shot, watch: Watch, at_once: bool = True) -> Shot:
    """Take the spring away: `at_once`, unless that fails or goes uphill, and otherwise by degrees."""
    if shot.spring is None:
        return _persist(shot, watch, TOLERANCE, 8)
    watch.say("freeing the arrival")
    tolerance = TOLERANCE if shot.path.smoothing.edge <= SHARP_EDGE else ROUGH
    ways: list[Callable[[], Shot]] = [
        lambda: shoot(replace(shot, spring=None), watch, tolerance, 2),
        lambda: slide(shot, watch, tolerance, by_turning=True),
        lambda: slide(shot, watch, tolerance),
    ]
    for way in ways[0 if at_once else 1 :]:
        with suppress(Failure):
            free = way()
            if free.path.cost <= shot.path.cost + 100 * ROUGH * shot.path.form.statement.cost_scale:
                return free
    return descend(shot, watch, tolerance, held=False)


def _unaided(shot: Shot, watch: Watch) -> Shot | None:
    """The extremal without the spring, if Newton's method goes straight to one that arrives nearby."""
    try:
        free = shoot(replace(shot, spring=None), watch, TOLERANCE, 3 if shot.path.form.switches else 2)
    except Failure:
        return None
    return free if abs(free.path.span - shot.path.span) < 1 else None


def switching_size(flow: Flow, estimate: Trajectory) -> float:
    """The smoothing that would keep a switching control between its bounds for about half of the time.

    A greater one changes the kind of solution, and is no way to the switching one.
    """
    form = flow.form
    prices = form.statement.pace * ca.mmax(form.weights)
    inputs = [form.y, form.costate, flow.law.floor, form.constants]
    function = compiled(
        "size", inputs, [ca.substitute(flow.law.switching, form.weights, 0 * form.weights) / prices]
    )
    states, costates, _ = estimate.sample(np.sort(np.random.default_rng(0).uniform(0, estimate.span, 200)))
    sizes = evaluate(function, states, costates, [0.0], form.values(Smoothing(1.0)))[0]
    return max(float(np.nanmedian(np.abs(sizes))), _SINGULAR_SMOOTHING)


def polish(flow: Flow, estimate: Trajectory, watch: Watch, steadied: bool, hasty: bool = False) -> Shot:
    """The extremal of the true problem near `estimate`; `steadied` holds its end by a spring on the way.

    A `hasty` attempt gives up at the first difficulty, for when a better estimate can be had.
    """
    given = estimate.smoothed
    controls = [given.control]
    if flow.form.switches and not given.control:
        size = min(_MOST_SMOOTHING, switching_size(flow, estimate))
        controls = [0.0, size / 10, size][: 2 if hasty else None]

    flat = flow.form.switches and controls[-1] <= 10 * _SINGULAR_SMOOTHING and not hasty
    # Rounding in the switching function, over the smoothing, must stay small beside the mean throttle.
    least = _LEAST_SMOOTHING / float(np.clip(2 * flow.form.duty, 0.2, 1))
    symmetric = steadied and is_symmetric(flow.form, estimate)

    edge = WIDE_EDGE if steadied and flow.form.statement.gate else SHARP_EDGE

    def attempt(control: float, first_edge: float = given.edge) -> Shot:
        path = seed(flow, estimate, replace(given, control=control, edge=first_edge), watch)
        path = clear_of_edges(path, watch) if first_edge < given.edge else path
        spring = spring_at(path, estimate.ends().states[1]) if steadied else None
        shot = Shot(path, active_in(flow.form, estimate), spring)
        watch.say("shooting" + (f" with the control smoothing at {control:.1g}" if control else ""))
        tolerance = TOLERANCE if path.smoothing == SHARP else ROUGH
        if not control and (free := shot_on_a_better_swing(shot, watch, tolerance)):
            return free
        if first_edge < given.edge and not flow.form.placed:
            shot = recounted(shot, watch)
        if steadied and path.smoothing == SHARP and not symmetric and (free := _unaided(shot, watch)):
            return free
        if not hasty and control == controls[-1]:
            shot = _persist(shot, watch, ROUGH, 6 if steadied else 10)
        else:
            shot = shoot(shot, watch, ROUGH, 6 if steadied else 10)
        if steadied and control and flat and not pin_of(shot.path):
            # So flat a cost has no dip on each revolution, and is easier to follow while it is still smooth.
            with suppress(Failure):
                shot = shoot(replace(shot, spring=None), watch, ROUGH, 6)
        shot = _narrow(shot, watch, "edge", edge, edge, edge)
        shot = _narrow(shot, watch, "control", 0.0, least, _SINGULAR_SMOOTHING if flat else least)
        return release(shot, watch, at_once=not symmetric and (path.smoothing != SHARP or flow.form.switches))

    if edge == WIDE_EDGE < given.edge:
        with suppress(Failure):
            return attempt(controls[0], edge)
    for control in controls[:-1]:
        with suppress(Failure):
            return attempt(control)
    return attempt(controls[-1])


def flyable(flow: Flow, estimate: Trajectory, watch: Watch) -> Extremal:
    """An exact flight near `estimate`, tied to it by springs on every arc. Its costates jump at the joins."""
    path = seed(flow, estimate, estimate.smoothed, watch)
    shot = Shot(path, active_in(flow.form, estimate), spring_at(path, estimate.ends().states[1], _TIE, _TIE))
    watch.say("shooting")
    try:
        shot = shoot(shot, watch, ROUGH)
    except Failure:
        shot = shoot(shot, watch, ROUGH, 25, cautious=True)
    return shoot(_narrow(shot, watch, "edge", SHARP_EDGE, SHARP_EDGE, SHARP_EDGE), watch).path


def coast(flow: Flow, guess: Trajectory, watch: Watch) -> Extremal:
    """The extremal near `guess` on which only the cost has a costate, so that no control is worth using."""
    form, knots = flow.form, np.linspace(0, guess.span, ARCS + 1)
    states = guess.sample(knots[:-1]).states
    costates = -form.measure(ca.gradient(form.cost, form.y), states)
    scale = np.concatenate([form.scale, form.statement.cost_scale / form.scale])
    path = Extremal(flow, knots, np.hstack([states, costates]) / scale, scale, SHARP)
    return shoot(Shot(path, active_in(form, guess)), watch).path
