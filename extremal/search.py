"""The order in which a leg is attempted: which guesses, which transcription, and what to do when one fails.

Each function yields legs as it reaches them, so that whoever listens always holds the best so far.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from extremal.indirect.continuation import best_revolution, polish, switching_size
from extremal.indirect.flow import Flow
from extremal.indirect.focus import focus
from extremal.indirect.law import NoLaw
from extremal.judge import judged, rejudged
from extremal.leg import Leg
from extremal.models.form import SHARP, Smoothing
from extremal.models.mission import Mission
from extremal.models.symmetry import is_symmetric
from extremal.models.trajectory import TURN, Trajectory
from extremal.models.watch import Failure, Watch
from extremal.transcription.collocated import Averaged, Collocated
from extremal.transcription.direct import MOST_INTERVALS, Direct, NotConverged, stretched
from extremal.transcription.errors import has_singular_arc, mesh_error
from extremal.transcription.mesh import Mesh
from extremal.transcription.program import Solver

# From this many revolutions on, an averaged path is close enough to shoot from.
MANY_REVOLUTIONS = 12
# Below this many, an averaged path says too little to be the only guess.
_FEW_REVOLUTIONS = 5
# Above this many, a revolution beside the averaged path's gains less than about 1e-5 of the cost, and none is
# tried. With switches each try costs more and gains less, so the search ends sooner.
_WALKED_REVOLUTIONS, _WALKED_SWITCHING = 3000, 300
# Above this many, collocating every revolution takes minutes, and is not tried unasked as a second way.
_AFFORDABLE_REVOLUTIONS = 400
_INTERVALS_A_REVOLUTION, _LEAST_INTERVALS = 6, 16
# Summed scaled errors: enough to shoot from, and to fly.
_SEED_TOLERANCE, _FLIGHT_TOLERANCE = 3e-4, 2e-5
# A mesh that only seeds shooting is not refined beyond this.
_SEED_INTERVALS = 1500
# The width of a gate's ramp in collocation: a few times the spacing of the nodes.
_EDGE = 0.3
# The control smoothing of a second try, when shooting fails from a path that switches.
_SOFT = 0.15
# A limit binds if it accounts for this much of the scaled cost.
_BINDING = 1e-4
# A margin that takes the limits out of play.
_LIFTED = -1e3
_MOST_CANDIDATES = 8
# Once one guess has converged, the others get only this many iterations.
_RIVAL_ITERATIONS = 80
# Optima that cannot be the best are polished for the list only if their first mesh is this small.
_LISTED_INTERVALS = 64
# The direct stage of the answer is refined up to this size, and given no more free thrust than this.
_COMPARED_INTERVALS, _COMPARED_ROUNDING = 160, 1e-4
# One optimum's cost on its first mesh may be this many times as far off as another's was.
_DOUBT = 4


@dataclass(frozen=True, eq=False)
class Search:
    """One mission, and the user's choices for it."""

    mission: Mission
    solver: Solver
    watch: Watch
    transcription: str = "auto"
    direct_only: bool = False

    @cached_property
    def direct(self) -> Direct:
        return Direct(self.mission.form, self.solver, self.watch)

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.mission.form)

    @property
    def smoothing(self) -> Smoothing:
        statement = self.mission.statement
        smoothing = Smoothing(edge=_EDGE) if statement.gate else SHARP
        return replace(smoothing, blur=float(statement.blur is not None))

    def mesh(self, span: float) -> Mesh:
        mission = self.mission
        if mission.form.phase is None:
            return Mesh.uniform(mission.mesh or 2 * _LEAST_INTERVALS)
        turns = span / TURN
        each = mission.mesh or _INTERVALS_A_REVOLUTION * (2 if mission.statement.gate else 1)
        if turns > _AFFORDABLE_REVOLUTIONS:
            each = min(each, 4)
        if turns * each > MOST_INTERVALS:
            raise Failure(
                f"{turns:.0f} revolutions would pass the mesh limit of {MOST_INTERVALS:,} intervals"
            )
        return Mesh.uniform(max(_LEAST_INTERVALS, int(np.ceil(turns * each))))

    def failed(self, failure: Failure) -> Iterator[Leg]:
        """Where a collocation that did not converge stopped, since that may be the best there is."""
        path = failure.path if isinstance(failure, NotConverged) else None
        self.watch.say(str(failure))
        yield Leg(self.mission, cause=str(failure), direct=path, stray=True)


