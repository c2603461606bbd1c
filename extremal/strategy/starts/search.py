"""A search among many local optima: collocate on all cores, round by round, and shoot from the best few.

From a rough guess IPOPT's first steps can leave the guess's valley for good. So each round keeps near the
last path, by a proximal penalty that weakens while it works. The dearest paths drop out as the rounds go on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mission import Search
from extremal.models.core.trajectory import REVOLUTION, Path, span_of
from extremal.results.candidate import Candidate
from extremal.strategy.context import LARGE_MESH, LEAST_PROXIMAL, STIFF_PROXIMAL, Context
from extremal.strategy.refinement import Effort
from extremal.strategy.starts.multistart import refine_optima
from extremal.transcription.nlp.pool import start_workers
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import Direct, NotConverged

# For each round: the thrust cone's relaxation, IPOPT's first barrier, and the share of a batch that goes on.
# The last holds for all the later ones.
_ROUNDS = ((0.3, 0.1, 0.7), (0.1, 0.01, 0.45), (0.02, 1e-3, 0.3), (3e-3, 1e-3, 0.25), (3e-3, 1e-3, 0.2))
_MOST_ROUNDS, _FEWEST_KEPT = 10, 3
# The penalty: its first weight, how it falls and rises, and the least before it is dropped.
_FIRST, _FALL, _RISE, _LEAST = STIFF_PROXIMAL, 10.0, 4.0, LEAST_PROXIMAL
_ITERATIONS, _FAILURES = 40, 3
# From this round on, a path is expected to gain no more than this many times what it did in its last.
_TRUSTED, _PROMISE = 2, 4.0
# Shooting can finish a descent that gains less than this share of its cost in a round.
_SLOW = 5e-3
# On a large mesh, rounds are costly. Neighbours are then compared after this many, and only the best goes on.
_COMPARED = 3
_CLIMBS = 6


@dataclass(frozen=True, eq=False)
class _Descent:
    """`path` is the last that was solved, or else a guess, and `gain` is how much its cost last changed.

    It is `settled` once no more rounds would help, and has `strayed` if a solve with no penalty has failed or
    is too costly.
    """

    path: Path
    proximal: float = _FIRST
    gain: float = np.inf
    failures: int = 0
    strayed: bool = False
    settled: bool = False

    @property
    def cost(self) -> float:
        return self.path.cost if isinstance(self.path, DirectSolution) else np.inf

    def after(self, outcome: DirectSolution | NotConverged, final: bool) -> "_Descent":
        """`final` says that the round's problem was the true one, but for the penalty."""
        if isinstance(outcome, NotConverged):
            stiffer, failures = max(self.proximal, _LEAST) * _RISE, self.failures + 1
            strayed = self.strayed or not self.proximal
            return _Descent(self.path, stiffer, self.gain, failures, strayed, failures >= _FAILURES)
        gain, weaker = abs(self.cost - outcome.cost), self.proximal / _FALL
        weaker = weaker if weaker >= _LEAST else _LEAST * self.strayed
        slow = self.strayed and self.proximal <= _LEAST * _RISE and gain < _SLOW * abs(outcome.cost)
        return _Descent(
            outcome, weaker, gain, self.failures, self.strayed, final and (slow or not self.proximal)
        )


def _best_of_each_family(search: Search, descents: Sequence[_Descent]) -> list[_Descent]:
    kept: list[_Descent] = []
    for descent in sorted((each for each in descents if np.isfinite(each.cost)), key=lambda each: each.cost):
        own = search.family(descent.path)
        if all(np.abs(own - search.family(other.path)).max() >= 1 for other in kept):
            kept.append(descent)
    return kept


def _round(context: Context, moving: Sequence[_Descent], number: int, iterations: int) -> Iterator[_Descent]:
    relaxation, barrier, _ = _ROUNDS[min(number, len(_ROUNDS) - 1)]
    final = relaxation == _ROUNDS[-1][0] or not context.mission.problem.switches

    def job(descent: _Descent) -> tuple[Direct, Path, list[Mesh]]:
        direct = replace(
            context.direct.passing(barrier, rough=descent.proximal > _LEAST * _RISE), relaxation=relaxation
        )
        limit = _ITERATIONS if descent.proximal and np.isfinite(descent.cost) else iterations
        return (
            replace(direct, proximal=descent.proximal, iterations=limit),
            descent.path,
            context.meshes(descent.path),
        )

    for descent, outcome in zip(
        moving, context.direct.solve_each(map(job, moving), context.smoothing), strict=True
    ):
        if isinstance(outcome, NotConverged):
            context.candidates.append(Candidate(context.mission, outcome.solution, converged=False))
        else:
            context.candidates.append(Candidate(context.mission, outcome))
        yield descent.after(outcome, final)


