"""A search among many local optima: collocate each guess coarsely on all cores, and shoot from the best few."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mission import Search
from extremal.models.core.trajectory import Path
from extremal.results.candidate import Candidate
from extremal.strategy.context import Context
from extremal.strategy.multistart import refine_optima
from extremal.transcription.radau.solution import DirectSolution

# So many families are collocated again with a tight thrust cone, before they are ranked.
_RANKED = 6


def _collocated(
    context: Context, guesses: Iterable[Path], iterations: int, warm: bool
) -> list[DirectSolution]:
    found, direct = [], replace(context.direct, iterations=iterations)
    for solution in direct.solve_each(
        ((guess, context.meshes(guess)) for guess in guesses), context.smoothing, warm
    ):
        if isinstance(solution, Failure):
            context.keep_failed(solution)
        else:
            context.candidates.append(Candidate(context.mission, solution))
            found.append(solution)
    return found


def _best_of_each_family(search: Search, solutions: Sequence[DirectSolution]) -> list[DirectSolution]:
    kept: list[DirectSolution] = []
    for solution in sorted(solutions, key=lambda solution: solution.cost):
        own = search.family(solution)
        if all(np.abs(own - search.family(other)).max() >= 1 for other in kept):
            kept.append(solution)
    return kept


def search_widely(context: Context, iterations: int) -> None:
    """A further batch of guesses is taken only while there is no answer."""
    search, guesses, tried = context.mission.search, iter(context.mission.guesses()), 0
    assert search is not None
    failure = Failure(Cause.NO_GUESS, "there is no guess to start from")
    while batch := list(islice(guesses, search.batch)):
        context.monitor.log(f"collocating from guesses {tried + 1} to {(tried := tried + len(batch))}")
        found = _best_of_each_family(search, _collocated(context, batch, iterations, False))[:_RANKED]
        if found and found[0].relaxation:
            found = _best_of_each_family(search, _collocated(context, found, iterations, True)) or found
        try:
            if found:
                return refine_optima(context, found)
            failure = Failure(Cause.NLP, f"collocation found no path from any of {tried} guesses")
            context.keep_failed(failure)
        except Failure as error:
            failure = error
    raise failure
