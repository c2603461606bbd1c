"""The one step-size control of every homotopy: lengthen a step that works, and halve one that does not."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

_T = TypeVar("_T")

# A step grows by the first factor, and by the second once any has failed.
_GROWTH, _WARY_GROWTH = 2.0, 1.3
# A step goes on to the goal if it would cover this share of the way.
_NEARLY = 0.9


@dataclass(frozen=True)
class Homotopy:
    """A parameter that is to be lowered from `start` to `goal`.

    Steps are lengths in the parameter or, if it is `geometric`, in its logarithm. A geometric homotopy to
    zero jumps there from `least`, or from wherever its steps have nearly grown to the longest. Where the
    steps stall, a value of at most `enough` will do.
    """

    name: str
    start: float
    goal: float
    first_step: float
    shortest_step: float
    longest_step: float = math.inf
    geometric: bool = False
    least: float = 0.0
    enough: float = 0.0

    def distance(self, value: float, lower: float) -> float:
        if not self.geometric:
            return value - lower
        return math.log(value / lower) if lower else math.inf

    def after(self, value: float, step: float) -> float:
        jump = (
            self.geometric and not self.goal and (value <= self.least or step > _NEARLY * self.longest_step)
        )
        if jump or step >= _NEARLY * self.distance(value, self.goal):
            return self.goal
        return max(value * math.exp(-step), self.least) if self.geometric else value - step


class Move(NamedTuple):
    """One step of a homotopy. `length` is what the stepper trusts; if the `last` fails, it gives up."""

    value: float
    wanted: float
    length: float
    last: bool


def follow(
    homotopy: Homotopy, solution: _T, correct: Callable[[_T, Move], _T], monitor: Monitor, steps: int
) -> _T:
    """Carry `solution` from the start to the goal, within so many `steps`.

    `correct` takes the solution at one value to the next, or raises `Failure`.
    """
    value, step, growth = homotopy.start, homotopy.first_step, _GROWTH
    for _ in range(steps):
        if value <= homotopy.goal:
            break
        wanted = homotopy.after(value, step)
        monitor.log(f"homotopy: {homotopy.name} to {wanted:.2g}")
        half = min(step, homotopy.distance(value, wanted)) / 2
        move = Move(value, wanted, step, half < homotopy.shortest_step or value <= homotopy.least)
        try:
            solution = correct(solution, move)
        except Failure:
            if move.last:
                break
            step, growth = half, _WARY_GROWTH
        else:
            value, step = wanted, min(growth * step, homotopy.longest_step)
    if value > max(homotopy.goal, homotopy.enough):
        raise Failure(Cause.HOMOTOPY, f"the {homotopy.name} could not be brought below {value:.2g}")
    return solution
