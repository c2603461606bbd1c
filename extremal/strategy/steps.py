"""What a step of the strategy is, and the one loop that runs steps."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from extremal.models.core.errors import Cause, Failure, InputError, Reason, Stopped
from extremal.models.core.monitor import Monitor


@dataclass(eq=False)
class Task(ABC):
    """Something to be achieved, and how far it has come. `reasons` are those of its steps that failed."""

    reasons: list[Reason] = field(default_factory=list, kw_only=True)

    @property
    @abstractmethod
    def done(self) -> bool: ...

    def failure(self) -> Failure:
        """What to raise if it was not done."""
        return Failure(*(self.reasons or [Reason(Cause.NO_GUESS, "no step of the strategy applies")])[-1])


_T = TypeVar("_T", bound=Task)


class Budget(NamedTuple):
    """The most work that a step may do, in a unit that is the same on every machine."""

    limit: int
    unit: str


@dataclass(frozen=True)
class Step(Generic[_T]):
    """For one kind of `task`: if it `applies`, `run` is given the task and the budget's limit.

    `run` advances the task, or raises `Failure`, or raises `Unneeded` if it finds nothing to do.
    """

    task: type[_T]
    name: str
    applies: Callable[[_T], object]
    run: Callable[[_T, int], None]
    budget: Budget


class Unneeded(Exception):
    """The step looked, and found that there is nothing for it to do."""


Strategy = Sequence[Step[Any]]


def pursue(strategy: Strategy, task: Task, monitor: Monitor) -> bool:
    """Run each step for that kind of task in turn, if it applies, until the task is done."""
    for step in strategy:
        if task.done:
            break
        if step.task is type(task) and step.applies(task):
            _run(step, task, monitor)
    return task.done


def _run(step: Step[Any], task: Task, monitor: Monitor) -> None:
    with monitor.tracing(step.name) as entry:
        try:
            step.run(task, step.budget.limit)
            entry.outcome = "succeeded"
        except Unneeded:
            entry.outcome = "unneeded"
        except Failure as failure:
            entry.outcome, entry.reason = "failed", failure.reason
        except np.linalg.LinAlgError as error:
            # LAPACK's way of saying that a trial point has overflowed.
            if error is monitor.listener_error:
                raise
            entry.outcome, entry.reason = (
                "failed",
                Reason(Cause.LINEAR_ALGEBRA, f"a matrix could not be factorised ({error})"),
            )
        except Stopped as stop:
            entry.reason = stop.reason
            raise
        except Exception as error:
            if (
                isinstance(error, InputError | MemoryError)
                or error is monitor.listener_error
                or os.environ.get("EXTREMAL_RAISE")
            ):
                raise
            message = f'the step "{step.name}" met an internal error ({type(error).__name__}: {error})'
            entry.outcome, entry.reason = "failed", Reason(Cause.INTERNAL, message)
            monitor.warn(
                f"T{message[1:]}. The search went on without it. "
                "Set EXTREMAL_RAISE=1 to see where, and please report it."
            )
    if entry.reason:
        task.reasons.append(entry.reason)