Attempts = Generator[Leg, None, bool]


def _shoot(
    search: Search, direct: Collocated, steadied: bool, seed: Trajectory | None = None, hasty: bool = False
) -> Attempts:
    """Polish `direct`, or a `seed` made from it, and check; returns whether that gave a verified leg."""
    mission, watch, form = search.mission, search.watch, search.mission.form
    most = _WALKED_SWITCHING if form.switches or form.statement.gate else _WALKED_REVOLUTIONS
    walked = steadied and MANY_REVOLUTIONS - 1 < direct.span / TURN < most
    try:
        with watch.timing("indirect"):
            shot = polish(search.flow, seed or direct, watch, steadied, hasty)
            path = shot.path
            if path.smoothing.blur:
                path, walked = focus(best_revolution(shot, watch) if walked else path, watch), False
    except NoLaw:
        raise
    except Failure as failure:
        watch.say(str(failure))
        yield Leg(mission, direct, cause=f"shooting failed: {failure}")
        return False
    yield Leg(mission, direct, path)
    yield (first := judged(Leg(mission, direct, path), watch))
    if path.smoothing.control:
        return first.sound
    with watch.timing("indirect"):
        best = best_revolution(shot, watch) if walked else path
    if best is path:
        return first.verified
    yield (second := judged(Leg(mission, direct, best), watch))
    return first.verified or second.verified


def _fly(search: Search, path: Collocated, cause: str, limited: bool) -> Attempts:
    """Refine a collocated path until it flies and keeps its limits between the nodes too."""
    direct, margin, tolerance = replace(search.direct, rounding=0.0, stepped=True), 0.0, _FLIGHT_TOLERANCE
    # With no shooting to narrow it, a gate's ramp is put wholly on the open side.
    smoothing = Smoothing(edge=_EDGE / 2, centre=_EDGE / 4) if search.mission.statement.gate else SHARP
    try:
        search.watch.say("collocating a path that can be flown")
        mesh = search.mesh(path.span) if isinstance(path, Averaged) else path.mesh
        if path.rounding:
            path = replace(search.direct, stepped=True).full(path, mesh, smoothing, warm=True)
        if isinstance(path, Averaged) or path.smoothing != smoothing or path.form.bang_bang:
            path = direct.full(path, mesh, smoothing, warm=True)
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


def _binding(search: Search, path: Collocated) -> Attempts:
    names = " or ".join(limit.name for limit in search.mission.statement.limits if not limit.guard)
    cause = f"the {names} limit is active, and the shooting stage does not cover active path limits"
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
        yield (
            path,
            direct.again(
                path, replace(path.smoothing, control=min(_SOFT, switching_size(search.flow, path)))
            ),
            False,
        )
    if full and thorough:
        path = direct.refine(path, _SEED_TOLERANCE / 30, 2, _SEED_INTERVALS)
        yield path, path, False


def _finish(search: Search, path: Collocated, thorough: bool = True) -> Attempts:
    """Take one collocated local optimum as far as it goes; returns whether it gave a sound leg."""
    averaged, phased = isinstance(path, Averaged), path.form.phase is not None
    steadied = averaged or (phased and path.span > TURN * MANY_REVOLUTIONS)
    try:
        if not averaged and (search.direct_only or path.pressure > _BINDING):
            path = search.direct.refine(path, _SEED_TOLERANCE, 2, _SEED_INTERVALS)
        if search.direct_only:
            return (yield from _fly(search, path, "", limited=False))
        for direct, seed, hasty in _seeds(search, path, thorough):
            if direct.pressure > _BINDING:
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


