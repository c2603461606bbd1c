"""The averaged stage: from a guess to a mean path that is ready to shoot from."""

from collections.abc import Generator
from dataclasses import replace

from extremal.indirect.homotopy.smoothing import switching_size
from extremal.models.core.errors import Failure
from extremal.models.core.symmetry import is_symmetric
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.results.candidate import Leg
from extremal.strategy.context import Search
from extremal.strategy.refinement import binds
from extremal.transcription.averaged.short_period import rephased
from extremal.transcription.radau.solution import Averaged
from extremal.transcription.radau.solve import Direct, NotConverged

# Below this many, an averaged path says too little to be the only guess.
FEW_REVOLUTIONS = 5
# The free thrust of a first solve alone gives the switching function about two thirds of this size.
_FLAT = 0.075
# Smoothing and free thrust may be worth this share of what is at stake.
_BIAS = 0.1
# A saving below the first is lost in IPOPT's tolerance, and the second smoothing keeps the throttle even.
_LEAST_SAVING, _EVEN = 2e-5, 1e-3


def _delicate(search: Search, first: Averaged, arrival: float) -> tuple[Direct, Averaged, float]:
    """The solver to go on with, its path and its arrival: new ones if the switching function is flat."""
    offer = search.mission.delicate_guess
    if not (offer and search.form.switches) or binds(first) or switching_size(search.flow, first) > _FLAT:
        return search.direct, first, arrival
    search.watch.say("collocating again with a stepped throttle")
    guess, saving = offer()
    guess, level = (guess, _BIAS * saving) if saving > _LEAST_SAVING else (first, _EVEN)
    direct = search.direct.delicate(level)
    try:
        return direct, *direct.first_mean(guess, replace(first.smoothing, control=level), warm=True)
    except NotConverged as failure:
        # IPOPT wanders along the floor of the valley, and any point of that will do.
        assert isinstance(failure.path, Averaged)
        return direct, failure.path, arrival


def mean_path(search: Search, guess: Trajectory) -> Generator[Leg, None, Averaged | None]:
    """The averaged optimum near `guess`, matched to the true ends if it has enough revolutions."""
    search.watch.say("collocating the averaged problem")
    try:
        direct, path, arrival = _delicate(search, *search.direct.first_mean(guess, search.smoothing))
        path, arrival = direct.refined_mean(path, arrival)
    except Failure as failure:
        yield from search.failed(failure)
        return None
    yield Leg(search.mission, path)
    if path.span > TURN * FEW_REVOLUTIONS:
        try:
            if is_symmetric(path.form, path):
                path, arrival = rephased(path)
            path = direct.matched(path, arrival)
        except Failure as failure:
            search.watch.say(str(failure))
    return path
