"""The order in which a leg is attempted: which guesses, which transcription, and what follows a failure."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from extremal.models.core.errors import Failure
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.results.candidate import Leg
from extremal.strategy.averaged import FEW_REVOLUTIONS, mean_path
from extremal.strategy.context import AFFORDABLE_REVOLUTIONS, MANY_REVOLUTIONS, Attempts, Search
from extremal.strategy.refinement import binds, finish, glance, sharpened, unlimited
from extremal.transcription.averaged.short_period import stretched
from extremal.transcription.radau.errors import mesh_error
from extremal.transcription.radau.solution import Averaged, Collocated

_MOST_CANDIDATES = 8
# Once one guess has converged, the others get only this many iterations.
_RIVAL_ITERATIONS = 80
# Optima that cannot be the best are polished for the list only if their first mesh is this small.
_LISTED_INTERVALS = 64
# One optimum's cost on its first mesh may be this many times as far off as another's was.
_DOUBT = 4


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
        if listed and binds(path):
            yield from unlimited(search, path)
        if not sound or path.cost - min(doubt, mesh_error(path) / 3) < min(leg.cost for leg in sound):
            legs: Iterator[Leg] = finish(search, path, thorough=not sound)
        elif listed and not binds(path):
            legs = glance(search, path)
        else:
            continue
        for leg in legs:
            if leg.sound:
                sound.append(leg)
                doubt = min(doubt, _DOUBT * abs(leg.cost - path.cost) + 1e-3 * abs(leg.cost))
            yield leg
    if sound and (best := min(sound, key=lambda leg: leg.cost)).verified:
        yield sharpened(search, best)
    return bool(sound)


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
        mean = yield from mean_path(search, guess)
        if mean is None or not _distinct(tried, mean):
            continue
        tried.append(mean)
        turns = mean.span / TURN
        shoot = search.transcription == "averaged" or (
            search.transcription == "auto" and turns >= MANY_REVOLUTIONS
        )
        if shoot and (yield from finish(search, mean)):
            return True
        if shoot and (
            search.transcription == "averaged"
            or turns > AFFORDABLE_REVOLUTIONS
            or search.direct_only
            or binds(mean)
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
    if search.transcription != "averaged" and turns < FEW_REVOLUTIONS:
        if (yield from every_revolution(search, mission.guesses())):
            return True
        return (yield from averaged_first(search, mission.mean_guesses(), thorough=False))
    if (yield from averaged_first(search, mission.mean_guesses())):
        return True
    if search.transcription != "averaged" and turns < MANY_REVOLUTIONS:
        return (yield from every_revolution(search, mission.guesses()))
    return False
