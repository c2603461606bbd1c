"""How a long computation reports progress, records its steps and learns that it must stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeVar

from extremal.models.core.errors import Cause, InputError, Reason, Stopped

_T = TypeVar("_T")
_SECONDS_A_WAIT = 0.05


@dataclass
class TraceEntry:
    """One step of the strategy. `depth` counts the steps that it ran within."""

    name: str
    depth: int
    outcome: Literal["succeeded", "unneeded", "failed", "stopped"] = "stopped"
    reason: Reason | None = None
    seconds: float = 0.0


class Monitor:
    """The deadline, the progress line, the trace and the time spent in each stage of one solve.

    `listener_error` is what the user's own `log` raised, if it did. `integrator` names the slowest that ran.
    """

    def __init__(self, time_limit: float | None = None, log: Callable[[str], None] | None = None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError("time_limit", "must be a positive number of seconds")
        self._listener = log
        self._doing = ""
        self._depth = 0
        self.listener_error: Exception | None = None
        self.integrator: str | None = None
        self.warnings: list[str] = []
        self.trace: list[TraceEntry] = []
        self.seconds: dict[str, float] = {}
        self.iterations: dict[str, int] = {}
        self._started = time.monotonic()
        self._time_limit = time_limit
        self._deadline = math.inf if time_limit is None else time_limit
        self._interrupted = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def has_time_limit(self) -> bool:
        return self._time_limit is not None

    @property
    def remaining(self) -> float:
        return self._deadline - self.elapsed

    def grant(self, seconds: float, share: float) -> None:
        """After a stop, allow that much more time, but no more than that `share` of any time limit."""
        self._deadline = self.elapsed + min(seconds, share * (self._time_limit or math.inf))
        self._interrupted = False

    def log(self, text: str) -> None:
        self._doing = text
        if self._listener:
            try:
                self._listener(text)
            except Exception as error:
                self.listener_error = error
                raise

    def warn(self, text: str) -> None:
        """Each text counts once, and an empty one not at all."""
        if text and text not in self.warnings:
            self.warnings.append(text)

    def interrupt(self) -> None:
        self._interrupted = True

    def reason_to_stop(self) -> Reason | None:
        if self._interrupted:
            return Reason(Cause.INTERRUPTED, "the run was interrupted")
        if self.remaining < 0:
            last = f" (last step: {self._doing})" if self._doing else ""
            return Reason(
                Cause.TIME_LIMIT,
                f"the time limit of {self._time_limit or self._deadline:g} s was reached{last}",
            )
        return None

    def check(self) -> None:
        if reason := self.reason_to_stop():
            raise Stopped(*reason)

    def result_of(self, future: Future[_T]) -> _T:
        """Wait for it, unless there is a reason to stop first."""
        while not wait([future], _SECONDS_A_WAIT).done:
            self.check()
        return future.result()

    def count(self, stage: str, iterations: int = 1) -> None:
        self.iterations[stage] = self.iterations.get(stage, 0) + iterations

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.monotonic() - began

    @contextmanager
    def tracing(self, name: str) -> Iterator[TraceEntry]:
        """A new entry of the trace, which is timed. The caller gives it its outcome."""
        entry, began = TraceEntry(name, self._depth), time.monotonic()
        self.trace.append(entry)
        self._depth += 1
        try:
            yield entry
        finally:
            self._depth -= 1
            entry.seconds = time.monotonic() - began


def in_background(work: Callable[[], _T]) -> Future[_T]:
    """Start `work` on a thread. That pays where it runs without Python's lock; it must make no symbols."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


@contextmanager
def interruptible(monitor: Monitor) -> Iterator[None]:
    """Turn a first interrupt or termination signal into a request to stop; a second acts as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def request_stop(*_: object) -> None:
        monitor.interrupt()
        restore()

    for number in usual:
        signal.signal(number, request_stop)
    try:
        yield
    finally:
        restore()
