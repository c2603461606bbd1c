"""The fast integrator: Picard's iteration on Lobatto points, compiled for this machine's vector unit."""

import ctypes
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Crossing, Integrator, Ode, Propagation, wrapped
from extremal.indirect.integrate.stepping import ARRAYS, ATTEMPTS, REALS, WHOLES, Outcome, stepper
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.machine.cores import usable_cores
from extremal.models.core.machine.kernel import BLOCK, kernel, require_supported, work_size
from extremal.models.core.monitor import Monitor, in_background

# A regular trajectory needs a few steps a stride, and a few hundred where the thrust flips.
_STEPS_A_STRIDE, _SPARE_STRIDES = 500, 12
# Less work than this, in strides times equations, is not worth a thread.
_WORK_FOR_A_THREAD = 2000
# The last terms of a rate's series may be this share of the rate, which is still above their round-off. The
# state within the step is then a thousand times as exact, and at its end exact to round-off.
_TAIL = 3e-10
# The error within a step is this share of its length times those terms.
_INTEGRAL_OF_TAIL = 0.005
# Picard's iteration always errs the same way, so it is taken to this share of the tolerance.
_ITERATION = 0.01
# A kink is seen if its reciprocal is resolved to this.
_KINK_TAIL = 1e-4


class _Workspace:
    """The arrays of `stepping.ARRAYS`, in one piece that starts on a cache line."""

    def __init__(self, sizes: dict[str, int], kernel_address: int) -> None:
        edges = np.cumsum([0, *(-(-sizes[name] // 8) * 8 for name in ARRAYS)])
        memory = np.zeros(edges[-1] + 8)
        memory = memory[-memory.ctypes.data // 8 % 8 :]
        self._arrays = {name: memory[at : at + sizes[name]] for name, at in zip(ARRAYS, edges, strict=False)}
        self.addresses = np.append(memory.ctypes.data + 8 * edges[:-1], kernel_address).astype(np.uintp)
        self.wholes = self["wholes"].view(np.int64)

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def whole(self, name: str) -> int:
        return int(self.wholes[WHOLES.index(name)])


class Picard(Integrator):
    """It compiles in the background, and its first run waits for that."""

    def __init__(self, ode: Ode, tolerance: float) -> None:
        super().__init__(ode)
        self._tolerance = tolerance
        outputs = ca.densify(ca.cse(column(ode.rates, ode.events, 1 / ode.kinks)))
        # What depends on constants alone is worked out once for each run.
        outputs, symbols, hoisted = ca.extract_parametric(outputs, ode.constants, {"extract_trivial": True})
        self._hoisted = compiled("hoisted", [ode.constants], [column(*hoisted)])
        self._function = function = ca.Function("rates", [ode.state, ode.flags, column(*symbols)], [outputs])
        require_supported(function)
        rates = kernel(function)
        self._compiling = in_background(lambda: (stepper(), rates()))
        self._sizes = ode.state.numel(), ode.events.numel(), outputs.numel()

    def run(
        self,
        starts: Array,
        spans: Array,
        constants: Array,
        monitor: Monitor,
        grids: Sequence[Array] | None = None,
    ) -> list[Propagation]:
        monitor.integrator = monitor.integrator or "picard"
        for code in monitor.result_of(self._compiling):
            monitor.warn(code.warning)
        flags, hoisted = self.flags(starts, constants), evaluate(self._hoisted, constants)[0][0]
        if not (np.isfinite(starts).all() and np.isfinite(hoisted).all()):
            raise Failure(Cause.NOT_FINITE, "the equations are not finite at the start of a segment")
        wanted = [np.zeros(0)] * len(starts) if grids is None else grids
        long = spans.sum() * self._sizes[0] > _WORK_FOR_A_THREAD * self.ode.stride
        workers = min(len(starts), usable_cores()) if long else 1
        spaces = [
            self._workspace(max(map(len, wanted), default=0), constants, hoisted) for _ in range(workers)
        ]
        rows, found = iter(range(len(starts))), dict[int, Propagation]()

        def work(space: _Workspace) -> None:
            for row in rows:
                space["shared"][: self._sizes[1]] = flags[row]
                found[row] = self._run_one(space, starts[row], spans[row], wanted[row], constants, monitor)

        with ThreadPoolExecutor(workers) as pool:
            others = [pool.submit(work, space) for space in spaces[1:]]
            work(spaces[0])
            for other in others:
                other.result()
        return [found[row] for row in range(len(starts))]

    def _workspace(self, samples: int, constants: Array, hoisted: Array) -> _Workspace:
        (size, events, outputs), tolerance = self._sizes, self._tolerance
        sizes = dict.fromkeys(("state", "carry", "slopes", "periods", "turns"), size)
        sizes |= {"reals": len(REALS), "wholes": len(WHOLES), "relative": outputs, "absolute": outputs}
        sizes |= {"shared": events + len(hoisted), "first_steps": 2 * events, "jumping": events}
        sizes |= {"grid": samples, "samples": samples * size, "crossed_at": ATTEMPTS, "crossed": ATTEMPTS}
        sizes |= {"nodes": size * BLOCK, "values": outputs * BLOCK, "second": outputs * BLOCK}
        space = _Workspace(sizes | {"work": work_size(self._function)}, self._compiling.result()[1].address)
        counts = [size, events, outputs - size - events]
        space["relative"][:] = np.repeat([_TAIL, _TAIL, _KINK_TAIL], counts)
        space["absolute"][:] = np.repeat([tolerance / _INTEGRAL_OF_TAIL, max(_TAIL, tolerance), 0], counts)
        space["shared"][events:], space["periods"][:] = hoisted, self.periods(constants)
        space["jumping"][list(self.ode.jumps)] = 1
        return space

    def _run_one(
        self, space: _Workspace, start: Array, span: float, grid: Array, constants: Array, monitor: Monitor
    ) -> Propagation:
        (size, events, _), stride = self._sizes, self.ode.stride
        advance, address = self._compiling.result()[0].callable(ctypes.c_void_p), space.addresses.ctypes.data
        state, periods, turns = space["state"], space["periods"], space["turns"]
        state[:], turns[:] = wrapped(start, periods)
        space["grid"][: len(grid)] = grid
        space["carry"][:] = space["slopes"][:] = space["first_steps"][:] = 0
        space["reals"][:] = span, stride, _ITERATION * self._tolerance, 0, 0, min(span, stride / 2)
        space.wholes[:] = *self._sizes, len(grid), 0, 0, -1, 0, 0
        flags = space["shared"][:events].tolist()
        crossings = [Crossing(0.0, tuple(flags))]
        while space.whole("attempts") < _STEPS_A_STRIDE * (_SPARE_STRIDES + span / stride):
            monitor.check()
            advance(address)
            count, outcome = space.whole("crossings"), space.whole("outcome")
            crossed = space["crossed"][:count].view(np.int64).tolist()
            for at, event in zip(space["crossed_at"][:count].tolist(), crossed, strict=True):
                flags[event] = 1 - flags[event]
                crossings.append(Crossing(at, tuple(flags)))
            if outcome == Outcome.JUMP:
                state[:] = self.jump(crossed[-1], state, constants, crossings[-2].flags)
            elif outcome == Outcome.ARRIVED:
                samples = space["samples"][: len(grid) * size].reshape(-1, size).copy()
                return Propagation(state + turns * periods, samples, crossings)
            elif outcome == Outcome.STUCK:
                raise Failure(Cause.INTEGRATION, "the integration blew up")
        raise Failure(
            Cause.INTEGRATION,
            "the integration needs too many steps: the path is nearly singular, or the control chatters",
        )
