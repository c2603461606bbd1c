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
# A geometric homotopy to zero gives up when it is this many times below its least value.
_BELOW_LEAST = 10.0


@dataclass(frozen=True)
class Homotopy:
    """A parameter that is to be lowered from `start` to `goal`.

    Steps are lengths in the parameter or, if it is `geometric`, in its logarithm. A geometric homotopy to
    zero tries to jump there once its steps have nearly grown to the longest, and after each step that ends at
    `least` or below. Where the steps stall, a value of at most `enough` will do.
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

    def after(self, value: float, step: float, arrived: bool) -> float:
        """The next value to try. `arrived` says that nothing has been tried from `value` yet."""
        jump = (arrived and value <= self.least) or step > _NEARLY * self.longest_step
        if (jump and self.geometric and not self.goal) or step >= _NEARLY * self.distance(value, self.goal):
            return self.goal
        if not self.geometric:
            return value - step
        return max(value * math.exp(-step), self.least if value > self.least else 0.0)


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
    value, step, growth, arrived = homotopy.start, homotopy.first_step, _GROWTH, True
    for _ in range(steps):
        if value <= homotopy.goal:
            break
        wanted = homotopy.after(value, step, arrived)
        monitor.log(f"homotopy: {homotopy.name} to {wanted:.2g}")
        # A failed jump to zero says nothing of the steps.
        jumps = value <= homotopy.least and wanted == homotopy.goal
        half = min(step, homotopy.first_step) if jumps else min(step, homotopy.distance(value, wanted)) / 2
        move = Move(
            value, wanted, step, half < homotopy.shortest_step or value <= homotopy.least / _BELOW_LEAST
        )
        try:
            solution = correct(solution, move)
        except Failure:
            if move.last:
                break
            step, growth, arrived = half, _WARY_GROWTH, False
        else:
            value, step, arrived = wanted, min(growth * step, homotopy.longest_step), True
    if value > max(homotopy.goal, homotopy.enough):
        raise Failure(Cause.HOMOTOPY, f"the {homotopy.name} could not be brought below {value:.2g}")
    return solution
