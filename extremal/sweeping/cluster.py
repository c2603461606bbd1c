"""The dask client of a sweep: of a given scheduler, or of processes started on this machine."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from extremal.models.core.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
# Ctrl-C reaches every process of the terminal. The sweep itself stops its workers, with no traceback.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_LOCAL_SETTINGS: dict[str, Any] = {
    # IPOPT can hold the interpreter for minutes, and the worker is not dead for that.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError("sweep", 'needs dask; in the project\'s folder, run: pip install ".[sweep]"')


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A spawned process first runs the caller's script again, which would start this sweep once more."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextmanager
def connected(scheduler: str | None, points: int) -> Iterator[Any]:
    """A client. With no scheduler given, of a process for each core, or for each point if fewer."""
    import dask.config
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            stack.enter_context(_script_hidden())
            address = stack.enter_context(
                LocalCluster(  # type: ignore[no-untyped-call]
                    n_workers=min(CPU_COUNT, points),
                    threads_per_worker=1,
                    memory_limit=None,
                    host=_LOOPBACK,
                    dashboard_address=None,
                    # Even with no dashboard the scheduler opens a web port, by default always the same one.
                    scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                    silence_logs=logging.CRITICAL,
                    preload=[_IGNORE_INTERRUPTS],
                )
            )
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                "scheduler",
                f"cannot connect to {address}: {error}; give the address that `dask scheduler` printed",
            ) from None
        yield stack.enter_context(client)