def _descended(
    context: Context,
    search: Search,
    descents: list[_Descent],
    iterations: int,
    rounds: range,
    dropped: list[_Descent],
) -> list[_Descent]:
    """The distinct optima that they lead to, the cheapest first.

    One that cannot become the best goes on only to be listed, and only while it gives no trouble. Those that
    drop out late are added to `dropped`.
    """
    for number in rounds:
        if not (moving := [descent for descent in descents if not descent.settled]):
            break
        context.monitor.log(f"collocating {len(moving)} paths, round {number + 1}")
        settled, share = (
            [each for each in descents if each.settled],
            _ROUNDS[min(number, len(_ROUNDS) - 1)][2],
        )
        ranked = _best_of_each_family(search, [*settled, *_round(context, moving, number, iterations)])
        descents = [
            each
            for rank, each in enumerate(ranked[: max(_FEWEST_KEPT, round(share * search.batch))])
            if number < _TRUSTED
            or each.cost - _PROMISE * each.gain <= ranked[0].cost
            or each.settled
            or (rank < context.mission.optima and not each.failures)
        ]
        dropped += [each for each in ranked if number >= _TRUSTED and each not in descents]
    return descents


def _climbed(
    context: Context, search: Search, found: list[_Descent], iterations: int, large: bool
) -> list[_Descent]:
    """With the neighbours of the best, for as long as they gain. Among many revolutions the steps grow."""
    steps, rounds = ([-3, 3], range(1, _COMPARED)) if large else ([-1, 1], range(1, _MOST_ROUNDS))
    iterations = min(iterations, 2 * _ITERATIONS) if large else iterations
    for _ in range(_CLIMBS):
        best = found[0]
        guesses = [path for step in steps for path in search.neighbours(best.path, step)]
        if not (starts := [_Descent(path, _FIRST / 3, strayed=large) for path in guesses]):
            break
        context.monitor.log(f"trying {' and '.join(f'{step:+}' for step in steps)} revolutions")
        reached = _descended(context, search, [replace(best, settled=True), *starts], iterations, rounds, [])
        found = _best_of_each_family(search, [*found, *reached])
        if found[0].cost >= best.cost:
            break
        gained = round((span_of(found[0].path) - span_of(best.path)) / REVOLUTION) or steps[0]
        step = gained if large else int(np.sign(gained))
        steps = [step, 2 * step]
    return found


def _collocated(
    context: Context, search: Search, guesses: list[Path], iterations: int
) -> list[list[_Descent]]:
    """The optima, and other paths to fall back on."""
    large, dropped = sum(map(len, context.meshes(guesses[0]))) > LARGE_MESH, list[_Descent]()
    starts, rounds = (
        [_Descent(guess, strayed=large) for guess in guesses],
        range(_COMPARED if large else _MOST_ROUNDS),
    )
    if found := _descended(context, search, starts, iterations, rounds, dropped):
        found = _climbed(context, search, found, iterations, large)
    if large and found:
        dropped += found[1:]
        found = _descended(context, search, found[:1], iterations, range(_COMPARED, _MOST_ROUNDS), [])
    return [found, [each for each in _best_of_each_family(search, found + dropped) if each in dropped]]


def _refined(context: Context, found: Sequence[_Descent], reserves: Sequence[_Descent]) -> None:
    """Another path is usually quicker to finish than a stubborn one, so the slower ways come last."""
    for descents, effort in ((found, Effort.USUAL), (reserves, Effort.USUAL), (found[:1], Effort.THOROUGH)):
        if paths := [each.path for each in descents if isinstance(each.path, DirectSolution)]:
            try:
                return refine_optima(context, paths, effort)
            except Failure:
                if effort == Effort.THOROUGH:
                    raise


def search_widely(context: Context, iterations: int) -> None:
    """A further batch of guesses is taken only while there is no answer."""
    search, guesses, tried = context.mission.search, iter(context.mission.guesses()), 0
    assert search is not None
    failure = Failure(Cause.NO_GUESS, "no first guess was found that joins the two ends")
    context.monitor.log("looking for first guesses")
    start_workers()
    _ = context.direct  # The integrators compile meanwhile.
    while batch := list(islice(guesses, search.batch)):
        tried += len(batch)
        failure = Failure(Cause.NLP, f"collocation found no path from any of {tried} guesses")
        found, reserves = _collocated(context, search, batch, iterations)
        if found:
            try:
                return _refined(context, found, reserves[:_FEWEST_KEPT])
            except Failure as error:
                failure = error
    context.keep_failed(failure)
    raise failure
