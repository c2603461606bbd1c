"""The ways in which a solve can go wrong. Code tells them apart by `Cause`, and never by their text."""

from enum import StrEnum
from typing import NamedTuple


class InputError(ValueError):
    """Bad input: the dotted key (or the file) at fault, and the cause."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        # Control characters from a file must not reach the terminal.
        text = f"{self.key}: {self.cause}"
        return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class DurationTooShort(InputError):
    """The duration is below a least time that is proved to be the global one."""


class Cause(StrEnum):
    """Why a step did not work. The values are those of result.json."""

    NO_GUESS = "no-guess"
    OUT_OF_REACH = "out-of-reach"
    NLP = "nlp-not-converged"
    MESH_LIMIT = "mesh-limit"
    UNSUPPORTED_OPERATION = "unsupported-operation"
    INTEGRATION = "integration-failed"
    NOT_FINITE = "not-finite"
    LINEAR_ALGEBRA = "linear-algebra"
    NEWTON = "newton-stalled"
    SINGULAR_JACOBIAN = "singular-jacobian"
    ACTIVE_SET = "no-active-set"
    HOMOTOPY = "homotopy-stalled"
    DESCENT = "descent-stalled"
    SHOOTING = "shooting-failed"
    CHECKS = "checks-failed"
    SADDLE = "saddle"
    EARLIER_ARRIVAL = "earlier-arrival"
    TOO_SHORT = "too-short"
    UNBOUNDED = "unbounded"
    NO_CONTROL_LAW = "no-control-law"
    COUPLED = "coupled-controls"
    ACTIVE_CONSTRAINT = "active-constraint"
    SINGULAR_ARC = "singular-arc"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"
    MEMORY = "out-of-memory"
    INTERNAL = "internal-error"

    @property
    def out_of_scope(self) -> bool:
        """Whether it is a property of the problem that the indirect method does not cover."""
        return self in (Cause.NO_CONTROL_LAW, Cause.ACTIVE_CONSTRAINT, Cause.SINGULAR_ARC)


class Reason(NamedTuple):
    """A cause, and a clause that gives it to the user."""

    cause: Cause
    message: str


class _Setback(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(cause, message)
        self.reason = Reason(cause, message)

    def __str__(self) -> str:
        return self.reason.message


class Failure(_Setback):
    """One step did not work, and another may follow."""


class Stopped(_Setback):
    """The whole solve must end: the time limit was reached, or the user interrupted."""