def _distinct(paths: Sequence[Collocated], path: Collocated) -> bool:
    scale = path.form.statement.cost_scale
    near = 0.02 * (path.span if path.form.phase is None else min(path.span, 4 * TURN))
    return not any(
        abs(other.cost - path.cost) < 1e-4 * scale + min(mesh_error(path), 1e-2 * scale)
        and abs(other.span - path.span) < near
        for other in paths
    )


def _coarse(
    search: Search, guesses: Iterable[Trajectory], warm: bool
) -> Generator[Leg, None, list[Collocated]]:
    """The distinct local optima on a first mesh, the cheapest first."""
    direct = search.direct
    found: list[Collocated] = []
    for number, guess in enumerate(guesses, start=1):
        search.watch.say(f"collocating from guess {number}")
        try:
            path = direct.full(
                guess, search.mesh(guess.span).through(guess.switches() / guess.span), search.smoothing, warm
            )
        except Failure as failure:
            yield from search.failed(failure)
            continue
        yield Leg(search.mission, path)
        direct = replace(direct, patience=_RIVAL_ITERATIONS)
        if _distinct(found, path):
            found.append(path)
    found.sort(key=lambda path: path.cost)
    if not warm and found and found[0].rounding:
        # A first solve gives away much thrust, and more to some paths than to others.
        for rank, path in enumerate(found[:_MOST_CANDIDATES]):
            if rank == 0 or path.cost < found[0].cost:
                with suppress(Failure):
                    found[rank] = direct.again(path, path.smoothing)
    return sorted(found, key=lambda path: path.cost)


def _sharpened(search: Search, leg: Leg) -> Leg:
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


def every_revolution(search: Search, guesses: Iterable[Trajectory], warm: bool = False) -> Attempts:
    """Collocate from each guess, then polish the distinct local optima, the cheapest first."""
    mission = search.mission
    found = yield from _coarse(search, guesses, warm)
    sound: list[Leg] = []
    # How far a first mesh may misplace a cost: unknown until an extremal has measured it.
    doubt = np.inf
    for rank, path in enumerate(found[: max(_MOST_CANDIDATES, mission.optima)]):
        listed = rank < mission.optima and (mission.form.phase is None or len(path.mesh) <= _LISTED_INTERVALS)
        listed = listed and not search.direct_only
        if listed and path.pressure > _BINDING:
            yield from _unlimited(search, path)
        if not sound or path.cost - min(doubt, mesh_error(path) / 3) < min(leg.cost for leg in sound):
            legs: Iterator[Leg] = _finish(search, path, thorough=not sound)
        elif listed and path.pressure <= _BINDING:
            legs = _quietly(_shoot(search, path, steadied=False, hasty=True))
        else:
            continue
        for leg in legs:
            if leg.sound:
                sound.append(leg)
                doubt = min(doubt, _DOUBT * abs(leg.cost - path.cost) + 1e-3 * abs(leg.cost))
            yield leg
    if sound and (best := min(sound, key=lambda leg: leg.cost)).verified:
        yield _sharpened(search, best)
    return bool(sound)


def _unlimited(search: Search, path: Collocated) -> Iterator[Leg]:
    """The extremal that a limit holds `path` back from. It fails that limit, so it is only listed."""
    try:
        free = search.direct.full(path, path.mesh, path.smoothing, warm=True, margin=_LIFTED)
        free = search.direct.refine(free, _SEED_TOLERANCE, 4, _SEED_INTERVALS, _LIFTED)
    except Failure:
        return
    yield from (leg for leg in _quietly(_shoot(search, free, steadied=False)) if leg.checks)


