"""The tuned integrator: heyoka's compiled Taylor series, on SIMD batches and two threads."""

import copy
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import casadi as ca
import heyoka as hy
import numpy as np

from extremal.indirect.integrate.ode import Crossing, Integrator, Ode, Propagation
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor, in_background
from extremal.models.core.translate import translate

# Steps, and seconds of compiling, between looks at the clock.
_STEPS_A_CALL, _SECONDS_A_WAIT = 2000, 0.1
# A regular trajectory needs a few steps a stride, and a few hundred where the thrust flips.
_STEPS_A_STRIDE = 1000
# Less work than this, in strides times equations, is not worth a thread.
_WORK_FOR_A_THREAD = 2000
# A Taylor series passes through |x| at 0 as if it were x. The pole of this much times 1/|x| stops it there.
_KINK_WEIGHT = 1e-9
# heyoka's time runs in units of about a stride, and an event is blind for this long after it has occurred.
# Its own choice can be shorter than a step that changes a large state, or longer than a short burn.
_COOLDOWN = 3e-10
# The default level, 3, compiles for half as long again, and its code is no faster.
_COMPILER = {"compact_mode": True, "opt_level": 2}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(hy, name)
    for name in (
        *("sqrt", "exp", "log", "erf", "atan2", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}

hy.set_logger_level_error()


def _on_event(event: int) -> Callable[[Any, int, int], bool]:
    def callback(core: Any, direction: int, lane: int) -> bool:
        core.cross(event, direction, lane)
        return True

    return callback


class Taylor(Integrator):
    """Adaptive Taylor integration; events are located as the roots of their own series."""

    def __init__(self, ode: Ode, tolerance: float, lanes: int) -> None:
        super().__init__(ode)
        self._lanes = lanes
        self._size = ode.state.numel()
        sentinel = [_KINK_WEIGHT * ca.sum1(1 / ode.kinks)] if ode.kinks.numel() else []
        unit = ca.SX.sym("unit")
        rates = unit * column(ode.rates, *sentinel)
        # What depends on constants alone is worked out beforehand, or each product would be a convolution.
        inputs = column(ode.constants, unit, ode.flags)
        both, symbols, hoisted = ca.extract_parametric(
            ca.cse(column(rates, ode.events)), inputs, {"extract_trivial": True}
        )
        self._parameters = compiled("parameters", [ode.constants, unit, ode.flags], [column(*hoisted)])
        variables = [hy.expression(f"z{i}") for i in range(rates.numel())]
        (expressions,) = translate(
            compiled("system", [ode.state, column(*symbols)], [both]),
            [variables, [hy.par[i] for i in range(len(symbols))]],
            _OPERATIONS,
            hy.expression,
        )
        events = [
            hy.t_event_batch(e, callback=_on_event(i), cooldown=_COOLDOWN)
            for i, e in enumerate(expressions[len(variables) :])
            if ca.depends_on(ode.events[i], ode.state)
        ]
        system, blank = list(zip(variables, expressions, strict=False)), np.zeros((len(variables), lanes))
        self._compiling = in_background(
            lambda: hy.taylor_adaptive_batch(system, blank, tol=tolerance, t_events=events, **_COMPILER)
        )
        self._cores: list[Any] = []

    def run(
        self,
        starts: Array,
        spans: Array,
        constants: Array,
        monitor: Monitor,
        grids: Sequence[Array] | None = None,
    ) -> list[Propagation]:
        while not self._cores:
            with suppress(TimeoutError):
                self._cores.append(self._compiling.result(_SECONDS_A_WAIT))
                break
            monitor.check()
        batches = [range(i, min(i + self._lanes, len(starts))) for i in range(0, len(starts), self._lanes)]
        long = spans.sum() * self._size > _WORK_FOR_A_THREAD * self.ode.stride
        workers = min(len(batches), os.cpu_count() or 1) if long else 1
        self._cores += [copy.deepcopy(self._cores[0]) for _ in range(workers - len(self._cores))]

        def work(worker: int) -> dict[int, Propagation]:
            propagations: dict[int, Propagation] = {}
            for batch in batches[worker::workers]:
                rows = np.resize(batch, self._lanes)
                grid = None if grids is None else [grids[row] for row in rows]
                done = self._run_batch(
                    self._cores[worker], starts[rows], spans[rows], constants, monitor, grid
                )
                propagations.update(zip(batch, done, strict=False))
            return propagations

        with ThreadPoolExecutor(workers) as pool:
            others = [pool.submit(work, worker) for worker in range(1, workers)]
            found = work(0)
            for other in others:
                found |= other.result()
        return [found[row] for row in range(len(starts))]

    def _run_batch(
        self,
        core: Any,
        starts: Array,
        spans: Array,
        constants: Array,
        monitor: Monitor,
        grids: list[Array] | None,
    ) -> list[Propagation]:
        size, unit = self._size, 2.0 ** np.round(np.log2(max(min(spans.max(), self.ode.stride), 1e-300)))
        crossings = [[Crossing(0.0, tuple(flags))] for flags in self.flags(starts, constants)]
        known: dict[tuple[float, ...], Array] = {}
        state, parameters, time = core.state, core.pars, core.time

        def adopt(lane: int) -> None:
            flags = crossings[lane][-1].flags
            if flags not in known:
                known[flags] = evaluate(self._parameters, constants, [unit], flags)[0][0]
            parameters[:, lane] = known[flags]

        def cross(event: int, direction: int, lane: int) -> None:
            before = crossings[lane][-1].flags
            if direction and before[event] != (direction > 0):
                if self.ode.jumps:
                    state[:size, lane] = self.jump(event, state[:size, lane], constants, before)
                after = (*before[:event], float(direction > 0), *before[event + 1 :])
                crossings[lane].append(Crossing(float(unit * time[lane]), after))
                adopt(lane)

        core.cross = cross
        core.set_time(0.0)
        if core.with_events:
            core.reset_cooldowns()
        state[:size], state[size:] = starts.T, 0.0
        for lane in range(self._lanes):
            adopt(lane)
        if not (np.isfinite(starts).all() and np.isfinite(parameters).all()):
            raise Failure(Cause.NOT_FINITE, "the equations are not finite at the start of a segment")
        most_steps = int(_STEPS_A_STRIDE * (4 + spans.max() / self.ode.stride))
        samples = [np.zeros((0, size))] * self._lanes
        if grids is not None:
            samples = _sample(core, [grid / unit for grid in grids], most_steps)
        for _ in range(most_steps // _STEPS_A_CALL):
            monitor.check()
            core.propagate_until(np.maximum(spans / unit, time), max_steps=_STEPS_A_CALL)
            if _arrived(core):
                ends = state[:size].T.copy()
                return [Propagation(ends[i], samples[i][:, :size], crossings[i]) for i in range(self._lanes)]
        raise Failure(
            Cause.INTEGRATION,
            "the integration needs too many steps: the path is nearly singular, or the control chatters",
        )


def _arrived(core: Any) -> bool:
    outcomes = [result[0] for result in core.propagate_res]
    if hy.taylor_outcome.err_nf_state in outcomes:
        raise Failure(Cause.INTEGRATION, "the integration blew up")
    return all(outcome == hy.taylor_outcome.time_limit for outcome in outcomes)


def _sample(core: Any, grids: list[Array], most_steps: int) -> list[Array]:
    """The states on each lane's grid. heyoka wants grids of one length that rise strictly from 0."""
    uniques = [np.unique(np.append(0.0, grid), return_inverse=True) for grid in grids]
    count = 1 + max(len(points) for points, _ in uniques)
    padded = []
    for points, _ in uniques:
        crumb = 4 * np.spacing(max(points[-1], 1e-3))
        padded.append(np.append(points, points[-1] + crumb * np.arange(1, 1 + count - len(points))))
    states = core.propagate_grid(np.column_stack(padded), max_steps=most_steps)[-1]
    if not _arrived(core):
        raise Failure(Cause.INTEGRATION, "the integration needs too many steps")
    return [states[back[1:], :, lane] for lane, (_, back) in enumerate(uniques)]
