"""The portable integrator: the Adams method of CVODES, which CasADi carries on every platform."""

import contextlib
import io
from collections.abc import Sequence

import casadi as ca
import numpy as np

from extremal.indirect.integrate.ode import Course, Crossing, Integrator, Ode
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.errors import Failure
from extremal.models.core.monitor import Watch

# Events are looked at this many times a stride; a pair of crossings closer than that can be missed.
_LOOKS = 128
_CROSSINGS_A_STRIDE = 100
# CVODES gives up when asked for more than this.
_FINEST = 2e-15


def stepper(state: ca.SX, parameters: ca.SX, rates: ca.SX, tolerance: float, looks: int = 1) -> ca.Function:
    """(state, (span, parameters)) -> the states at `looks` equal steps over the span."""
    span = ca.SX.sym("span")
    system = {"x": state, "p": column(span, parameters), "ode": ca.cse(ca.densify(span * rates))}
    options = {
        "abstol": max(tolerance, _FINEST),
        "reltol": max(tolerance, _FINEST),
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
        "max_num_steps": 200_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    solver = ca.integrator("cvodes", "cvodes", system, 0.0, list(np.arange(1, looks + 1) / looks), options)
    start, given = ca.MX.sym("start", state.numel()), ca.MX.sym("given", 1 + parameters.numel())
    return ca.Function("stepper", [start, given], [solver(x0=start, p=given)["xf"]])


def advance(function: ca.Function, state: Array, given: Array) -> Array:
    """Call a `stepper`, or a chain of them; the states come back in rows."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            states = np.asarray(function(state, given)).T
    except RuntimeError as error:
        raise Failure("the integration blew up") from error
    if not np.isfinite(states).all():
        raise Failure("the integration blew up")
    return states


class Cvodes(Integrator):
    """Integration a stride at a time; events are bracketed on a grid and located by Brent's method."""

    def __init__(self, ode: Ode, tolerance: float) -> None:
        super().__init__(ode)
        parameters = column(ode.constants, ode.sides)
        self._step = stepper(ode.state, parameters, ode.rates, tolerance)
        watched = ode.events.numel() > 0
        self._scan = stepper(ode.state, parameters, ode.rates, tolerance, _LOOKS) if watched else self._step

    def run(
        self,
        starts: Array,
        spans: Array,
        constants: Array,
        watch: Watch,
        grids: Sequence[Array] | None = None,
    ) -> list[Course]:
        return [
            self._run_one(start, span, constants, watch, np.zeros(0) if grids is None else grids[row])
            for row, (start, span) in enumerate(zip(starts, spans, strict=True))
        ]

    def _run_one(self, state: Array, span: float, constants: Array, watch: Watch, grid: Array) -> Course:
        crossings = [Crossing(0.0, tuple(self.sides(state, constants)[0]))]
        samples = np.empty((len(grid), len(state)))
        now, taken = 0.0, 0
        while now < span:
            watch.check()
            if len(crossings) > _CROSSINGS_A_STRIDE * (1 + now / self.ode.stride):
                raise Failure("the control chatters")
            sides = crossings[-1].sides
            given = np.concatenate([constants, sides])
            length = min(span - now, self.ode.stride)
            reach, end, event = self._until_event(state, length, constants, sides)
            then = span if reach == span - now else now + reach
            upto = len(grid) if then >= span else int(np.searchsorted(grid, then))
            if upto > taken:
                steps = np.maximum(np.diff(grid[taken:upto], prepend=now), 0)
                chain = np.vstack([steps, np.tile(given[:, None], len(steps))])
                samples[taken:upto] = advance(self._step.mapaccum(len(steps)), state, chain)
            state, now, taken = end, then, upto
            if event is not None:
                state = self.jump(event, state, constants, sides)
                crossings.append(Crossing(now, (*sides[:event], 1 - sides[event], *sides[event + 1 :])))
        return Course(state, samples, crossings)

    def _until_event(
        self, state: Array, length: float, constants: Array, sides: tuple[float, ...]
    ) -> tuple[float, Array, int | None]:
        """How far the state gets within `length`, the state there, and the event that stopped it."""
        given = np.concatenate([constants, sides])
        states = np.vstack([state, advance(self._scan, state, np.append(length, given))])
        wrong = self.sides(states[1:], constants) != sides
        if not wrong.any():
            return length, states[-1], None
        from scipy.optimize import brentq

        last_good, look = int(np.argmax(wrong.any(axis=1))), length / _LOOKS

        def moved(span: float) -> Array:
            return np.asarray(advance(self._step, states[last_good], np.append(span, given))[0])

        def margin(span: float, event: int) -> float:
            return float((2 * sides[event] - 1) * evaluate(self._events, moved(span), constants)[0][0, event])

        def root(event: int) -> float:
            # An event that was just crossed sits on its zero: look for a return only beyond that.
            low = next((s for s in look * np.array([0, 1e-6, 1e-3, 0.1]) if margin(s, event) > 0), None)
            if low is None:
                return 0.0
            if margin(look, event) >= 0:
                return look
            return float(brentq(margin, low, look, args=(event,), xtol=1e-14 * look))

        span, event = min((root(int(event)), int(event)) for event in np.flatnonzero(wrong[last_good]))
        return last_good * look + span, moved(span), event
