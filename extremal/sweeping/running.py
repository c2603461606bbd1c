"""`sweep`: solve a problem at every point of a grid, each from its nearest solved neighbour."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from extremal.files.problem import Source, read_problem
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table, printable
from extremal.strategy.context import TRANSCRIPTIONS
from extremal.sweeping import store
from extremal.sweeping.cluster import connected, require_dask
from extremal.sweeping.grid import Grid, Point, read_grid
from extremal.sweeping.store import Entry
from extremal.sweeping.table import sweep_row, write_rows
from extremal.sweeping.worker import solve_point
from extremal.transcription.nlp.backends import solver_named

_POLL_SECONDS = 0.2


def _checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `solve`, with its defaults, refused here if every point would refuse them."""
    table = Table({name: value for name, value in given.items() if value is not None})
    table.allow("transcription", "nlp", "method", "time_limit", "ipopt")
    options: dict[str, Any] = {
        "transcription": table.choice("transcription", TRANSCRIPTIONS, "auto"),
        "method": table.choice("method", ("both", "direct"), "both"),
        "nlp": table.text("nlp", "casadi"),
        "time_limit": table.number("time_limit", None, positive=True),
        "ipopt": dict(given.get("ipopt") or {}),
    }
    solver_named(options["nlp"], options["ipopt"])
    return options


def next_point(
    grid: Grid, waiting: Sequence[Point], solved: Sequence[Point], taken: Sequence[Point]
) -> tuple[Point, Point | None]:
    """The waiting point nearest to a solved one, and that one.

    While none is solved, cold starts are spread out: the middle first, then the farthest from those `taken`.
    """
    from scipy.spatial import KDTree

    places = np.array([grid.place(point) for point in waiting])
    if not solved and not taken:
        return waiting[int(np.abs(places - places.mean(axis=0)).sum(axis=1).argmin())], None
    distances, nearest = KDTree([grid.place(point) for point in solved or taken]).query(places, p=1)
    if not solved:
        return waiting[int(np.argmax(distances))], None
    best = int(np.argmin(distances))
    return waiting[best], solved[np.asarray(nearest)[best]]


def _worker_count(client: Any) -> int:
    """Raises `ConnectionError` if the scheduler is gone."""
    try:
        if client.status == "running":
            return len(client.nthreads())
    except (OSError, RuntimeError, AttributeError):  # the last if the client closes during the call
        pass
    raise ConnectionError("the scheduler stopped answering; run the sweep again to go on")


def _solve_rest(
    client: Any,
    grid: Grid,
    paths: Mapping[Point, Path],
    done: Mapping[Point, Entry],
    options: Mapping[str, Any],
    log: Callable[[str], None],
) -> Iterator[tuple[Point, Entry]]:
    """Each point that is not `done`, once it is on disk.

    A worker is given one point at a time, so that each point starts from the latest neighbours. If a worker
    dies, the scheduler gives its point to another.
    """
    waiting = [point for point in grid.points if point not in done]
    solved, taken = [point for point, entry in done.items() if entry.obtained], list(done)
    running: dict[Any, tuple[Point, str]] = {}
    workers = -1
    while waiting or running:
        before, workers = workers, _worker_count(client)
        if workers != before:
            log(f"workers: {workers}" if workers else "waiting for a worker to join the scheduler")
        while waiting and len(running) < workers:
            point, neighbour = next_point(grid, waiting, solved, taken)
            waiting.remove(point)
            taken.append(point)
            files = {} if neighbour is None else store.seed(paths[neighbour])
            # Bound to the function, the problem's own text cannot be mistaken for the name of a task.
            task = partial(solve_point, grid.problem_at(point), options, files)
            source = "" if neighbour is None else f"{store.POINTS}/{paths[neighbour].name}"
            running[client.submit(task, pure=False)] = point, source
        ready = [future for future in running if future.done()]
        if not ready:
            time.sleep(_POLL_SECONDS)
        for future in ready:
            point, source = running.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # Whatever befell one point, the rest go on.
                _worker_count(client)
                cause = f"{type(error).__name__}: {error}".rstrip(".")
                message = f"The worker gave no result ({cause}). Run the sweep again to retry this point."
                yield point, Entry({"status": "failed", "message": message})
                continue
            store.keep(paths[point], outcome.files, outcome.refusal, source if outcome.warm else "", options)
            entry = store.finished(paths[point], options)
            assert entry is not None
            if entry.obtained:
                solved.append(point)
            yield point, entry


def sweep(
    problem: Source,
    vary: Mapping[str, Sequence[Any]],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Solve `problem` for every combination of the values in `vary`, and return the rows of sweep.csv.

    `vary` maps keys of the problem, such as "spacecraft.thrust" or just "thrust", to lists of values.
    The folder `out` gets sweep.csv, sweep.png and a result folder for each point; points already there are
    not solved again. `scheduler` is the address of a dask scheduler; by default this machine's cores are
    used. `options` are those of `solve`: transcription, nlp, method, time_limit (of each point) and ipopt.

    A bad key, value or option raises `InputError` before any work. A point that fails is only recorded.
    """
    from extremal.sweeping.plot import write_plot

    require_dask()
    options = _checked_options(options)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError("scheduler", "must be an address, such as tcp://HOST:8786")
    grid = read_grid(read_problem(problem), vary, options["transcription"] == "averaged")
    folder, log = Path(out), progress or (lambda _: None)
    paths = {point: folder / store.POINTS / store.point_name(grid, point) for point in grid.points}
    with store.opened(folder, grid, options["method"]):
        done = {point: entry for point, path in paths.items() if (entry := store.finished(path, options))}
        rows = {point: sweep_row(grid, point, done.get(point)) for point in grid.points}

        def write_table() -> None:
            store.publish(folder / store.TABLE, partial(write_rows, rows=list(rows.values())), log)

        write_table()
        log(f"{len(done)} of {len(rows)} points already finished" if done else f"{len(rows)} points to solve")
        try:
            if len(done) < len(rows):
                with connected(scheduler, len(rows) - len(done)) as client:
                    for point, entry in _solve_rest(client, grid, paths, dict(done), options, log):
                        done[point], rows[point] = entry, sweep_row(grid, point, entry)
                        write_table()
                        label = printable(grid.label(point))
                        log(f"{len(done)} of {len(rows)}: {label}: {entry.summary['status']}")
        finally:
            store.publish(folder / store.PLOT, partial(write_plot, grid=grid, done=done), log)
    return list(rows.values())