def _quietly(attempts: Attempts) -> Iterator[Leg]:
    try:
        yield from attempts
    except NoLaw:
        return


def _mean_path(search: Search, guess: Trajectory) -> Generator[Leg, None, Averaged | None]:
    search.watch.say("collocating the averaged problem")
    try:
        path, arrival = search.direct.averaged(guess, search.smoothing)
    except Failure as failure:
        yield from search.failed(failure)
        return None
    yield Leg(search.mission, path)
    if path.span > TURN * _FEW_REVOLUTIONS:
        try:
            if is_symmetric(path.form, path):
                path, arrival = search.direct.rephased(path)
            path = search.direct.matched(path, arrival)
        except Failure as failure:
            search.watch.say(str(failure))
    return path


def _unrolled(mean: Averaged) -> list[Trajectory]:
    """The mean path with several sweeps, since each arrival revolution has a local optimum of its own."""
    turns = mean.span / TURN
    shares = (
        (0,) if turns >= 2 * MANY_REVOLUTIONS else (0, 1, -1) if mean.form.placed else (0, 1, -1, 0.5, -0.5)
    )
    return [stretched(mean, TURN * share) for share in shares if turns + share > 1]


def averaged_first(search: Search, guesses: Iterable[Trajectory], thorough: bool = True) -> Attempts:
    """Solve the averaged problem, and go on from it as the number of revolutions allows."""
    mission = search.mission
    tried: list[Collocated] = []
    for guess in guesses:
        mean = yield from _mean_path(search, guess)
        if mean is None or not _distinct(tried, mean):
            continue
        tried.append(mean)
        turns = mean.span / TURN
        shoot = search.transcription == "averaged" or (
            search.transcription == "auto" and turns >= MANY_REVOLUTIONS
        )
        if shoot and (yield from _finish(search, mean)):
            return True
        if shoot and (
            search.transcription == "averaged"
            or turns > _AFFORDABLE_REVOLUTIONS
            or search.direct_only
            or mean.pressure > _BINDING
        ):
            continue
        more = (
            islice(mission.guesses(), 3) if thorough and turns < MANY_REVOLUTIONS and mean.form.placed else ()
        )
        if (
            yield from every_revolution(
                search, chain(_unrolled(mean), more), warm=turns >= 2 * MANY_REVOLUTIONS
            )
        ):
            return True
    return False


def attempts(search: Search) -> Attempts:
    """The usual way: from the mission's own guesses, and if none leads anywhere, from its spare ones."""
    return (yield from _usual(search)) or (
        yield from every_revolution(search, search.mission.spare_guesses())
    )


def _usual(search: Search) -> Attempts:
    mission = search.mission
    if mission.mean_guesses is None:
        return (yield from every_revolution(search, mission.guesses()))
    turns = next(iter(mission.mean_guesses())).span / TURN
    if search.transcription != "averaged" and turns < _FEW_REVOLUTIONS:
        if (yield from every_revolution(search, mission.guesses())):
            return True
        return (yield from averaged_first(search, mission.mean_guesses(), thorough=False))
    if (yield from averaged_first(search, mission.mean_guesses())):
        return True
    if search.transcription != "averaged" and turns < MANY_REVOLUTIONS:
        return (yield from every_revolution(search, mission.guesses()))
    return False


def last_resort(search: Search, legs: Sequence[Leg]) -> Attempts:
    """When no extremal was verified, make the best collocated path fly."""
    paths = [
        (leg.direct, leg.cause) for leg in legs if leg.direct is not None and leg.cause and not leg.stray
    ]
    if search.direct_only or not paths or any(leg.limited for leg in legs):
        return False
    path, cause = min(paths, key=lambda pair: pair[0].cost)
    if path.form.phase is not None and path.span > TURN * _AFFORDABLE_REVOLUTIONS:
        return False
    return (yield from _fly(search, path, cause, limited=False))
