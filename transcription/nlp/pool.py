"""Solving many programs at once, each in a process of its own. Two IPOPT runs cannot share a process.

The outcomes are those of solving them one by one, so no answer depends on the number of cores.
"""

import os
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from extremal.models.core.machine.cores import on_one_core, usable_cores
from extremal.models.core.monitor import Monitor
from extremal.transcription.nlp.program import Backend, IpoptOptions, Outcome, Program

_SECONDS_A_WAIT, _IDLE_SECONDS = 0.05, 20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Beyond this many, starting the processes costs more than they save.
_MOST_WORKERS = 16


def _start_worker() -> None:
    """The caller alone hears an interrupt, and only it may write to standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)


def _solve(backend: Backend, program: Program, options: IpoptOptions) -> Outcome:
    with on_one_core():
        return backend(program, options, Monitor())


def _executor() -> Any:
    """None where one core is all there is, or this process may start no others."""
    from multiprocessing import current_process

    import loky

    workers = min(usable_cores(), loky.cpu_count(), _MOST_WORKERS)
    if workers < 2 or current_process().daemon:
        return None
    with suppress(OSError, NotImplementedError):
        return loky.get_reusable_executor(
            workers, timeout=_IDLE_SECONDS, initializer=_start_worker, env=_ONE_THREAD
        )
    return None


def start_workers() -> None:
    """So that they import what they need beside the caller's own work."""
    if (executor := _executor()) is not None:
        executor.submit(int)


def outcomes(
    backend: Backend, jobs: Iterable[tuple[Program, IpoptOptions]], monitor: Monitor
) -> Iterator[Outcome]:
    """In the order of the jobs, each of which is sent off as soon as it is made."""
    from loky import BrokenProcessPool

    if (executor := _executor()) is None:
        yield from (backend(*job, monitor) for job in jobs)
        return
    sent: list[tuple[tuple[Program, IpoptOptions], Future[Outcome]]] = []

    def awaited(job: tuple[Program, IpoptOptions], future: Future[Outcome]) -> Outcome:
        while True:
            monitor.check()
            try:
                return future.result(_SECONDS_A_WAIT)
            except TimeoutError:
                continue
            except BrokenProcessPool:
                return backend(*job, monitor)

    try:
        for job in jobs:
            monitor.check()
            sent.append((job, executor.submit(_solve, backend, *job)))
        yield from (awaited(*each) for each in sent)
    finally:
        if not all(future.done() for _, future in sent):
            executor.shutdown(kill_workers=True)
