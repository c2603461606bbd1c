"""Taking one collocated path as far as it goes: to a checked extremal, or else to a path that flies."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from extremal.indirect.homotopy.smoothing import flyable, polish, switching_size
from extremal.indirect.multirev.revolution_search import best_revolution, gain_of_a_turn
from extremal.indirect.multirev.shadow_homotopy import sharpen
from extremal.indirect.multirev.spin_homotopy import focus
from extremal.indirect.pmp.arcs import Extremal
from extremal.indirect.pmp.control_law import NoLaw
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import SHARP, SHARP_EDGE, Smoothing
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.results.candidate import Leg
from extremal.results.verification import judged, rejudged
from extremal.strategy.context import AFFORDABLE_REVOLUTIONS, EDGE, MANY_REVOLUTIONS, Attempts, Search
from extremal.transcription.radau.errors import has_singular_arc
from extremal.transcription.radau.solution import Averaged, Collocated
from extremal.transcription.radau.solve import MOST_INTERVALS

# Above this many, a revolution beside the averaged path's gains less than about 1e-5 of the cost, and none is
# tried.
_WALKED_REVOLUTIONS = 3000
# With switches a try is dear, so from this many revolutions it must promise this share of the cost.
_WALKED_SWITCHING, _PLAIN_GAIN = 300, 5e-5
# Summed scaled errors: enough to shoot from, and to fly.
_SEED_TOLERANCE, _FLIGHT_TOLERANCE = 3e-4, 2e-5
# A mesh that only seeds shooting is not refined beyond this.
_SEED_INTERVALS = 1500
# A smooth path is refined this often in the hope that it flies, before its errors are driven down.
_SMOOTH_ROUNDS = 2
# The control smoothing of a second try, when shooting fails from a path that switches.
_SOFT = 0.15
# A limit binds if it accounts for this much of the scaled cost.
_BINDING = 1e-4
# How much harder than the limit did on average a wall pushes there, at the first try and the second.
_PUSHES = (100.0, 1000.0)
# A margin that takes the limits out of play.
_LIFTED = -1e3
# The direct stage of the answer is refined up to this size, and given no more free thrust than this.
_COMPARED_INTERVALS, _COMPARED_ROUNDING = 160, 1e-4


def _worth_a_walk(path: Extremal) -> bool:
    """Whether to try the neighbouring revolutions of arrival."""
    turns, form = path.span / TURN, path.form
    if not MANY_REVOLUTIONS - 1 < turns < _WALKED_REVOLUTIONS:
        return False
    dear = turns >= _WALKED_SWITCHING and (form.switches or form.statement.gate)
    return not dear or abs(gain_of_a_turn(path)) > _PLAIN_GAIN


def _shoot(
    search: Search, direct: Collocated, steadied: bool, seed: Trajectory | None = None, hasty: bool = False
) -> Attempts:
    """Polish `direct`, or a `seed` made from it, and check; returns whether that gave a sound leg."""
    mission, watch = search.mission, search.watch
    try:
        with watch.timing("indirect"):
            shot = polish(search.flow, seed or direct, watch, steadied, hasty)
            walked = steadied and _worth_a_walk(shot.path)
            # The walk is easier while the problem is still smooth.
            if walked and (shot.path.smoothing.blur or shot.path.smoothing.edge > SHARP_EDGE):
                shot, walked = best_revolution(shot, watch), False
            path = sharpen(shot, watch).path
            path = focus(path, watch) if path.smoothing.blur else path
    except NoLaw:
        raise
    except Failure as failure:
        watch.say(str(failure))
        yield Leg(mission, direct, cause=f"shooting failed: {failure}")
        return False
    yield Leg(mission, direct, path)
    first = None
    if watch.is_limited:
        # The search beside it may use up the time, and must not leave this one unchecked.
        yield (first := judged(Leg(mission, direct, path), watch))
    with watch.timing("indirect"):
        best = best_revolution(shot, watch).path if walked and not path.smoothing.control else path
    if best is not path:
        yield (better := judged(Leg(mission, direct, best), watch))
        if better.sound:
            return True
    if first is None:
        yield (first := judged(Leg(mission, direct, path), watch))
    return first.sound


def _is_smooth(path: Collocated) -> bool:
    return not (path.form.switches or path.form.statement.gate or binds(path))


def _fly(search: Search, path: Collocated, cause: str, limited: bool) -> Attempts:
    """Refine a collocated path until it flies and keeps its limits between the nodes too."""
    direct, margin, tolerance = replace(search.direct, rounding=0.0, stepped=True), 0.0, _FLIGHT_TOLERANCE
    # With no shooting to narrow it, a gate's ramp is put wholly on the open side.
    smoothing = Smoothing(edge=EDGE / 2, centre=EDGE / 4) if search.mission.statement.gate else SHARP
    try:
        search.watch.say("collocating a path that can be flown")
        mesh = search.mesh(path.span) if isinstance(path, Averaged) else path.mesh
        if path.rounding:
            path = replace(search.direct, stepped=True).full(path, mesh, smoothing, warm=True)
        if isinstance(path, Averaged) or path.smoothing != smoothing or path.form.bang_bang:
            path = direct.full(path, mesh, smoothing, warm=True)
        # The mesh's errors are a cautious bound, and a smooth path often flies well before they say so.
        for _ in range(_SMOOTH_ROUNDS if _is_smooth(path) and not limited else 0):
            coarser, path = path, direct.raised(path, _SEED_TOLERANCE, _SEED_INTERVALS)
            if (leg := judged(Leg(search.mission, path, cause=cause), search.watch)).sound:
                yield leg
                return True
            if path is coarser:
                break
        for _ in range(6):
            large = len(path.mesh) > _SEED_INTERVALS
            if not large:
                path = direct.refine(path, tolerance, 4, 2 * _SEED_INTERVALS, margin)
            leg = judged(Leg(search.mission, path, cause=cause, limited=limited), search.watch)
            yield leg
            if leg.sound:
                return True
            breach = max(
                (c.value for c in leg.checks if c.name.startswith("limit") and not c.passed), default=0.0
            )
            margin, finer = margin + 2 * breach, path
            if not leg.checks[0].passed:
                tolerance /= 4
                finer = direct.refine(path, tolerance, 1, min(MOST_INTERVALS, 2 * len(path.mesh)), margin)
            if finer is path and not breach:
                break
            path = (
                direct.full(path, path.mesh, smoothing, warm=True, margin=margin) if finer is path else finer
            )
    except Failure as failure:
        yield Leg(search.mission, path, cause="; ".join(filter(None, [cause, str(failure)])))
    return False


def _walled(search: Search, path: Averaged, cause: str) -> Attempts:
    """Shoot with a penalty in place of the limit. That flies exactly, however many the revolutions."""
    walled, watch = replace(search, walled=True), search.watch
    soft = min(_SOFT, switching_size(search.flow, path)) / 3 if path.form.switches else 0.0
    for push in _PUSHES:
        watch.say("keeping clear of the limit with a penalty")
        try:
            seed = walled.direct.again(path, replace(path.smoothing, control=soft, wall=push * path.pressure))
            with watch.timing("indirect"):
                flown = flyable(walled.flow, seed, watch)
        except Failure as failure:
            watch.say(str(failure))
            continue
        yield (leg := judged(Leg(search.mission, path, flown, cause=cause, limited=True), watch))
        if leg.sound:
            return True
    return False


def _binding(search: Search, path: Collocated) -> Attempts:
    names = " or ".join(limit.name for limit in search.mission.statement.limits if not limit.guard)
    cause = f"the {names} limit is active, and the shooting stage does not cover active path limits"
    yield Leg(search.mission, path, cause=cause)
    if isinstance(path, Averaged) and not path.smoothing.blur and (yield from _walled(search, path, cause)):
        return True
    if isinstance(path, Averaged) and path.span > TURN * AFFORDABLE_REVOLUTIONS:
        return False
    return (yield from _fly(search, path, cause, limited=True))


def _seeds(search: Search, path: Collocated, thorough: bool) -> Iterator[tuple[Collocated, Trajectory, bool]]:
    """Ever better estimates to shoot from: the direct stage, the estimate, and whether to give up early."""
    direct, full = search.direct, not isinstance(path, Averaged)
    yield path, path, full
    for known in search.mission.seeds():
        yield path, known, True
    if full and path.form.switches:
        path = direct.refine(path, _SEED_TOLERANCE, 1, _SEED_INTERVALS)
    elif full:
        path = direct.refine(path, _SEED_TOLERANCE, 2, _SEED_INTERVALS)
        yield path, path, False
    if path.form.switches:
        search.watch.say("collocating again with a smoothed control")
        soft = replace(path.smoothing, control=min(_SOFT, switching_size(search.flow, path)))
        yield path, direct.again(path, soft), False
    if full and thorough:
        path = direct.refine(path, _SEED_TOLERANCE / 30, 2, _SEED_INTERVALS)
        yield path, path, False


def finish(search: Search, path: Collocated, thorough: bool = True) -> Attempts:
    """Take one collocated local optimum as far as it goes; returns whether it gave a sound leg."""
    averaged, phased = isinstance(path, Averaged), path.form.phase is not None
    steadied = averaged or (phased and path.span > TURN * MANY_REVOLUTIONS)
    try:
        if not averaged and (binds(path) or (search.direct_only and not _is_smooth(path))):
            path = search.direct.refine(path, _SEED_TOLERANCE, 2, _SEED_INTERVALS)
        if search.direct_only:
            return (yield from _fly(search, path, "", limited=False))
        for direct, seed, hasty in _seeds(search, path, thorough):
            if binds(direct):
                return (yield from _binding(search, direct))
            if not (hasty or phased or direct.rounding) and has_singular_arc(direct):
                cause = "the path has a singular arc, which the shooting stage does not cover"
                return (yield from _fly(search, direct, cause, limited=True))
            if (yield from _shoot(search, direct, steadied or (phased and not hasty), seed, hasty)):
                return True
    except NoLaw as failure:
        return (yield from _fly(search, path, str(failure), limited=True))
    except Failure as failure:
        yield from search.failed(failure)
    return False


def sharpened(search: Search, leg: Leg) -> Leg:
    """A verified leg with its direct stage on a finer mesh, for a closer comparison of the two."""
    assert leg.direct is not None
    try:
        finer = search.direct.refine(leg.direct, _SEED_TOLERANCE, 2, _COMPARED_INTERVALS)
        if finer.rounding and len(finer.mesh) <= _COMPARED_INTERVALS:
            finer = replace(search.direct, rounding=_COMPARED_ROUNDING).again(finer, finer.smoothing)
    except Failure:
        return leg
    compared = rejudged(leg, finer)
    return compared if compared.verified else leg


def unlimited(search: Search, path: Collocated) -> Iterator[Leg]:
    """The extremal that a limit holds `path` back from. It fails that limit, so it is only listed."""
    try:
        free = search.direct.full(path, path.mesh, path.smoothing, warm=True, margin=_LIFTED)
        free = search.direct.refine(free, _SEED_TOLERANCE, 4, _SEED_INTERVALS, _LIFTED)
    except Failure:
        return
    yield from (leg for leg in glance(search, free) if leg.checks)


def glance(search: Search, path: Collocated) -> Iterator[Leg]:
    """One quick try at the extremal of a local optimum that is only to be listed."""
    with suppress(NoLaw):
        yield from _shoot(search, path, steadied=False, hasty=True)


def binds(path: Collocated) -> bool:
    return path.pressure > _BINDING


def last_resort(search: Search, legs: Sequence[Leg]) -> Attempts:
    """When no extremal was verified, make the best collocated path fly."""
    paths = [
        (leg.direct, leg.cause) for leg in legs if leg.direct is not None and leg.cause and not leg.stray
    ]
    if search.direct_only or not paths or any(leg.limited for leg in legs):
        return False
    path, cause = min(paths, key=lambda pair: pair[0].cost)
    if path.form.phase is not None and path.span > TURN * AFFORDABLE_REVOLUTIONS:
        return False
    return (yield from _fly(search, path, cause, limited=False))
